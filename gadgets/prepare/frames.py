"""Gathers the readouts of each image, and knows when an image is complete."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import Field

from mrdnode.core import Encoding, Flag, Frame, Gadget, Readouts, Scan
from mrdnode.gadgets.common.averages import warn_of_cancelling
from mrdnode.gadgets.prepare.gathering import SERIES_COUNTERS, Gathering, Line, file_if_needed

_ENDINGS = (Flag.LAST_IN_SLICE, Flag.LAST_IN_REPETITION, Flag.LAST_IN_MEASUREMENT)
_SHARE_HELD_BACK = 0.25  # of the memory, for complete frames that more readouts may come for
_SAME_POSITION_MM = 2.0


class _Series(NamedTuple):
    """The counters that frames share over their repetitions."""

    encoding: int
    slice: int
    contrast: int
    phase: int
    set: int
    average: int  # 0, unless each makes an image of its own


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
        # Undeclared averages are the reason to hold more than the latest frame.
        most_bytes = _SHARE_HELD_BACK * scan.limits.memory_bytes
        sent = WeakKeyDictionary[Gathering, int]()  # the sizes of those that may still be opened again
        for gathering in complete if scan.live else _settled(complete, 0 if apart else most_bytes):
            frame = gathering.joined()
            if apart and gathering.fills_matrix:
                gathering.forget()
            sent[gathering] = gathering.nbytes
            while sum(sent.values()) > most_bytes:
                del sent[oldest := next(iter(sent))]
                oldest.forget()
            if np.ptp(frame.headers["position"], axis=0).max() > _SAME_POSITION_MM:
                scan.warn("readouts with the same counters differ in position, but make one image; is idx.slice set?")
            if frame.trajectory is not None:
                warn_of_cancelling(frame, scan)
            yield frame


def _settled(complete: Iterator[Gathering], most_bytes: float) -> Iterator[Gathering]:
    """Hold frames back until a later repetition is complete, in case the header's limits closed them too early."""
    held: dict[Gathering, int] = {}  # with their sizes
    for gathering in complete:
        for oldest in list(held):
            if not oldest.sent or oldest is gathering:
                break
            if oldest.repetition == gathering.repetition and sum(held.values()) <= most_bytes:
                break
            del held[oldest]
            yield oldest
        held[gathering] = gathering.nbytes
    yield from held


def _series_of(block: Readouts, by_average: bool = False) -> list[_Series]:
    counters = [*(block.idx[name] for name in SERIES_COUNTERS), block.idx["average"] * by_average]
    return [_Series(block.encoding_number, *values) for values in np.column_stack(counters).tolist()]


def _by_counters(blocks: Iterator[Readouts], by_average: bool, scan: Scan) -> Iterator[Gathering]:
    gatherings: dict[_Series, dict[int, Gathering]] = {}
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
        lines = map(Line._make, np.stack(columns, axis=1).tolist())
        rows = zip(
            _series_of(block, by_average),
            idx["repetition"].tolist(),
            lines,
            block.flagged(*_ENDINGS).tolist(),
            strict=True,
        )
        touched: set[Gathering] = set()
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
                sampling, file = scan.sampling(series.encoding), file_if_needed(block, scan)
                interleaved = cartesian and sampling.interleaved_reference
                frame = Gathering(sampling.encoding, cartesian, repetition, by_average, interleaved, file)
                repetitions[repetition] = frame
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


def _undeclared_averages(line: Line, encoding: Encoding) -> str:
    if line.average <= encoding.limits["average"].maximum:
        return ""
    return ". The header lacks some averages: declare the last with --header encoding.encodingLimits.average.maximum=N"


def _by_number(blocks: Iterator[Readouts], scan: Scan, views: int) -> Iterator[Frame]:
    held: dict[_Series, list[Readouts]] = {}
    made: Counter[_Series] = Counter()
    for block in blocks:
        size = views * scan.encoding(block.encoding_number).limits["kspace_encode_step_2"].size
        for part in block.runs(*(block.idx[name] for name in SERIES_COUNTERS)):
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
