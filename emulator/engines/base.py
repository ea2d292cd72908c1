"""What an engine gives back."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

from mrdnode.core.standard import Array
from mrdnode.emulator.player import Played, Readout


class Received(NamedTuple):
    readout: Readout
    data: Array  # [coil, sample], without noise
    signals: Array  # [species]: transverse magnetisation at the echo, per unit of proton density


class Engine(Protocol):
    def run(self, timeline: Iterable[Played]) -> Iterator[Received]: ...

    def done_s(self) -> float:
        """How much of the scan's time the work so far stands for."""
