"""Frames over a stepped parameter."""

from collections.abc import Iterator

from mrdnode.core import Frame, FrameSeries, Gadget, Scan
from mrdnode.gadgets.common.steps import gathered


class SteppedSeries(Gadget):
    """Gather each slice's frames of all contrasts and sets. A step that comes again starts the next series."""

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[FrameSeries]:
        return map(FrameSeries, gathered(frames, scan))
