"""Follows the types of messages, and their state, through a chain before any data flow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from mrdnode.core.chain import Fork, Node, Step, series_count, steps_of
from mrdnode.core.errors import ChainError
from mrdnode.core.gadget import Catalogue, MessageTypes, State, inputs_of, signature_of
from mrdnode.core.messages import (
    Acquisitions,
    Calibration,
    Frame,
    GivenImage,
    Image,
    Message,
    Noise,
    Readouts,
    Text,
    Waveform,
)

MOST_SERIES = 10  # The numbers of the images' roles are that far apart.


@dataclass
class _Flow:
    """What arrives at one place in a chain."""

    makers: dict[type[Message], Step | None]  # each type of message, with the last step that made it
    states: set[State] = field(default_factory=set)

    def copy(self) -> "_Flow":
        return _Flow(dict(self.makers), set(self.states))


def checked(nodes: Sequence[Node], catalogue: Catalogue) -> list[Node]:
    """The same nodes, with the needs that only the data can settle marked. A fault raises `ChainError`."""
    flow = _Flow(dict.fromkeys([Acquisitions, Waveform, GivenImage]))
    nodes = _through(nodes, flow, catalogue)
    if series_count(nodes) > MOST_SERIES:
        raise ChainError(f"{nodes[-1].where}: the chain has {series_count(nodes)} branches; the limit is {MOST_SERIES}")
    if not any(step.final for step in steps_of(nodes)):
        _check_end(flow, nodes[-1].where, "the chain")
    return nodes


def taken_by(fork: Fork) -> MessageTypes:
    """The messages that go into a fork. Others go around it, as they do around a step."""
    return tuple(kind for step in steps_of([fork]) for kind in signature_of(type(step.gadget))[0])


def _through(nodes: Sequence[Node], flow: _Flow, catalogue: Catalogue) -> list[Node]:
    return [_step(node, flow, catalogue) if isinstance(node, Step) else _fork(node, flow, catalogue) for node in nodes]


def _step(step: Step, flow: _Flow, catalogue: Catalogue) -> Step:
    if (count := len(inputs_of(type(step.gadget)))) > 1:
        raise ChainError(f"{step.where}: '{step.name}' has {count} inputs; write 'join: {step.name}' after 'branches'")
    takes, makes = signature_of(type(step.gadget))
    taken = _taken(step, takes, flow, catalogue, "no step before it leaves")
    if Readouts in makes and Readouts not in takes and issubclass(Readouts, takes) and not _has_imaging(taken):
        raise ChainError(
            f"{step.where}: '{step.name}' would be idle, and so would the steps after it: the earlier steps have used "
            "up the imaging readouts. To reconstruct them twice, use 'branches'"
        )
    return _applied(step, taken, flow)


def _taken(step: Step, takes: MessageTypes, flow: _Flow, catalogue: Catalogue, lack: str) -> list[type[Message]]:
    taken = [kind for kind in flow.makers if issubclass(kind, takes)]
    needed = tuple(kind for kind in takes if kind not in (Waveform, Calibration)) or takes
    if not any(issubclass(kind, needed) for kind in taken):
        raise ChainError(
            f"{step.where}: '{step.name}' needs {' or '.join(kind.__name__ for kind in needed)}, which {lack}; "
            f"gadgets that make it: {', '.join(_makers_of(needed, catalogue)) or 'none'}"
        )
    return taken


def _has_imaging(kinds: Sequence[type[Message]]) -> bool:
    return any(kind is Acquisitions or issubclass(kind, Readouts | Frame) for kind in kinds)


def _applied(step: Step, taken: Sequence[type[Message]], flow: _Flow) -> Step:
    takes, makes = signature_of(type(step.gadget))
    unmet = tuple(state for state in step.gadget.needs if state not in flow.states)
    for state in unmet:
        if state.shown_by is None:
            raise ChainError(f"{step.where}: '{step.name}' needs {state.missing}")
    flow.states.update(step.gadget.gives, unmet)
    for kind in taken:
        flow.makers.pop(kind, None)
    for made in makes:
        # A gadget that takes and makes the same type hands on whichever kinds of it came in.
        kinds = [kind for kind in taken if issubclass(kind, made)] if made in takes else [made]
        if not kinds and not all(issubclass(kind, makes) for kind in taken if kind is not Noise):
            kinds = [made]  # Unless it turns something else into that type.
        flow.makers.update(dict.fromkeys(kinds, step))
    return replace(step, unproven=unmet)


def _fork(fork: Fork, flow: _Flow, catalogue: Catalogue) -> Fork:
    entering = {kind: flow.makers.pop(kind) for kind in list(flow.makers) if issubclass(kind, taken_by(fork))}
    ends = {name: _Flow(entering, flow.states).copy() for name in fork.branches}
    fork = replace(fork, branches={name: _through(fork.branches[name], end, catalogue) for name, end in ends.items()})
    flow.states = set.intersection(*(end.states for end in ends.values()))
    if not fork.join:
        for name, end in ends.items():
            _check_end(end, fork.where, f"branch '{name}'")
            flow.makers[Image] = end.makers[Image]
        return fork
    inputs = inputs_of(type(fork.join.gadget))
    if len(inputs) != len(ends):
        raise ChainError(f"{fork.join.where}: '{fork.join.name}' joins {len(inputs)} branches, not {len(ends)}")
    taken = []
    for takes, (name, end) in zip(inputs, ends.items(), strict=True):
        taken += _taken(fork.join, takes, end, catalogue, f"branch '{name}' does not leave")
        _check_leftovers({kind: maker for kind, maker in end.makers.items() if not issubclass(kind, takes)})
    return replace(fork, join=_applied(fork.join, taken, flow))


def _check_end(flow: _Flow, where: str, what: str) -> None:
    _check_leftovers(flow.makers)
    if Image not in flow.makers:
        raise ChainError(f"{where}: {what} ends without making an image")


def _check_leftovers(makers: dict[type[Message], Step | None]) -> None:
    for kind, maker in makers.items():
        if maker and (issubclass(kind, Frame) or not issubclass(kind, Acquisitions | Waveform | Image | Text)):
            raise ChainError(
                f"{maker.where}: '{maker.name}' makes {kind.__name__}, which cannot be sent and no later step takes"
            )


def _makers_of(needed: MessageTypes, catalogue: Catalogue) -> Iterator[str]:
    for name in catalogue:
        try:
            takes, makes = signature_of(catalogue[name])
        except ChainError:
            continue
        if any(issubclass(kind, needed) and kind not in takes for kind in makes):
            yield name
