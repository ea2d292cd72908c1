"""Dixon separation of water and fat."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.messages import MAIN
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.spectroscopy.messages import Resonances
from mrdnode.toolbox.spectroscopy import lineshapes


class Separate(Gadget):
    """Separate known peaks by least squares, from as few echo times as peaks. More give a field map (series 480)."""

    search_ppm: float | None = Field(None, ge=0, description="The largest shift; by default the table's. 0 for none.")

    def process(self, messages: Iterator[Resonances], scan: Scan) -> Iterator[Image]:
        for found in messages:
            data, times_s, basis = found.data, found.times_s, found.basis
            reach_hz = (found.table.search_ppm if self.search_ppm is None else self.search_ppm) * found.larmor_mhz
            if len(times_s) == basis.shape[1]:
                scan.warn("there are only as many echo times as peaks, so the field is taken to be uniform")
            elif reach_hz:
                reach_hz = min(reach_hz, found.width_hz / 2)
                shifts_hz = lineshapes.field_map(data, times_s, basis, reach_hz, reach_hz / 3, max(data.shape[1:]) / 20)
                data = lineshapes.demodulated(data, times_s, shifts_hz)
                yield found.image(shifts_hz.astype(np.float32), roles.FIELD_MAP, SeriesDescription="field map (Hz)")
            maps = np.abs(lineshapes.applied(np.linalg.pinv(basis), data))
            for number, name in enumerate(found.table.peaks):
                yield found.image(maps[number], MAIN, number, Metabolite=name)
