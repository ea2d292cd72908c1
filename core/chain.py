"""Chains: read from YAML, overridden, and checked before any data flow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any, get_args

from pydantic import Field

from mrdnode.core.documents import Document, Location, Shelf, as_yaml
from mrdnode.core.errors import ChainError, unknown
from mrdnode.core.gadget import Gadget, MessageTypes, signature_of
from mrdnode.core.messages import Acquisitions, Frame, GivenImage, Image, Message, Text, Waveform
from mrdnode.core.settings import Settings, validate

Catalogue = Mapping[str, type[Gadget]]

CHAINS = Shelf("chain", "mrdnode.chains")
_MOST_STEPS = 100
_GROUPS = {"per_slice": "slice", "per_phase": "phase"}
BRANCHES = ("cartesian", "other")  # An include may name a chain for each of these kinds of scan.


@dataclass(frozen=True, eq=False)
class Group:
    """Steps that run once for each value of a counter."""

    counter: str


@dataclass(frozen=True)
class Step:
    name: str
    gadget: Gadget
    where: str
    gadget_name: str
    group: Group | None = None

    def as_written(self) -> str | dict[str, Any]:
        """The step as an entry of a chain file, with every parameter."""
        values = self.gadget.model_dump(mode="json") | ({} if self.name == self.gadget_name else {"as": self.name})
        return {self.gadget_name: values} if values else self.gadget_name


@dataclass(frozen=True)
class Chain:
    name: str
    description: str
    steps: Sequence[Step]

    def as_yaml(self) -> str:
        """With its includes and defaults written out."""
        entries: list[Any] = []
        for group, steps in groupby(self.steps, lambda step: step.group):
            written = [step.as_written() for step in steps]
            entries += [{f"per_{group.counter}": written}] if group else written
        return as_yaml({"description": self.description, "steps": entries})


class ChainFile(Settings):
    description: str = ""
    steps: list[Any] = Field(min_length=1, max_length=_MOST_STEPS)
    set: dict[str, Any] = Field(default_factory=dict)


@dataclass
class _Draft:
    """A step whose values may still be overridden, each with the place where it was written."""

    name: str
    gadget: type[Gadget]
    gadget_name: str
    where: str
    values: dict[str, Any] = field(default_factory=dict)
    origins: dict[str | int, str] = field(default_factory=dict)
    group: Group | None = None

    def assign(self, key: str, value: Any, where: str, folder: Path | None) -> None:
        """A path counts from `folder`. A chain without a folder came from a client, and may name no file."""
        declared = self.gadget.model_fields.get(key)
        if declared and value is not None and _holds_path(declared.annotation):
            if folder is None:
                raise ChainError(f"{where}: {self.name}.{key} names a file, which a chain sent to a server may not")
            value = folder / value if isinstance(value, str) else value
        self.values[key], self.origins[key] = value, where

    def build(self) -> Step:
        def where(location: Location) -> str:
            return self.origins.get(location[0], self.where) if location else self.where

        gadget = validate(self.gadget, self.values, where, (self.name,))
        return Step(self.name, gadget, self.where, self.gadget_name, self.group)


def _holds_path(annotation: Any) -> bool:
    return annotation is Path or any(map(_holds_path, get_args(annotation)))


def load_chain(
    document: Document,
    catalogue: Catalogue,
    settings: Mapping[str, Any] | None = None,
    folder: Path | None = None,
    branch: str = BRANCHES[0],
    trusted: bool = True,
) -> Chain:
    """Build a chain. Includes are looked for in `folder`; without one, only stock chains can be included.

    Settings that are not `trusted` may name no file.
    """
    drafts = _drafts(document, catalogue, folder, (document.name,), branch)
    for key, value in (settings or {}).items():
        _override(drafts, key, value, f"--set {key}", Path() if trusted else None)
    if len(drafts) > 2 * _MOST_STEPS:
        raise document.error((), f"with its includes it has {len(drafts)} steps; the limit is {2 * _MOST_STEPS}")
    steps = [draft.build() for draft in drafts]
    _check_flow(steps, catalogue)
    return Chain(Path(document.name).stem, document.value.get("description", ""), steps)


def step_names(document: Document, catalogue: Catalogue, folder: Path | None, branch: str) -> list[str]:
    return [draft.name for draft in _drafts(document, catalogue, folder, (document.name,), branch)]


def _drafts(
    document: Document, catalogue: Catalogue, folder: Path | None, trail: tuple[str, ...], branch: str
) -> list[_Draft]:
    file = validate(ChainFile, {} if document.value is None else document.value, document.where)
    drafts: list[_Draft] = []
    for at, entry, group in _entries(file.steps, document):
        if not (isinstance(entry, str) or (isinstance(entry, dict) and len(entry) == 1)):
            raise document.error(at, "a step is '- gadget' or '- gadget: {key: value}'; check the indentation")
        name, values = (entry, None) if isinstance(entry, str) else next(iter(entry.items()))
        if name == "include":
            if isinstance(values, dict) and set(values) != set(BRANCHES):
                raise document.error(at, "include a chain, or one for each kind of scan: {cartesian: A, other: B}")
            included = str(values[branch] if isinstance(values, dict) else values)
            inner = _included(included, document, at, catalogue, folder, trail, branch)
            drafts += [replace(draft, group=group or draft.group) for draft in inner]
            continue
        if name not in catalogue:
            raise document.error(at, unknown("gadget", name, [*catalogue, "include", *_GROUPS]))
        if not isinstance(values, dict | None):
            raise document.error(at, f"{name}: parameters are 'key: value' pairs, not {values!r}")
        values = dict(values or {})
        drafts.append(_Draft(str(values.pop("as", name)), catalogue[name], name, document.where(at), group=group))
        for key, value in values.items():
            drafts[-1].assign(key, value, document.where((*at, name, key)), folder)
    for key, value in file.set.items():
        _override(drafts, key, value, document.where(("set", key)), folder)
    return drafts


def _entries(steps: Sequence[Any], document: Document) -> Iterator[tuple[Location, Any, Group | None]]:
    for index, entry in enumerate(steps):
        name, inner = next(iter(entry.items())) if isinstance(entry, dict) and len(entry) == 1 else (None, None)
        if name not in _GROUPS:
            yield ("steps", index), entry, None
        elif isinstance(inner, list) and inner:
            group = Group(_GROUPS[name])
            yield from ((("steps", index, name, place), each, group) for place, each in enumerate(inner))
        else:
            raise document.error(("steps", index), f"{name} takes a list of steps")


def _included(
    name: str,
    parent: Document,
    at: Location,
    catalogue: Catalogue,
    folder: Path | None,
    trail: tuple[str, ...],
    branch: str,
) -> list[_Draft]:
    path = CHAINS.file(name, folder)
    identity = str(path.resolve()) if path else f"stock {name}"
    if identity in trail:
        raise parent.error(at, f"'{name}' includes itself")
    try:
        document = CHAINS.open(name, folder)
    except ChainError as error:
        raise parent.error(at, str(error)) from error
    if isinstance(document.value, dict) and "choose" in document.value:
        raise parent.error(at, f"'{name}' chooses a chain and has no steps; include one of its choices")
    return _drafts(document, catalogue, path.parent if path else None, (*trail, identity), branch)


def _override(drafts: Sequence[_Draft], setting: str, value: Any, where: str, folder: Path | None) -> None:
    name, dot, key = setting.partition(".")
    if not dot:
        raise ChainError(f"{where}: name the step and its key, as STEP.KEY")
    matches = [draft for draft in drafts if draft.name == name]
    if not matches:
        raise ChainError(f"{where}: {unknown('step', name, {draft.name for draft in drafts})}")
    if len(matches) > 1:
        raise ChainError(f"{where}: {len(matches)} steps are called '{name}'; rename one with 'as: NAME'")
    matches[0].assign(key, value, where, folder)


def _check_flow(steps: Sequence[Step], catalogue: Catalogue) -> None:
    """Follow the message types down the chain."""
    makers: dict[type[Message], Step | None] = {Acquisitions: None, Waveform: None, GivenImage: None}
    for step in steps:
        takes, makes = signature_of(type(step.gadget))
        taken = [kind for kind in makers if issubclass(kind, takes)]
        needed = tuple(kind for kind in takes if kind is not Waveform) or takes
        if not any(issubclass(kind, needed) for kind in taken):
            raise ChainError(
                f"{step.where}: '{step.name}' needs {_names(needed)}, which no step before it leaves; "
                f"gadgets that make it: {', '.join(_makers_of(needed, catalogue)) or 'none'}"
            )
        for kind in taken:
            del makers[kind]
        for made in makes:
            # A gadget that takes and makes the same type hands on whichever kinds of it came in.
            kinds = [kind for kind in taken if issubclass(kind, made)] if made in takes else [made]
            if not kinds and not all(issubclass(kind, makes) for kind in taken):
                kinds = [made]  # Unless it turns something else into that type.
            makers.update(dict.fromkeys(kinds, step))
    for kind, maker in makers.items():
        if maker and (issubclass(kind, Frame) or not issubclass(kind, Acquisitions | Waveform | Image | Text)):
            raise ChainError(
                f"{maker.where}: '{maker.name}' makes {kind.__name__}, which cannot be sent and no later step takes"
            )
    if Image not in makers:
        raise ChainError(f"{steps[-1].where}: the chain ends without making an image")


def _makers_of(needed: MessageTypes, catalogue: Catalogue) -> Iterator[str]:
    for name in catalogue:
        try:
            takes, makes = signature_of(catalogue[name])
        except ChainError:
            continue
        if any(issubclass(kind, needed) and kind not in takes for kind in makes):
            yield name


def _names(kinds: MessageTypes) -> str:
    return " or ".join(kind.__name__ for kind in kinds)
