"""Frames of a free-breathing scan by the depth of the breath."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Frame, Gadget, Readouts, Scan, Waveform
from mrdnode.core.standard import TICK_MS
from mrdnode.gadgets.common.physiology import Recording

_IMAGE = ["slice", "contrast", "set"]


class BreathSort(Gadget):
    """Sort all readouts into states of the breath, as `phase`, for XD-GRASP: Feng et al., MRM 75:775 (2016).

    The breath is that of a respiratory waveform, or else of the spokes' own centres. Each state gets equally many
    readouts. State 0 is the one in which the breath dwells longest, which is usually breathed out.
    """

    states: int = Field(4, ge=2, le=32, description="More freeze the motion better, and leave each fewer readouts.")
    tick_ms: float = Field(TICK_MS, gt=0, description="The unit of the time stamps.")

    def process(self, messages: Iterator[Readouts | Waveform], scan: Scan) -> Iterator[Frame]:
        blocks, waveforms = defaultdict[int, list[Readouts]](list), list[Waveform]()
        for message in messages:
            if isinstance(message, Waveform):
                waveforms.append(message)
            else:
                blocks[message.encoding_number].append(message)
        for number in sorted(blocks):
            readouts = Readouts.join(blocks.pop(number))
            for counters in np.unique(readouts.idx[_IMAGE]):
                yield from self._sorted(readouts[readouts.idx[_IMAGE] == counters], waveforms, scan)

    def _sorted(self, readouts: Readouts, waveforms: list[Waveform], scan: Scan) -> Iterator[Frame]:
        depths = Recording(readouts, waveforms, scan, self.tick_ms).breath()
        if depths is None or not np.ptp(depths):
            raise DataError(
                "the breath cannot be followed: there is no respiratory waveform, and no run of timed spokes that "
                "lasts some seconds"
            )
        if np.median(depths) > depths.mean():
            depths = -depths
        for state, rows in enumerate(np.array_split(np.argsort(depths, kind="stable"), self.states)):
            yield Frame.join([readouts[np.sort(rows)]]).relabelled(phase=state, repetition=0)
