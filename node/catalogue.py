"""Every gadget that a chain can name: ours, those of installed packages, and those in the operator's folders."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from itertools import count
from pathlib import Path
from types import ModuleType

from mrdnode.core.errors import ChainError, describe
from mrdnode.core.gadget import Gadget, name_of
from mrdnode.gadgets import MODULES

ENTRY_POINT_GROUP = "mrdnode.gadgets"
STOCK = {name: f"mrdnode.gadgets.{module}" for name, module in MODULES.items()} | {
    "validate": "mrdnode.conformance.gadget"
}


class Catalogue(Mapping[str, type[Gadget]]):
    def __init__(self, folders: Sequence[Path] = ()) -> None:
        self._own: dict[str, type[Gadget]] = {}
        for folder in folders:
            if not folder.is_dir():
                raise ChainError(f"the gadget folder {folder} does not exist")
            for file in sorted(folder.glob("[!_.]*.py")):
                for name, gadget in _gadgets_in(_import_file(file)).items():
                    if name in STOCK or name in self._own:
                        raise ChainError(f"{file}: there is already a gadget '{name}'; rename yours")
                    self._own[name] = gadget

    def add(self, gadget: type[Gadget]) -> str:
        """The name of a gadget that is given as a class. Namesakes, such as lambdas, are numbered."""
        name = wanted = name_of(gadget)
        if name in STOCK and self[name] is not gadget:
            raise ChainError(f"there is already a gadget '{name}'; rename yours")
        numbers = count(2)
        while self._own.setdefault(name, gadget) is not gadget:
            name = f"{wanted}_{next(numbers)}"
        return name

    @cached_property
    def _installed(self) -> dict[str, EntryPoint]:
        return {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}

    def __getitem__(self, name: str) -> type[Gadget]:
        if name in STOCK:
            return _gadgets_in(importlib.import_module(STOCK[name]))[name]
        if name in self._own:
            return self._own[name]
        entry = self._installed[name]
        try:
            gadget = entry.load()
        except Exception as error:
            raise ChainError(f"gadget '{name}' ({entry.value}) failed to load: {describe(error)}") from error
        if not (isinstance(gadget, type) and issubclass(gadget, Gadget)):
            raise ChainError(f"gadget '{name}' ({entry.value}) is not a subclass of mrdnode.core.Gadget")
        return gadget

    def __iter__(self) -> Iterator[str]:
        return iter({**STOCK, **self._own, **self._installed})

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _gadgets_in(module: ModuleType) -> dict[str, type[Gadget]]:
    classes = (item for item in vars(module).values() if isinstance(item, type) and issubclass(item, Gadget))
    return {
        name_of(item): item for item in classes if item.__module__ == module.__name__ and not inspect.isabstract(item)
    }


def _import_file(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"mrdnode_gadgets_{file.stem}", file)
    assert spec
    assert spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ChainError(f"{file} failed to load: {describe(error)}") from error
    return module
