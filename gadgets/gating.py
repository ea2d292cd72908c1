"""Sorts readouts by heartbeat and cardiac phase."""

from collections.abc import Iterator

import numpy as np

from mrdnode.core import Frame, FrameSeries, Gadget, Readouts, Scan


class GatingSort(Gadget):
    """Make a series of frames, one per heartbeat (`idx.repetition`), for each cardiac phase (`idx.phase`)."""

    def process(self, blocks: Iterator[Readouts], scan: Scan) -> Iterator[FrameSeries]:
        series: dict[tuple[int, ...], dict[int, list[Readouts]]] = {}
        for block in blocks:
            columns = [block.idx[name] for name in ("set", "slice", "contrast", "phase", "repetition")]
            for part in block.runs(*columns):
                *key, beat = (int(part.idx[name][0]) for name in ("set", "slice", "contrast", "phase", "repetition"))
                series.setdefault((part.encoding_number, *key), {}).setdefault(beat, []).append(part)
        for _, beats in sorted(series.items()):
            yield FrameSeries([Frame.join(beats[beat]) for beat in np.sort(list(beats))])
