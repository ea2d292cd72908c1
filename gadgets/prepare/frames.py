"""Gathers the readouts of each image, and knows when an image is complete."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, Encoding, Flag, Frame, Gadget, Readouts, Scan
from mrdnode.gadgets.common.averages import warn_of_cancelling

_ENDINGS = (Flag.LAST_IN_SLICE, Flag.LAST_IN_REPETITION, Flag.LAST_IN_MEASUREMENT)
_SERIES_COUNTERS = ("slice", "contrast", "phase", "set")
_SAME_POSITION_MM = 2.0
_LEAST_COVERAGE = 0.7  # Elliptical 3D scans have π/4 of the lines.


class _Series(NamedTuple):
    """The counters that frames share over their repetitions."""

    encoding: int
    slice: int
    contrast: int
    phase: int
    set: int
    average: int  # 0, unless each makes an image of its own


class _Line(NamedTuple):
    step_1: int
    step_2: int
    average: int
    segment: int


@dataclass(eq=False)
class _Gathering:
    """The readouts of one frame so far."""

    encoding: Encoding
    cartesian: bool
    repetition: int
    one_average: bool
    blocks: list[Acquisitions] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)  # of the block at hand
    lines: set[_Line] = field(default_factory=set)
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
            self.blocks.append(block[first : last + 1] if last - first < len(self.rows) else block[np.array(self.rows)])
            self.rows = []

    def send(self) -> Self:
        self.sent = True
        return self

    @property
    def full(self) -> bool:
        return len(self.lines) == self.expected and (self.cartesian or self.steps[0] * self.segments > 1)

    @property
    def fills_matrix(self) -> bool:
        return self.cartesian and len(self.lines) == math.prod(self.encoding.encoded.shape[:2])

    def has_room_for(self, line: _Line) -> bool:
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


class Frames(Gadget):
    """Gather the readouts of each slice, contrast, phase, set and repetition, with all their averages.

    A frame leaves when it has every line in the header's limits; or looks whole, and a flag or the next
    repetition ends it; or at the end of the scan.
    """

    views: int | None = Field(
        None, ge=1, description="Make a frame of every so many readouts (per partition), not of each repetition."
    )
    averages: Literal["together", "apart"] = Field("together", description="`apart` makes an image of each average.")

    def process(self, blocks: Iterator[Readouts], scan: Scan) -> Iterator[Frame]:
        if self.views is not None:
            yield from _by_number(blocks, scan, self.views)
            return
        apart = self.averages == "apart"
        complete = _by_counters(blocks, apart, scan)
        # Undeclared averages are the reason to hold more than a frame or two.
        for gathering in complete if scan.live else _settled(complete, 1 if apart else math.inf):
            frame = Frame.join(gathering.blocks)
            # It is kept for readouts that come late, unless it has no room for any.
            gathering.blocks = [] if apart and gathering.fills_matrix else [frame]
            if np.ptp(frame.headers["position"], axis=0).max() > _SAME_POSITION_MM:
                scan.warn("readouts with the same counters differ in position, but make one image; is idx.slice set?")
            if frame.trajectory is not None:
                warn_of_cancelling(frame, scan)
            yield frame


def _settled(complete: Iterator[_Gathering], most: float) -> Iterator[_Gathering]:
    """Hold frames back until a later repetition is complete, in case the header's limits closed them too early."""
    held: dict[_Gathering, None] = {}
    for gathering in complete:
        while (
            held
            and (oldest := next(iter(held))).sent
            and (oldest.repetition != gathering.repetition or len(held) > most)
        ):
            del held[oldest]
            yield oldest
        held[gathering] = None
    yield from held


def _series_of(block: Readouts, by_average: bool = False) -> list[_Series]:
    counters = [*(block.idx[name] for name in _SERIES_COUNTERS), block.idx["average"] * by_average]
    return [_Series(block.encoding_number, *values) for values in np.column_stack(counters).tolist()]


def _by_counters(blocks: Iterator[Readouts], by_average: bool, scan: Scan) -> Iterator[_Gathering]:
    gatherings: dict[_Series, dict[int, _Gathering]] = {}
    retired: dict[_Series, int] = {}
    for block in blocks:
        idx, cartesian = block.idx, block.trajectory is None
        segments = np.zeros(len(block), int) if cartesian else idx["segment"]
        columns = (
            idx["kspace_encode_step_1"],
            idx["kspace_encode_step_2"],
            idx["average"] * (not by_average),
            segments,
        )
        lines = map(_Line._make, np.stack(columns, axis=1).tolist())
        rows = zip(
            _series_of(block, by_average),
            idx["repetition"].tolist(),
            lines,
            block.flagged(*_ENDINGS).tolist(),
            strict=True,
        )
        touched: set[_Gathering] = set()
        for row, (series, repetition, line, flagged) in enumerate(rows):
            repetitions = gatherings.setdefault(series, {})
            frame = repetitions.get(repetition)
            if frame is None:
                for earlier in [other for other in repetitions.values() if other.repetition < repetition]:
                    if not earlier.sent and earlier.repetition == repetition - 1:
                        earlier.dynamic = True
                        if earlier.flagged or earlier.plausibly_whole:
                            earlier.collect(block)
                            yield earlier.send()
                    elif earlier.sent and earlier.repetition < repetition - 1:
                        retired[series] = max(repetitions.pop(earlier.repetition).repetition, retired.get(series, 0))
            if not frame.has_room_for(line) if frame else repetition <= retired.get(series, -1):
                scan.warn(
                    "readouts repeat the counters of an image that was complete; they make an image of their own"
                    + _undeclared_averages(line, scan.encoding(series.encoding)),
                    "repeated",
                )
                frame = None
            if frame is None:
                encoding = scan.encoding(series.encoding)
                frame = repetitions[repetition] = _Gathering(encoding, cartesian, repetition, by_average)
            elif frame.sent:
                again = "; it is sent again with all of them, so use the later one" if scan.live else ""
                cause = _undeclared_averages(line, frame.encoding)
                scan.warn(
                    f"more readouts came for an image that the header's limits or a flag had closed{again}{cause}"
                )
                frame.sent, frame.open_ended = False, True
            frame.rows.append(row)
            frame.lines.add(line)
            frame.count += 1
            frame.open_ended |= line.average > frame.last_average or line.segment > frame.last_segment
            frame.flagged = flagged
            touched.add(frame)
            if not frame.open_ended and (frame.full or (flagged and frame.plausibly_whole)):
                frame.collect(block)
                yield frame.send()
        for frame in touched:
            frame.collect(block)
    waiting = [(frame, series) for series, frames in gatherings.items() for frame in frames.values() if not frame.sent]
    for frame, _ in sorted(waiting, key=lambda entry: (entry[0].repetition, entry[1])):
        yield frame.send()


def _undeclared_averages(line: _Line, encoding: Encoding) -> str:
    if line.average <= encoding.limits["average"].maximum:
        return ""
    return ". The header lacks some averages: declare the last with --header encoding.encodingLimits.average.maximum=N"


def _by_number(blocks: Iterator[Readouts], scan: Scan, views: int) -> Iterator[Frame]:
    held: dict[_Series, list[Readouts]] = {}
    made: Counter[_Series] = Counter()
    for block in blocks:
        size = views * scan.encoding(block.encoding_number).limits["kspace_encode_step_2"].size
        for part in block.runs(*(block.idx[name] for name in _SERIES_COUNTERS)):
            series = _series_of(part[:1])[0]
            while len(part):
                room = size - sum(map(len, held.setdefault(series, [])))
                held[series].append(part[:room])
                if len(part) >= room:
                    yield Frame.join(held.pop(series)).relabelled(repetition=made[series])
                    made[series] += 1
                part = part[room:]
    for series, rest in held.items():
        if made[series]:
            scan.warn(f"the last {sum(map(len, rest))} readouts do not fill a frame of {views} views and were left out")
        else:
            scan.warn(f"the scan has fewer than {views} views, so all of them make one frame")
            yield Frame.join(rest).relabelled(repetition=0)
