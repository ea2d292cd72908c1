"""A chain: steps one after the other, which may fork into branches and join again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from mrdnode.core.documents import as_yaml
from mrdnode.core.errors import ChainError, unknown
from mrdnode.core.gadget import Gadget, State
from mrdnode.core.messages import Message
from mrdnode.core.scan import Scan

LAST_STEP = "the last step"  # for `up_to`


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
    branch: tuple[str, ...] = ()  # the names of the branches that it is in, from the outside
    unproven: tuple[State, ...] = ()  # what it needs and no earlier step gives, so that the data must show it
    final: bool = False  # What it makes is the chain's result, and what goes around it is not.

    def process(self, messages: Iterator[Message], scan: Scan) -> Iterator[Message]:
        return self.gadget.process(self._proven(messages, scan) if self.unproven else messages, scan)

    def _proven(self, messages: Iterator[Message], scan: Scan) -> Iterator[Message]:
        open_questions = list(self.unproven)
        for message in messages:
            for state in list(open_questions):
                shown = state.shown_by and state.shown_by(message, scan)
                if shown is False:
                    raise ChainError(f"it needs {state.missing}")
                if shown:
                    open_questions.remove(state)
            yield message

    def as_written(self) -> str | dict[str, Any]:
        """The step as an entry of a chain file, with every parameter."""
        values = self.gadget.model_dump(mode="json") | ({} if self.name == self.gadget_name else {"as": self.name})
        return {self.gadget_name: values} if values else self.gadget_name


@dataclass(frozen=True)
class Fork:
    """Branches that each get every message. A `join` takes one input from each, in their order."""

    branches: Mapping[str, Sequence["Node"]]
    where: str
    join: Step | None = None


Node = Step | Fork


@dataclass(frozen=True)
class Chain:
    name: str
    description: str
    nodes: Sequence[Node]
    warnings: Sequence[str] = ()  # for the user of each run

    @property
    def open_ended(self) -> bool:
        """Whether its result is whatever one step makes, and not finished images."""
        return any(step.final for step in self.steps)

    @property
    def steps(self) -> list[Step]:
        """Those of all branches, as they were written."""
        return list(steps_of(self.nodes))

    def as_yaml(self) -> str:
        """With its includes and defaults written out."""
        warnings = {"warnings": list(self.warnings)} if self.warnings else {}
        return as_yaml({"description": self.description, **warnings, "steps": _entries(self.nodes)})


def steps_of(nodes: Sequence[Node]) -> Iterator[Step]:
    for node in nodes:
        if isinstance(node, Step):
            yield node
        else:
            for branch in node.branches.values():
                yield from steps_of(branch)
            yield from filter(None, [node.join])


def group_of(node: Node) -> Group | None:
    return node.group if isinstance(node, Step) else None


def series_count(nodes: Sequence[Node]) -> int:
    """How many series the branches make of one."""
    count = 1
    for node in nodes:
        if isinstance(node, Fork) and not node.join:
            count *= sum(map(series_count, node.branches.values()))
    return count


def up_to(nodes: Sequence[Node], name: str) -> list[Node]:
    """The step called `name`, or `BRANCH.name`, after those that lead to it. Branches that end a chain stay whole."""
    if name == LAST_STEP:
        last = nodes[-1] if isinstance(nodes[-1], Step) else nodes[-1].join
        return _leading_to(nodes, last) if last else list(nodes)
    matches = [step for step in steps_of(nodes) if is_called(name, step.name, step.branch)]
    if not matches:
        raise ChainError(f"until: {unknown('step', name, {step.name for step in steps_of(nodes)})}")
    if len(matches) > 1:
        raise ChainError(f"until: {len(matches)} steps are called '{name}'; write BRANCH.STEP, or use 'as: NAME'")
    return _leading_to(nodes, matches[0])


def is_called(wanted: str, name: str, branch: Sequence[str]) -> bool:
    *within, last = wanted.split(".")
    return last == name and set(within) <= set(branch)


def _leading_to(nodes: Sequence[Node], last: Step) -> list[Node]:
    place = next(place for place, node in enumerate(nodes) if any(step is last for step in steps_of([node])))
    before, node = nodes[:place], nodes[place]
    if isinstance(node, Step):
        return [*before, replace(node, final=True)]
    if node.join is last:
        return [*before, replace(node, join=replace(last, final=True))]
    branch = next(branch for branch in node.branches.values() if any(step is last for step in steps_of(branch)))
    return [*before, *_leading_to(branch, last)]


def _entries(nodes: Sequence[Node]) -> list[Any]:
    entries: list[Any] = []
    for group, members in groupby(nodes, group_of):
        written: list[Any] = []
        for node in members:
            if isinstance(node, Step):
                written.append(node.as_written())
            else:
                written.append({"branches": {name: _entries(branch) for name, branch in node.branches.items()}})
                written += [{"join": node.join.as_written()}] if node.join else []
        entries += [{f"per_{group.counter}": written}] if group else written
    return entries
