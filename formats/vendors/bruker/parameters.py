"""ParaVision's parameter files, through brukerapi."""

from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.errors import DataError, describe, extra
from mrdnode.core.standard import Array
from mrdnode.formats.vendors.side_files import side_file

_NEEDED: Any = object()


class Parameters:
    """Those of `acqp` and `method` together."""

    def __init__(self, samples: Path) -> None:
        paths = side_file(samples, "acqp", "its layout"), side_file(samples, "method", "the order of its lines")
        self._folder, jcampdx = samples.parent, extra("brukerapi.jcampdx", "bruker")
        self._found: dict[str, Any] = {}
        for path in paths:
            try:
                self._found |= jcampdx.JCAMPDX(path).params
            except Exception as error:
                raise DataError(f"{path} is no ParaVision parameter file, or damaged: {describe(error)}") from error

    def get(self, name: str, default: Any = _NEEDED) -> Any:
        if name in self._found:
            try:
                return self._found[name].value
            except Exception as error:
                raise DataError(f"{name} in {self._folder} cannot be read: {describe(error)}") from error
        if default is _NEEDED:
            raise DataError(f"neither acqp nor method in {self._folder} has {name}; is one of them cut short?")
        return default

    def numbers(self, name: str, default: Any = _NEEDED) -> Array:
        return np.ravel(np.array(self.get(name, default), float))

    def integers(self, name: str, default: Any = _NEEDED) -> Array:
        return np.rint(self.numbers(name, default)).astype(int)

    def integer(self, name: str, default: Any = _NEEDED) -> int:
        return int(self.integers(name, default)[0])

    def words(self, name: str, default: Any = _NEEDED) -> list[str]:
        return [str(word).strip("<>") for word in np.ravel(self.get(name, default))]

    def text(self, name: str, default: Any = _NEEDED) -> str:
        return self.words(name, default)[0]

    def record(self, name: str, number: int) -> list[Any]:
        """One of a list of records. A list of one is given as the record itself."""
        records = list(self.get(name))
        return list((records if np.ndim(records[0]) else [records])[number])
