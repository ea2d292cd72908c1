"""Images at any instant, from a fitted harmonic model."""

import math
from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Gadget, Image, Scan
from mrdnode.core.standard import later_stamp
from mrdnode.gadgets.harmonic.messages import Harmonics
from mrdnode.toolbox.coils.channels import root_sum_of_squares

_SNAPSHOTS_PER_PERIOD = 2.5  # a little above Nyquist's rate
_VALUES_AT_ONCE = 2**21  # 16 MB of coil images


class Snapshots(Gadget):
    """Emit the slice at even intervals. `repetition` counts them, and the time stamp is the instant shown."""

    interval_ms: float | None = Field(
        None,
        gt=0,
        description="Rounded to ticks. Shorten it for a smoother film. By default 2.5 snapshots to the "
        "shortest period, and at least a TR.",
    )
    start_s: float = Field(0, ge=0, description="The first snapshot's instant, from the slice's first readout.")
    duration_s: float | None = Field(
        None, ge=0, description="How long a stretch to show. By default, to the end of the scan."
    )

    def process(self, messages: Iterator[Harmonics], scan: Scan) -> Iterator[Image]:
        for found in messages:
            ticks = self._ticks(found, scan)
            flat = found.images.reshape(len(found.images), -1).view(np.float32)
            batch = max(_VALUES_AT_ONCE // found.images[0].size, 4)
            for first in range(0, len(ticks), batch):
                part = ticks[first : first + batch]
                times_s = found.times_s[0] + np.array(part) * found.tick_ms / 1e3
                basis = np.column_stack([np.ones(len(part)), found.basis(times_s)]).astype(np.float32)
                frames = (basis @ flat).view(np.complex64).reshape(len(part), *found.images.shape[1:])
                nearest = np.minimum(np.searchsorted(found.times_s, times_s), len(found.times_s) - 1)
                for number, (coil_images, tick, row) in enumerate(zip(frames, part, nearest, strict=True), first):
                    image = Image.from_readouts(
                        root_sum_of_squares(coil_images),
                        found.headers[row : row + 1],
                        found.space,
                        Snapshot_ms=tick * found.tick_ms,
                    )
                    stamp = later_stamp(found.headers["acquisition_time_stamp"][0], tick, found.tick_ms)
                    yield image.edited(
                        meta=found.residual.meta, repetition=number, phase=0, average=0, acquisition_time_stamp=stamp
                    )

    def _ticks(self, found: Harmonics, scan: Scan) -> range:
        tick_s, scan_s = found.tick_ms / 1e3, float(np.ptp(found.times_s))
        if self.start_s > scan_s:
            raise DataError(f"start_s is {self.start_s:g}, but the scan lasts {scan_s:.1f} s")
        first = round(self.start_s / tick_s)
        last = round(min(scan_s, self.start_s + (scan_s if self.duration_s is None else self.duration_s)) / tick_s)
        if self.interval_ms:
            step = round(self.interval_ms / found.tick_ms)
        elif len(found.basis):
            tr = max(round(scan_s / (len(found.times_s) - 1) / tick_s), 1)
            step = tr * max(math.floor(1 / (_SNAPSHOTS_PER_PERIOD * found.basis.highest_hz * tick_s * tr)), 1)
        else:
            return range(first, first + 1)
        ticks = range(first, last + 1, max(step, 1))
        if len(ticks) > 2**16:
            raise DataError(f"`repetition` cannot count {len(ticks)} snapshots; set interval_ms or duration_s")
        scan.note(f"{len(ticks)} snapshots, {ticks.step * found.tick_ms:g} ms apart", "snapshots")
        return ticks
