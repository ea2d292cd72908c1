"""Images of a T1 recovery on a trajectory."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import FrameSeries, Gadget, Image, Scan
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.steps import counter
from mrdnode.gadgets.common.views import frames_as_views
from mrdnode.toolbox.mapping.recovery_subspace import recovery_frames


class RecoverySubspace(Gadget):
    """Fit the frames of a series that steps `TI` to all its views, as sums of four recovery curves. Others pass."""

    needs = (CYCLES_PER_PIXEL,)

    ti_ms: list[float] | None = Field(
        None, description="Recovery times by set or contrast, if the header's are wrong or missing."
    )

    def process(self, all_series: Iterator[FrameSeries], scan: Scan) -> Iterator[FrameSeries | Image]:
        parameters = scan.header.sequenceParameters
        listed_ms = self.ti_ms or (parameters.TI if parameters else [])
        for series in all_series:
            counters = ([counter(frame, name) for frame in series.frames] for name in ("set", "contrast"))
            stepped = [steps for steps in counters if np.ptp(steps)]
            if len(stepped) != 1 or len(set(listed_ms)) < 3 or max(stepped[0]) + 1 != len(listed_ms):
                yield series
                continue
            times_ms = np.array(listed_ms, float)[stepped[0]]
            recon = scan.encoding(series.frames[0].encoding_number).recon
            images = recovery_frames(frames_as_views(series.frames, scan), times_ms, recon.shape, series.maps)
            for frame, pixels, time_ms in zip(series.frames, images, times_ms, strict=True):
                yield Image.from_readouts(pixels, frame.headers, recon, InversionTime=float(time_ms))
