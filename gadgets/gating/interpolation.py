"""A cine for each heartbeat of a real-time series."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.standard import Array

_TICK_MS = 2.5


class InterpolateBeats(Gadget):
    """Resample each whole heartbeat of a real-time series to evenly spaced phases, by a cubic spline.

    The images pass, and the beats follow at the end of the scan: beat n, from 1, is series 10 n plus the slice, as in
    Gadgetron. A beat ends where `physiology_time_stamp` falls.
    """

    phases: int = Field(30, ge=2, le=200, description="Of each beat.")
    starts_on_trigger: bool = Field(False, description="The series began with a beat, so the first one is whole too.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        held: dict[tuple[int, ...], list[Image]] = defaultdict(list)
        for image in images:
            yield image
            if image.is_main:
                held[image.series, *(int(image.header[name]) for name in ("slice", "contrast", "set"))].append(image)
        for series in held.values():
            series.sort(key=lambda image: (int(image.header["repetition"]), int(image.header["phase"])))
            yield from self._beats(series, scan)

    def _beats(self, series: Sequence[Image], scan: Scan) -> Iterator[Image]:
        stamps = np.array([image.header["physiology_time_stamp"][0] for image in series], float)
        times, triggers = _unwrapped(stamps)
        triggers = triggers if self.starts_on_trigger else triggers[1:]
        if len(triggers) < 2 or (np.diff(times) <= 0).any():
            scan.warn("the images' trigger times show no whole heartbeat, so no beat is resampled to a cine")
            return
        spline = scipy.interpolate.CubicSpline(times, np.stack([image.data for image in series]), bc_type="natural")
        first = replace(series[0], numbered=True)
        for beat, (start, length) in enumerate(zip(triggers, np.diff(triggers), strict=False), 1):
            for phase in range(self.phases):
                delay = length * phase / self.phases
                pixels = spline(max(start + delay, times[0])).astype(first.data.dtype)
                stamp = [int(delay), *first.header["physiology_time_stamp"][1:]]
                yield first.edited(
                    pixels,
                    {"HeartbeatMs": float(length * _TICK_MS), "GADGETRON_ImageNumber": phase + 1},
                    phase=phase,
                    image_index=phase + 1,
                    image_series_index=10 * beat + int(first.header["slice"]),
                    physiology_time_stamp=stamp,
                )


def _unwrapped(stamps: Array) -> tuple[Array, Array]:
    """The images' times from the first trigger, and the triggers'. Across a trigger, images keep their usual pace."""
    steps = np.diff(stamps)
    if not (steps > 0).any():
        return stamps, stamps[:0]
    times = stamps[0] + np.cumsum([0, *np.where(steps < 0, np.median(steps[steps > 0]), steps)])
    return times, (times - stamps)[np.r_[True, steps < 0]]
