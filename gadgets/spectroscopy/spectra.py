"""Spectra as images."""

import math
from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.spectroscopy.messages import Resonances
from mrdnode.toolbox.spectroscopy import lineshapes

_MOST_VALUES = 2**22  # in one image: 32 MB
_MOST_POINTS = 2**15  # in a spectrum; only a few echo times far apart would ask for more


class Spectra(Gadget):
    """Apodise, zero-fill and transform along time, to complex images (series 400) whose channels are spectral points.

    Points run up from meta `FirstPpm` in steps of `PpmStep`. A large volume comes as several images, each a stretch of
    the spectrum, which `contrast` counts.
    """

    broadening_hz: float = Field(
        2,
        ge=0,
        description="The width that apodisation adds to each line of the spectra, for less noise; not to the fit.",
    )
    zero_filling: int = Field(
        2, ge=1, le=16, description="At least so many points per echo time. More draws smoother spectra."
    )

    def process(self, messages: Iterator[Resonances], scan: Scan) -> Iterator[Image]:
        for found in messages:
            times_s, mhz = found.times_s, found.larmor_mhz
            span = max(np.ptp(times_s) * found.width_hz + 1, len(times_s))
            points = min(2 ** math.ceil(math.log2(self.zero_filling * span) - 1e-6), _MOST_POINTS)
            frequencies_hz = (np.arange(points) - points // 2) * found.width_hz / points
            step = min(points, 2 ** int(math.log2(max(_MOST_VALUES // found.data[0].size, 1))), 2**12)
            window = np.exp(-np.pi * self.broadening_hz * (times_s - times_s[0]))
            for number, part_hz in enumerate(frequencies_hz.reshape(-1, step)):
                # Against the true times, so that a late first echo leaves no first-order phase.
                yield found.image(
                    np.ascontiguousarray(lineshapes.spectrum(found.data, times_s, part_hz, window)),
                    roles.SPECTRA,
                    number,
                    SeriesDescription="spectra",
                    FirstPpm=float(found.table.carrier_ppm + part_hz[0] / mhz),
                    PpmStep=found.width_hz / points / mhz,
                    CarrierPpm=found.table.carrier_ppm,
                    LarmorMHz=mhz,
                    Nucleus=found.table.nucleus,
                    FirstTime_s=float(times_s[0]),
                )
