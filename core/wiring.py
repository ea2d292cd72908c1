"""The way that a message takes through a chain: straight to the next stage that takes it."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, Protocol

from mrdnode.core.chain import Fork, Node, Step, group_of, series_count
from mrdnode.core.channel import Channel
from mrdnode.core.checker import taken_by
from mrdnode.core.farming import Farm, farmed
from mrdnode.core.gadget import MessageTypes, inputs_of, signature_of
from mrdnode.core.messages import Image, Message, Text
from mrdnode.core.outlet import in_branch
from mrdnode.core.scan import Scan


class Inlet(Protocol):
    def send(self, message: Message) -> None: ...

    def close(self) -> None:
        """Everything upstream has finished."""


@dataclass
class Stage:
    """What has a thread of its own: a step, or a group of them."""

    name: str
    takes: MessageTypes
    makes: MessageTypes
    process: Callable[[Iterator[Any], Scan], Iterator[Message]]
    channel: Channel
    onward: Inlet
    in_pieces: bool = False

    def send(self, message: Message) -> None:
        if isinstance(message, self.takes):
            self.channel.put(message)
        else:
            self.onward.send(message)

    def close(self) -> None:
        self.channel.close()  # Its thread closes what follows, once it has flushed.


@dataclass
class End:
    takes: MessageTypes
    channel: Channel

    def send(self, message: Message) -> None:
        if isinstance(message, self.takes):
            self.channel.put(message)

    def close(self) -> None:
        self.channel.close()


@dataclass
class _Split:
    takes: MessageTypes
    branches: Sequence[Inlet]
    onward: Inlet

    def send(self, message: Message) -> None:
        for inlet in self.branches if isinstance(message, self.takes) else [self.onward]:
            inlet.send(message)

    def close(self) -> None:
        for inlet in self.branches:
            inlet.close()


class _Merge:
    """Closes what follows a fork when its last branch has finished."""

    def __init__(self, onward: Inlet, branches: int) -> None:
        self.onward, self._open, self._lock = onward, branches, threading.Lock()

    def close(self) -> None:
        with self._lock:
            self._open -= 1
            if not self._open:
                self.onward.close()


@dataclass(frozen=True, eq=False)
class _ForJoin(Message):
    branch: int
    message: Message

    @property
    def place(self) -> str:
        return self.message.place


@dataclass
class _BranchEnd:
    """Images leave a branch as its own series, unless a join takes them. What else is left over ends here."""

    name: str
    rank: int
    series_offset: int
    joined: MessageTypes
    merge: _Merge

    def send(self, message: Message) -> None:
        if isinstance(message, self.joined):
            self.merge.onward.send(_ForJoin(self.rank, message))
        elif isinstance(message, Image):
            self.merge.onward.send(in_branch(message, self.name, self.series_offset))
        elif isinstance(message, Text):
            self.merge.onward.send(message)

    def close(self) -> None:
        self.merge.close()


class Wiring:
    """Builds the stages of a chain, from its end backwards."""

    def __init__(self, queue_bytes: int, farm: Farm) -> None:
        self.stages: list[Stage] = []
        self._queue_bytes, self._farm = queue_bytes, farm

    def inlet(self, nodes: Sequence[Node], onward: Inlet, series: int) -> Inlet:
        """`series` is how many main series there may be before these nodes."""
        units = [
            part
            for group, members in groupby(nodes, group_of)
            for part in ([list(members)] if group else [[node] for node in members])
        ]
        for place in reversed(range(len(units))):
            first, before = units[place][0], [node for unit in units[:place] for node in unit]
            if isinstance(first, Fork):
                onward = self._fork(first, onward, series * series_count(before))
            else:
                onward = self._stage([node for node in units[place] if isinstance(node, Step)], onward)
        return onward

    def _stage(self, steps: Sequence[Step], onward: Inlet) -> Stage:
        if group := steps[0].group:
            takes = tuple(kind for step in steps for kind in signature_of(type(step.gadget))[0])
            process = partial(farmed, steps, group.counter, self._farm)
            return self._added(f"per_{group.counter}", takes, (Message,), process, onward)
        stage = self._added(steps[0].name, *signature_of(type(steps[0].gadget)), steps[0].process, onward)
        stage.in_pieces = steps[0].gadget.in_pieces
        return stage

    def _fork(self, fork: Fork, onward: Inlet, series: int) -> Inlet:
        inputs: Sequence[MessageTypes] = [()] * len(fork.branches)
        if join := fork.join:
            inputs, makes = inputs_of(type(join.gadget)), signature_of(type(join.gadget))[1]
            onward = self._added(join.name, (_ForJoin,), makes, partial(_joined, join, len(inputs)), onward)
        merge, heads, offset = _Merge(onward, len(fork.branches)), [], 0
        for rank, (name, nodes) in enumerate(fork.branches.items()):
            heads.append(self.inlet(nodes, _BranchEnd(name, rank, offset, inputs[rank], merge), series))
            offset += series * series_count(nodes)
        return _Split(taken_by(fork), heads, onward)

    def _added(self, name: str, takes: MessageTypes, makes: MessageTypes, process: Any, onward: Inlet) -> Stage:
        self.stages.insert(0, Stage(name, takes, makes, process, Channel(self._queue_bytes), onward))
        return self.stages[0]


def _joined(step: Step, count: int, messages: Iterator[_ForJoin], scan: Scan) -> Iterator[Message]:
    """What a branch sends ahead of the one that the gadget is reading waits without a bound, or both would stall."""
    waiting = [deque[Message]() for _ in range(count)]

    def of_branch(rank: int) -> Iterator[Message]:
        while True:
            if waiting[rank]:
                yield waiting[rank].popleft()
            elif arrived := next(messages, None):
                waiting[arrived.branch].append(arrived.message)
            else:
                return

    return step.gadget.process(*map(of_branch, range(count)), scan)
