"""From signals in time to a map of each resonance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.messages import MAIN
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.spectroscopy.messages import Resonances
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.spectroscopy import lineshapes

_USUAL_DECAY_HZ = 10.0
_LEAST_FOR_RATIOS = 0.1


def _decaying(found: Resonances) -> Array:
    return np.asarray(found.basis * np.exp(-_USUAL_DECAY_HZ * (found.times_s - found.times_s[0]))[:, None])


class RemoveWater(Gadget):
    """Subtract the lines within the table's `water_ppm`, fitted beside the peaks so that those keep their shape."""

    def process(self, messages: Iterator[Resonances], scan: Scan) -> Iterator[Resonances]:
        for found in messages:
            water = found.band(found.table.water_ppm)
            if water.size:
                peaks, ramp = _decaying(found), found.times_s[:, None] - found.times_s[0]
                found = replace(found, data=lineshapes.without(found.data, water, np.hstack([peaks, peaks * ramp])))
            elif found.table.water_ppm:
                scan.warn("at these echo times water cannot be told from the peaks, so it is not removed")
            yield found


class AlignSpectra(Gadget):
    """Shift each voxel's spectrum until its peaks lie where the table has them, and turn them to a phase of zero.

    The shifts, of the reference and of B0 together, leave as series 480, in Hz.
    """

    search_ppm: float | None = Field(None, ge=0, description="The largest shift; by default the table's. 0 for none.")

    def process(self, messages: Iterator[Resonances], scan: Scan) -> Iterator[Resonances | Image]:
        for found in messages:
            times_s, basis = found.times_s, _decaying(found)
            reach_hz = (found.table.search_ppm if self.search_ppm is None else self.search_ppm) * found.larmor_mhz
            shifts_hz = np.zeros(found.data.shape[1:])
            if reach_hz:
                shifts_hz = lineshapes.field_map(found.data, times_s, basis, reach_hz, reach_hz / 3, 2.5)
            data = lineshapes.demodulated(found.data, times_s, shifts_hz)
            data *= np.exp(-1j * lineshapes.in_phase(lineshapes.applied(np.linalg.pinv(basis), data))[1])
            yield found.image(shifts_hz.astype(np.float32), roles.FIELD_MAP, SeriesDescription="shift (Hz)")
            yield replace(found, data=data)


class MetaboliteMaps(Gadget):
    """Fit a decaying line to each peak, and map its amplitude at time zero: all on one scale, `contrast` counting them.

    Each line's frequency and width are common to all voxels. Ratios to the table's `ratio_to` are series 450.
    """

    skip_ms: float = Field(16, ge=0, description="Leave out the start of the signal, which holds the broad baseline.")

    def process(self, messages: Iterator[Resonances], scan: Scan) -> Iterator[Resonances | Image]:
        for found in messages:
            table, names = found.table, list(found.table.peaks)
            _warn_of_sampling(found, scan)
            early = min(int(np.sum(found.times_s < self.skip_ms / 1e3)), len(found.times_s) // 8)
            late = replace(found, data=found.data[early:], times_s=found.times_s[early:])
            times_s, nuisance = late.times_s, np.hstack([late.band(table.water_ppm), late.band(table.lipid_ppm)])
            reach_hz = table.search_ppm / 5 * found.larmor_mhz
            shifts_hz, rates_hz = lineshapes.fitted_lines(late.data, times_s, late.basis, nuisance, reach_hz)
            basis = np.hstack([late.basis * lineshapes.lines(times_s, shifts_hz, rates_hz), nuisance])
            maps = lineshapes.in_phase(lineshapes.applied(np.linalg.pinv(basis, 1e-8)[: len(names)], late.data))[0]
            ppm = np.array([table.ppm(name) for name in names]) + (shifts_hz - shifts_hz[0]) / found.larmor_mhz
            scan.note(
                "peaks at " + ", ".join(f"{at:.3f} ppm ({name})" for name, at in zip(names, ppm, strict=True)), "peaks"
            )
            for number, name in enumerate(names):
                yield found.image(
                    maps[number],
                    MAIN,
                    number,
                    Metabolite=name,
                    ChemicalShift_ppm=round(ppm[number], 4),
                    SeriesDescription="metabolites",
                )
            if table.ratio_to:
                under = maps[names.index(table.ratio_to)]
                under = under * (under > _LEAST_FOR_RATIOS * under.max())
                for number, name in enumerate(names):
                    if name != table.ratio_to:
                        yield found.image(
                            divided(maps[number], under),
                            roles.RATIOS,
                            number,
                            Ratio=f"{name}/{table.ratio_to}",
                            SeriesDescription="ratios",
                        )
            yield replace(found, data=lineshapes.demodulated(found.data, found.times_s, np.asarray(shifts_hz[0])))


def _warn_of_sampling(found: Resonances, scan: Scan) -> None:
    steps_s = np.diff(found.times_s)
    if np.ptp(steps_s) > 0.05 * np.median(steps_s):
        scan.warn("the echo times are unevenly spaced: the maps allow for it, but the spectra have side lobes")
    for name in found.table.peaks:
        if abs(found.hz(found.table.ppm(name))) > found.width_hz / 2:
            scan.warn(
                f"{name} at {found.table.ppm(name):g} ppm lies outside the spectral width of {found.width_hz:.0f} Hz; "
                "it is fitted where it folds to"
            )
