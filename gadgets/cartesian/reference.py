"""Gives each Cartesian frame the reference lines that calibrate it."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, Calibration, Frame, Gadget, Scan
from mrdnode.core.standard import DIRECTIONS, IMAGE_COUNTERS, CounterName
from mrdnode.gadgets.common.coil_basis import slice_of
from mrdnode.gadgets.common.states import WITH_REFERENCE

_Key = tuple[int, ...]


class ReferenceLines(Gadget):
    """Attach reference lines (ACS) to each frame, for `unmix`: the flagged ones, or else the frames' own.

    Frames that differ only in the `pool` counters share one reference, and wait for each other.
    """

    gives = (WITH_REFERENCE,)

    pool: list[CounterName] = Field(
        ["contrast", "average"],
        description="The reference is the mean over these counters. Interleaved frames need theirs among them.",
    )
    once: bool = Field(False, description="A slice keeps its first reference, so that later frames leave at once.")

    def process(self, messages: Iterator[Frame | Calibration], scan: Scan) -> Iterator[Frame]:
        flagged: dict[_Key, list[Calibration]] = defaultdict(list)  # by encoding space and slice
        waiting: dict[_Key, list[Frame]] = defaultdict(list)
        latest: dict[_Key, Calibration] = {}

        def released(frames: list[Frame], until: float) -> Iterator[Frame]:
            where = slice_of(frames[0])
            if not (self.once and where in latest):
                # Some scanners put separate reference lines in an encoding space of their own.
                lines = self._for(frames, flagged[where] or flagged[1, where[1]], until)
                latest[where] = Calibration.join(lines or frames)
            return (replace(frame, reference=latest[where]) for frame in frames)

        for message in messages:
            if isinstance(message, Calibration):
                for part in message.runs(*(message.idx[name] for name in IMAGE_COUNTERS)):
                    flagged[slice_of(part)].append(part)
                continue
            (frames := waiting[key := self._key(message)]).append(message)
            sampling, where = scan.sampling(message.encoding_number), slice_of(message)
            # Later reference lines may have overtaken the frames; using them would make the result depend on timing.
            until = max(frame.numbers.max() for frame in frames)
            ready = not sampling.separate_reference or any(block.numbers[0] <= until for block in flagged[where])
            whole = len(frames) == math.prod(sampling.encoding.limits[name].size for name in set(self.pool))
            if (whole and ready) or (self.once and where in latest):
                yield from released(waiting.pop(key), until)
        for frames in waiting.values():
            yield from released(frames, np.inf)

    def _key(self, block: Acquisitions) -> _Key:
        apart = (name for name in IMAGE_COUNTERS if name == "slice" or name not in self.pool)
        return *(int(block.idx[name][0]) for name in apart), block.encoding_number

    def _for(self, frames: Sequence[Frame], flagged: Sequence[Calibration], until: float) -> list[Calibration]:
        """The flagged lines with the frames' counters; or else the latest with any, as a separate scan has its own."""
        coils = frames[0].data.shape[1]
        earlier = [block[block.numbers <= until] for block in flagged if block.numbers[0] <= until]
        earlier = [block for block in earlier if block.data.shape[1] == coils]
        keys = [self._key(block)[:-1] for block in earlier]
        wanted = own if (own := self._key(frames[0])[:-1]) in keys or not keys else keys[-1]
        return [block for block, key in zip(earlier, keys, strict=True) if key == wanted]


@dataclass
class _Plane:
    """The interleaved frames of a slice since it last moved."""

    geometry: bytes
    recent: deque[Frame]  # as many as the acceleration
    waiting: list[Frame] = field(default_factory=list)
    reference: Calibration | None = None
    age: int = 0  # of the reference, in frames

    def released(self) -> list[Frame]:
        self.reference = self.reference or Calibration.join(list(self.recent))
        frames, self.waiting = self.waiting, []
        return [replace(frame, reference=self.reference) for frame in frames]


class RollingReference(Gadget):
    """Calibrate a real-time series on its own latest frames, whose lines interleave (TGRAPPA).

    The first frames of a slice, and those after it has moved, wait until they fill k-space; later ones leave at once.
    Frames whose reference has no gaps keep it. Breuer et al., MRM 53:981 (2005).
    """

    needs = (WITH_REFERENCE,)

    every: int = Field(8, ge=1, description="A reference serves so many frames. Fewer follow motion, and cost time.")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Frame]:
        planes: dict[_Key, _Plane] = {}
        for frame in frames:
            assert frame.reference is not None
            if (factor := _line_step(frame.reference)) == 1:
                yield frame
                continue
            where = (*slice_of(frame), int(frame.idx["contrast"][0]), int(frame.idx["set"][0]))
            geometry = b"".join(frame.headers[name][0].tobytes() for name in ("position", *DIRECTIONS))
            if where not in planes or planes[where].geometry != geometry:
                yield from planes[where].released() if where in planes else ()
                planes[where] = _Plane(geometry, deque(maxlen=factor))
            plane = planes[where]
            plane.recent.append(frame)
            plane.waiting.append(frame)
            plane.age += 1
            if plane.age > self.every:
                plane.reference, plane.age = None, 1
            if len(plane.recent) == plane.recent.maxlen:
                yield from plane.released()
        for plane in planes.values():
            yield from plane.released()


def _line_step(block: Acquisitions) -> int:
    lines = np.unique(block.idx["kspace_encode_step_1"])
    return int(np.diff(lines).min()) if len(lines) > 1 else 1
