"""The readouts of one frame while they arrive, in memory or on disk."""

import math
from dataclasses import dataclass, field, replace
from tempfile import gettempdir
from typing import NamedTuple, Self

import numpy as np

from mrdnode.core import Acquisitions, DataError, Encoding, Frame, Readouts, Scan
from mrdnode.toolbox.scratch import GrowingArray

SERIES_COUNTERS = ("slice", "contrast", "phase", "set")
_COPIES_IN_A_CHAIN = 7  # of a k-space: GRAPPA's reference, input and output, coil images and maps, and their workspace
_LEAST_COVERAGE = 0.7  # Elliptical 3D scans have π/4 of the lines.


class Line(NamedTuple):
    step_1: int
    step_2: int
    average: int
    segment: int


@dataclass(eq=False)
class Gathering:
    """The readouts of one frame so far."""

    encoding: Encoding
    cartesian: bool
    repetition: int
    one_average: bool
    interleaved: bool  # Frames take turns at the lines, so each has only every Rth.
    on_disk: GrowingArray | None  # for the samples, where they are too many to hold
    blocks: list[Acquisitions] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)  # of the block at hand
    lines: set[Line] = field(default_factory=set)
    count: int = 0
    flagged: bool = False
    sent: bool = False
    open_ended: bool = False  # The header's limits have proved too small.

    def __post_init__(self) -> None:
        sizes = {counter: limit.size for counter, limit in self.encoding.limits.items()}
        self.steps = [sizes["kspace_encode_step_1"], sizes["kspace_encode_step_2"]]
        self.averages = 1 if self.one_average else sizes["average"]
        self.segments = 1 if self.cartesian else sizes["segment"]
        self.last_average, self.last_segment = (self.encoding.limits[name].maximum for name in ("average", "segment"))
        self.dynamic = sizes["repetition"] * sizes["phase"] > 1 or self.repetition > 0
        if self.cartesian:
            matrix = self.encoding.encoded.shape[1::-1]
            self.steps = [size if size > 1 else whole for size, whole in zip(self.steps, matrix, strict=True)]
        self.expected = self.steps[0] * self.steps[1] * self.averages * self.segments

    def collect(self, block: Readouts) -> None:
        if self.rows:
            first, last = self.rows[0], self.rows[-1]
            part = block[first : last + 1] if last - first < len(self.rows) else block[np.array(self.rows)]
            self.blocks.append(part if self.on_disk is None else _stored(part, self.on_disk))
            self.rows = []

    def joined(self) -> Frame:
        frame = Frame.join(self.blocks)
        self.blocks = [frame]
        return frame if self.on_disk is None else replace(frame, data=self.on_disk.so_far())

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for block in self.blocks)

    def forget(self) -> None:
        """Readouts that come later make an image of their own, unless some have already come."""
        if self.sent:
            self.blocks, self.on_disk = [], None

    def send(self) -> Self:
        self.sent = True
        return self

    @property
    def full(self) -> bool:
        if len(self.lines) == self.expected:
            return self.cartesian or self.steps[0] * self.segments > 1
        return self.interleaved and self._has_its_turn()

    def _has_its_turn(self) -> bool:
        factor, limit = self.encoding.acceleration[1], self.encoding.limits["kspace_encode_step_1"]
        if self.expected != limit.size or not 0 <= len(self.lines) - limit.size // factor <= 1:
            return False
        steps = sorted(line.step_1 for line in self.lines)
        return steps[0] < limit.minimum + factor and steps == list(range(steps[0], limit.maximum + 1, factor))

    @property
    def fills_matrix(self) -> bool:
        return self.cartesian and len(self.lines) == math.prod(self.encoding.encoded.shape[:2])

    def has_room_for(self, line: Line) -> bool:
        return not self.sent or (bool(self.blocks) and line not in self.lines)

    @property
    def plausibly_whole(self) -> bool:
        """Flags alone cannot be trusted: scanners set them after each average, partition or segment."""
        steps_1, steps_2, averages, segments = map(set, zip(*self.lines, strict=True))
        if len(averages) < self.averages or len(segments) < self.segments:
            return False
        factor_2, factor_1 = self.encoding.acceleration
        if max(steps_2) - min(steps_2) + 2 * factor_2 - 1 < self.steps[1]:
            return False
        if not self.cartesian and self.dynamic:
            return self.count > 1
        covered = len(self.lines) * factor_1 * factor_2 >= _LEAST_COVERAGE * self.expected
        return self.count > 1 and covered and max(steps_1) - min(steps_1) + 2 * factor_1 >= self.steps[0]


def _stored(block: Readouts, file: GrowingArray) -> Readouts:
    """The block without its samples, which go to the file."""
    if block.data.shape[1:] != file.row_shape:
        shapes = (" × ".join(map(str, shape)) for shape in (block.data.shape[1:], file.row_shape))
        raise DataError("it has {} samples, but others of its image have {}".format(*shapes), int(block.numbers[0]))
    file.append(block.data)
    return replace(block, data=np.empty((*block.data.shape[:2], 0), np.complex64))


def file_if_needed(block: Readouts, scan: Scan) -> GrowingArray | None:
    """For a Cartesian volume that does not fit in memory beside those that are gathered with it."""
    encoding = scan.encoding(block.encoding_number)
    images = math.prod(encoding.limits[name].size for name in (*SERIES_COUNTERS, "average"))
    shape = (*encoding.encoded.shape[:2], *block.data.shape[1:])
    if block.trajectory is not None or shape[0] == 1 or scan.limits.fits(shape, copies=images + _COPIES_IN_A_CHAIN):
        return None
    scan.note(f"the volume is too large for its memory (memory_gb), so it goes through files in {gettempdir()}")
    return GrowingArray(block.data.shape[1:])
