"""Frames in the order of their counters, whatever the order in which they were acquired."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import Frame, Gadget, Scan
from mrdnode.core.standard import CounterName

_INNER = ("slice", "contrast", "phase", "set", "average")  # slowest first


class SortFrames(Gadget):
    """Hand frames on in order, so that their images are numbered so: interleaved slices become consecutive.

    A frame waits for those that the header's limits put before it, but no longer than its `batch` lasts.
    """

    batch: CounterName | None = Field("repetition", description="Frames are sorted among those with one value of this.")
    by: CounterName | None = Field("slice", description="The counter that varies most slowly within a batch.")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Frame]:
        order = [name for name in dict.fromkeys([self.by, "repetition", *_INNER]) if name and name != self.batch]
        held: list[tuple[int, Frame]] = []
        batch, due = None, 0
        for frame in frames:
            if self.batch and batch != frame.idx[self.batch][0]:
                yield from (each for _, each in held)
                held, batch, due = [], frame.idx[self.batch][0], 0
            limits = [scan.encoding(frame.encoding_number).limits[name] for name in order]
            counters = [int(frame.idx[name][0]) - limit.minimum for name, limit in zip(order, limits, strict=True)]
            rank = int(np.ravel_multi_index(counters, [limit.size for limit in limits], mode="clip"))
            held = sorted([*held, (rank, frame)], key=lambda pair: pair[0])
            while held and held[0][0] <= due:
                due = max(due, held[0][0] + 1)
                yield held.pop(0)[1]
        yield from (each for _, each in held)
