"""Reads a chain from YAML, with its includes and overrides."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

from pydantic import Field

from mrdnode.core.chain import Chain, Fork, Group, Node, Step, is_called, up_to
from mrdnode.core.checker import checked
from mrdnode.core.documents import Document, Library, Location
from mrdnode.core.errors import ChainError, unknown
from mrdnode.core.gadget import Catalogue, Gadget
from mrdnode.core.settings import Settings, validate

CHAINS = Library("chain", "mrdnode.chains", unlisted="fragments")
SCAN_KINDS = ("cartesian", "other")  # An include may name a chain for each of these.
GROUPS = {"per_slice": "slice", "per_phase": "phase", "per_repetition": "repetition"}

_MOST_STEPS = 100


class ChainFile(Settings):
    description: str | None = ""
    steps: list[Any] = Field(min_length=1, max_length=_MOST_STEPS)
    set: dict[str, Any] = Field(default_factory=dict)
    warnings: list[str] = Field(default_factory=list)


@dataclass
class _Draft:
    """A step whose values may still be overridden, each with the place where it was written."""

    name: str
    gadget: type[Gadget]
    gadget_name: str
    where: str
    group: Group | None
    branch: tuple[str, ...]
    values: dict[str, Any] = field(default_factory=dict)
    origins: dict[str | int, str] = field(default_factory=dict)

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
        return Step(self.name, gadget, self.where, self.gadget_name, self.group, self.branch)


@dataclass
class _DraftFork:
    branches: dict[str, list["_Draft | _DraftFork"]]
    where: str
    join: _Draft | None = None

    def build(self) -> Fork:
        branches = {name: [each.build() for each in drafts] for name, drafts in self.branches.items()}
        return Fork(branches, self.where, self.join.build() if self.join else None)


_Drafts = list[_Draft | _DraftFork]


def load_chain(
    document: Document,
    catalogue: Catalogue,
    settings: Mapping[str, Any] | None = None,
    folder: Path | None = None,
    scan_kind: str = SCAN_KINDS[0],
    trusted: bool = True,
    until: str | None = None,
) -> Chain:
    """Build and check a chain. Includes are looked for in `folder`; without one, only stock chains can be included.

    Settings that are not `trusted` may name no file. With `until`, the chain ends with that step.
    """
    drafts = _Reader(document, catalogue, folder, scan_kind, (document.name,)).file()
    for key, value in (settings or {}).items():
        _override(drafts, key, value, f"--set {key}", Path() if trusted else None)
    nodes: list[Node] = [draft.build() for draft in drafts]
    nodes = checked(up_to(nodes, until) if until else nodes, catalogue)
    return Chain(
        Path(document.name).stem,
        document.value.get("description") or "",
        nodes,
        warnings=document.value.get("warnings", []),
    )


def step_names(document: Document, catalogue: Catalogue, folder: Path | None, scan_kind: str) -> list[str]:
    """What a setting may start with: the names of the steps and of the branches."""
    drafts = _Reader(document, catalogue, folder, scan_kind, (document.name,)).file()
    return [name for draft in _flat(drafts) for name in (draft.name, *draft.branch)]


@dataclass(frozen=True)
class _Reader:
    """A place in one chain file."""

    document: Document
    catalogue: Catalogue
    folder: Path | None
    scan_kind: str
    trail: tuple[str, ...]  # the files that include this one
    group: Group | None = None
    branch: tuple[str, ...] = ()

    def file(self) -> _Drafts:
        document = self.document
        file = validate(ChainFile, {} if document.value is None else document.value, document.where)
        drafts = self._steps(file.steps, ("steps",))
        for key, value in file.set.items():
            _override(drafts, key, value, document.where(("set", key)), self.folder)
        return drafts

    def _steps(self, entries: Sequence[Any], location: Location) -> _Drafts:
        drafts: _Drafts = []
        for index, entry in enumerate(entries):
            name, values = self._parts(entry, at := (*location, index))
            if name == "include":
                drafts += self._included(values, at)
            elif name in GROUPS:
                if not (isinstance(values, list) and values):
                    raise self.document.error(at, f"{name} takes a list of steps")
                drafts += replace(self, group=self.group or Group(GROUPS[name]))._steps(values, (*at, name))
            elif name == "branches":
                drafts.append(self._fork(values, at))
            elif name == "join":
                if not (drafts and isinstance(fork := drafts[-1], _DraftFork) and fork.join is None):
                    raise self.document.error(at, "'join' comes right after the 'branches' that it joins")
                fork.join = self._step(*self._parts(values, at), (*at, name))
            else:
                drafts.append(self._step(name, values, at))
            if (count := sum(1 for _ in _flat(drafts))) > 2 * _MOST_STEPS:
                raise self.document.error((), f"with its includes it has {count} steps; the limit is {2 * _MOST_STEPS}")
        return drafts

    def _parts(self, entry: Any, at: Location) -> tuple[str, Any]:
        if not (isinstance(entry, str) or (isinstance(entry, dict) and len(entry) == 1)):
            raise self.document.error(at, "a step is '- gadget' or '- gadget: {key: value}'; check the indentation")
        return (entry, None) if isinstance(entry, str) else next(iter(entry.items()))

    def _step(self, name: str, values: Any, at: Location) -> _Draft:
        document = self.document
        if name not in self.catalogue and name in CHAINS:
            raise document.error(at, f"'{name}' is a chain, not a gadget; write {{include: {name}}}")
        if name not in self.catalogue:
            raise document.error(at, unknown("gadget", name, [*self.catalogue, "include", "branches", *GROUPS]))
        if not isinstance(values, dict | None):
            raise document.error(at, f"{name}: parameters are 'key: value' pairs, not {values!r}")
        values = dict(values or {})
        draft = _Draft(
            str(values.pop("as", name)), self.catalogue[name], name, document.where(at), self.group, self.branch
        )
        for key, value in values.items():
            draft.assign(key, value, document.where((*at, name, key)), self.folder)
        return draft

    def _fork(self, branches: Any, at: Location) -> _DraftFork:
        if not (isinstance(branches, dict) and branches and all(isinstance(each, list) for each in branches.values())):
            raise self.document.error(at, "'branches' takes names with lists of steps, as in 'gridded: [grid]'")
        if self.group:
            raise self.document.error(at, f"'branches' cannot be within per_{self.group.counter}; put that in a branch")
        if dotted := [name for name in branches if "." in name]:
            raise self.document.error(at, f"the name of branch '{dotted[0]}' may not have a dot")
        return _DraftFork(
            {
                name: replace(self, branch=(*self.branch, name))._steps(steps, (*at, "branches", name))
                for name, steps in branches.items()
            },
            self.document.where(at),
        )

    def _included(self, choice: Any, at: Location) -> _Drafts:
        parent = self.document
        if isinstance(choice, dict) and set(choice) != set(SCAN_KINDS):
            raise parent.error(at, "include a chain, or one for each kind of scan: {cartesian: A, other: B}")
        name = str(choice[self.scan_kind] if isinstance(choice, dict) else choice)
        path = CHAINS.file(name, self.folder)
        identity = str(path.resolve()) if path else f"stock {name}"
        if identity in self.trail:
            raise parent.error(at, f"'{name}' includes itself")
        try:
            document = CHAINS.open(name, self.folder)
        except ChainError as error:
            raise parent.error(at, str(error)) from error
        if isinstance(document.value, dict) and "choose" in document.value:
            raise parent.error(at, f"'{name}' chooses a chain and has no steps; include one of its choices")
        folder = path.parent if path else None
        return replace(self, document=document, folder=folder, trail=(*self.trail, identity)).file()


def _flat(drafts: _Drafts) -> Iterator[_Draft]:
    for draft in drafts:
        if isinstance(draft, _Draft):
            yield draft
        else:
            for branch in draft.branches.values():
                yield from _flat(branch)
            yield from filter(None, [draft.join])


def _holds_path(annotation: Any) -> bool:
    return annotation is Path or any(map(_holds_path, get_args(annotation)))


def _override(drafts: _Drafts, setting: str, value: Any, where: str, folder: Path | None) -> None:
    """`STEP.KEY` sets that step in every branch that has it, and `BRANCH.STEP.KEY` in one."""
    name, dot, key = setting.rpartition(".")
    if not dot:
        raise ChainError(f"{where}: name the step and its key, as STEP.KEY")
    matches = [draft for draft in _flat(drafts) if is_called(name, draft.name, draft.branch)]
    if not matches:
        raise ChainError(f"{where}: {unknown('step', name, {draft.name for draft in _flat(drafts)})}")
    if len({draft.branch for draft in matches}) < len(matches):
        raise ChainError(f"{where}: {len(matches)} steps are called '{name}'; rename one with 'as: NAME'")
    for draft in matches:
        draft.assign(key, value, where, folder)
