"""Compressed sensing, of single images and of series."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import Field

from mrdnode.core import Calibration, DataError, Frame, Gadget, Image, KSpace, Scan
from mrdnode.core.standard import IMAGE_COUNTERS
from mrdnode.gadgets.common.coil_basis import slice_of
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.sparsity import lines, trajectory

Data = Frame | KSpace
Strength = Annotated[
    float,
    Field(gt=0, le=100, description="Scales the weight, which follows from the noise. More is smoother, and flatter."),
]

_FEWEST_FRAMES = 4  # Fewer have no rank to lower.


class Cs(Gadget):
    """Reconstruct each frame by SENSE with sparse wavelets and edges, on Cartesian lines or any trajectory.

    The maps are those of `coil_maps`, or else come from the centre of k-space. The solver stops by itself.
    """

    needs = (CYCLES_PER_PIXEL,)
    spreads = True

    strength: Strength = 1

    def process(self, messages: Iterator[Data | Calibration], scan: Scan) -> Iterator[Image]:
        references, waiting = _References(), list[Data]()
        for frame in references.taken_from(messages):
            if references.are_to_come(frame, scan):
                waiting.append(frame)
            else:
                yield from _solved([frame], references.before(frame), self.strength, scan)
        for frame in waiting:
            yield from _solved([frame], references.of(frame), self.strength, scan)


class CsDynamic(Gadget):
    """Reconstruct a series at once: locally of low rank, with few changes over time, and sparse in space.

    The whole scan is held in memory. Its frames, Cartesian or on any trajectory, should differ in their samples.
    """

    needs = (CYCLES_PER_PIXEL,)
    spreads = True

    strength: Strength = 1
    over: Literal["auto", "repetition", "phase"] = Field(
        "auto", description="The counter of time. `auto` takes the one with more values."
    )

    def process(self, messages: Iterator[Data | Calibration], scan: Scan) -> Iterator[Image]:
        references = _References()
        frames = list(references.taken_from(messages))
        over: str = self.over
        if over == "auto":
            over = max(("repetition", "phase"), key=lambda name: len({_counter(each, name) for each in frames}))
        series: dict[tuple[int, ...], list[Data]] = defaultdict(list)
        for frame in sorted(frames, key=lambda each: _counter(each, over)):
            others = (_counter(frame, name) for name in IMAGE_COUNTERS if name not in (over, "average"))
            series[frame.encoding_number, *others].append(frame)
        for members in series.values():
            if len(members) < _FEWEST_FRAMES:
                scan.warn(
                    f"a series has only {len(members)} frames, so time adds little to the sparsity; to cut a stream of "
                    "spokes into frames, use --set frames.views=N"
                )
            yield from _solved(members, references.of(members[0]), self.strength, scan)


def _counter(frame: Data, name: str) -> int:
    return int(frame.headers["idx"][name][0])


def _solved(frames: Sequence[Data], references: Sequence[Calibration], strength: float, scan: Scan) -> Iterator[Image]:
    if spaces := [frame for frame in frames if isinstance(frame, KSpace)]:
        return lines.images_of(spaces, references, strength, scan)
    return trajectory.images_of([frame for frame in frames if isinstance(frame, Frame)], strength, scan)


class _References:
    """The reference lines of each slice."""

    def __init__(self) -> None:
        self._lines: dict[tuple[int, int], list[Calibration]] = defaultdict(list)

    def taken_from(self, messages: Iterator[Data | Calibration]) -> Iterator[Data]:
        for message in messages:
            if isinstance(message, KSpace) and message.average:
                raise DataError("the averages differ in phase or in their lines; take one with --only average=0")
            if isinstance(message, Calibration):
                for part in message.runs(message.idx["slice"]):
                    self._lines[slice_of(part)].append(part)
            else:
                yield message

    def of(self, frame: Data) -> list[Calibration]:
        """Some scanners put separate ones in an encoding space of their own."""
        return self._lines[slice_of(frame)] or self._lines[1, slice_of(frame)[1]]

    def before(self, frame: Data) -> list[Calibration]:
        """Later ones may have overtaken the frame; using them would make the result depend on timing."""
        return [block[block.numbers <= frame.numbers.max()] for block in self.of(frame)]

    def are_to_come(self, frame: Data, scan: Scan) -> bool:
        return scan.sampling(frame.encoding_number).separate_reference and not any(map(len, self.before(frame)))
