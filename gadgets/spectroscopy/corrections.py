"""What is done to spectra before their peaks are fitted: water removal, and frequency and phase correction."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.spectroscopy.messages import Resonances
from mrdnode.toolbox.spectroscopy import lineshapes


def _decaying(found: Resonances) -> Array:
    return np.asarray(found.basis * np.exp(-lineshapes.USUAL_RATE_HZ * (found.times_s - found.times_s[0]))[:, None])


class RemoveWater(Gadget):
    """Subtract the lines within the table's `water_ppm`, fitted beside the peaks so that those keep their shape."""

    def process(self, messages: Iterator[Resonances], scan: Scan) -> Iterator[Resonances]:
        for found in messages:
            water = found.band(found.table.water_ppm)
            if water.size:
                peaks, ramp = _decaying(found), found.times_s[:, None] - found.times_s[0]
                found = replace(found, with_water=found.data if found.data[0].size == 1 else None)
                found = replace(found, data=lineshapes.without(found.data, water, np.hstack([peaks, peaks * ramp])))
            elif found.table.water_ppm:
                scan.warn("at these echo times water cannot be told from the peaks, so it is not removed")
            yield found


class AlignSpectra(Gadget):
    """Shift each voxel's spectrum until its peaks lie where the table has them, and turn them to a phase of zero.

    The shifts, of the reference and of B0 together, leave as series 480, in Hz.
    """

    search_ppm: float | None = Field(
        None,
        ge=0,
        description="The largest shift; by default the table's, and 0 for none. Raise it for a poor shim or a mistuned "
        "carrier. Too large a one may take a peak for its neighbour.",
    )

    def process(self, messages: Iterator[Resonances], scan: Scan) -> Iterator[Resonances | Image]:
        for found in messages:
            times_s, basis = found.times_s, _decaying(found)
            reach_hz = (found.table.search_ppm if self.search_ppm is None else self.search_ppm) * found.larmor_mhz
            shifts_hz = np.zeros(found.data.shape[1:])
            if reach_hz:
                shifts_hz = lineshapes.field_map(found.data, times_s, basis, reach_hz, reach_hz / 3)
            data = lineshapes.demodulated(found.data, times_s, shifts_hz)
            data *= np.exp(-1j * lineshapes.in_phase(lineshapes.applied(np.linalg.pinv(basis), data))[1])
            yield found.image(shifts_hz.astype(np.float32), roles.FIELD_MAP, SeriesDescription="shift (Hz)")
            yield replace(found, data=data)
