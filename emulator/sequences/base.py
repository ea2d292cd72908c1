"""What every kind of sequence provides."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from mrdnode.core import Space
from mrdnode.core.settings import Settings
from mrdnode.emulator.blocks import Block
from mrdnode.emulator.scanner import Scanner


class Layout(NamedTuple):
    """What the header says of one encoding space, beyond what playing the sequence shows."""

    trajectory: str
    encoded: Space
    recon: Space
    lines: int | None = None  # of a full Cartesian scan, where counters place each line
    centre_line: int = 0
    centre_partition: int = 0
    acceleration: tuple[int, int] = (1, 1)  # along (z, y)
    separate_reference: bool = False
    fids: bool = False  # The readouts run along time, and not through k-space.
    centre_column: int = 0  # of `segment`, which counts the phase encodings of FIDs along x


class PulseSequence(Settings):
    @abstractmethod
    def blocks(self, scanner: Scanner, seed: int) -> Iterator[Block]:
        """The same blocks on every call."""

    @abstractmethod
    def layouts(self) -> list[Layout] | None:
        """One per encoding space; or none, to have them worked out from the waveforms."""

    @property
    def has_mask(self) -> bool:
        """Whether set 0 is acquired before the contrast agent, and set 1 after."""
        return False
