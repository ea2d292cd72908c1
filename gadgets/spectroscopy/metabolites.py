"""From signals in time to the level of each metabolite."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.messages import MAIN, MetaValue
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.gadgets.spectroscopy.messages import MISFIT, Resonances
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.spectroscopy import lineshapes
from mrdnode.toolbox.spectroscopy.quantification import Quantities, baseline_filter, noise_variances, quantify

_LEAST_FOR_RATIOS = 0.1  # of the largest denominator; below it a ratio is mostly noise
_MOST_UNEXPLAINED = 0.5  # A good brain spectrum at a short echo time leaves 0.2, in multiplets and its line shape.
_MOST_UNCERTAIN = 0.15  # for the strongest peak; the weaker ones are then no longer of use
_ALIASED = (0.003, 0.05)  # From the gridding kernel's error, to where a poor fit would cost the weaker maps.
_UNSUPPRESSED = 50  # Water over the strongest peak. Side bands of real references reach a hundredth of their water.
_TYPICAL_VOXELS = 200  # Enough for a median.


class MetaboliteMaps(Gadget):
    """Fit a decaying line to each peak over a smooth baseline, and map its amplitude at time zero.

    All maps are on one scale, and `contrast` counts them. A peak that shows nowhere in the scan gets none. Each line's
    frequency and width are common to all voxels. Ratios to the table's `ratio_to` are series 450, and the levels'
    standard deviations series 460.
    """

    skip_ms: float = Field(
        16,
        ge=0,
        description="Leave out the start of the signal, which holds the macromolecules. Less lowers the noise, and "
        "lets them raise the levels.",
    )

    def process(self, messages: Iterator[Resonances], scan: Scan) -> Iterator[Resonances | Image]:
        # Held to the end, since a peak that shows in one slice or repetition needs an image in all of them.
        images: list[tuple[set[str], Image]] = []
        present: set[str] = set()
        names: list[str] = []
        instead = ""
        for found in messages:
            _warn_of_sampling(found, scan)
            fit, names = self._fitted(found), list(found.table.peaks)
            present |= {name for name, shows in zip(names, fit.present, strict=True) if shows}
            instead = instead or ("" if present else _what_is_there(found))
            images += _images(found, fit, scan)
            yield replace(found, data=_for_spectra(found, fit))
        if absent := ", ".join(name for name in names if name not in present):
            text = f"no level is reported for {absent}: no such peak stands above the noise"
            scan.note(text) if present else scan.warn(text + instead)
        yield from (image for needed, image in images if needed <= present)

    def _fitted(self, found: Resonances) -> Quantities:
        table, window_hz = found.table, found.table.search_ppm * found.larmor_mhz
        early = min(int(np.sum(found.times_s < self.skip_ms / 1e3)), len(found.times_s) // 8)
        late = replace(found, data=found.data[early:], times_s=found.times_s[early:])
        lines_hz = found.hz(np.concatenate([table.lines(name)[:, 0] for name in table.peaks]))
        nuisance = np.hstack([late.band(table.water_ppm), late.band(table.lipid_ppm)])
        rows = baseline_filter(late.times_s, lines_hz, window_hz, nuisance)
        fit = quantify(late.data, late.times_s, late.basis, rows, window_hz / 5, window_hz, found.variance)
        # Interleaved views alias a strong line to other frequencies, by about as much as their fit leaves unexplained.
        aliased = np.clip(found.residual.unexplained, *_ALIASED) if found.residual else 0
        heights = lineshapes.smoothed(fit.levels, 1).max(axis=(1, 2, 3))
        present = fit.present & (heights > aliased * heights[fit.present].max(initial=0))
        return replace(fit, present=present & (not _are_side_bands(found, fit) and not _is_too_short(found)))


def _is_too_short(found: Resonances) -> bool:
    """Whether all the table's peaks lie within one step of the spectrum."""
    span_hz = np.ptp(found.hz(np.array([found.table.ppm(name) for name in found.table.peaks])))
    return bool(0 < span_hz * np.ptp(found.times_s) < 1)


def _are_side_bands(found: Resonances, fit: Quantities) -> bool:
    """Vibration gives unsuppressed water side bands on both of its sides, so they leave the sign in frequency open."""
    if found.with_water is None or found.mirror is not None or not found.water_is_strongest:
        return False
    return bool(np.abs(found.with_water).max() > _UNSUPPRESSED * fit.levels[fit.present].max(initial=0))


def _for_spectra(found: Resonances, fit: Quantities) -> Array:
    """A voxel that shows nothing but water keeps it, since what its removal leaves is no spectrum of anything."""
    if found.with_water is not None and found.water_is_strongest and not fit.present.any():
        return np.asarray(found.with_water * np.exp(-1j * np.angle(found.with_water[0])))
    return lineshapes.demodulated(found.data, found.times_s, np.asarray(_reference_hz(fit)))


def _reference_hz(fit: Quantities) -> float:
    """The first peak that shows lies where the table has it."""
    return float(fit.shifts_hz[fit.present.argmax()] * fit.present.any())


def _images(found: Resonances, fit: Quantities, scan: Scan) -> Iterator[tuple[set[str], Image]]:
    """Each with the peaks that it needs."""
    table, names = found.table, list(found.table.peaks)
    levels = fit.levels * fit.present[:, None, None, None]
    check = _self_check(found, fit, scan)
    described = [_described(found, fit, number) for number in range(len(names))]
    for number, (name, meta) in enumerate(zip(names, described, strict=True)):
        meta = check | meta | {"Metabolite": name, "SeriesDescription": "metabolites"}
        yield {name}, found.image(levels[number], MAIN, number, **meta)
        if fit.present[number]:
            over_water = f", {meta['LevelOverWater']:.3g} of the water reference" if found.water_level else ""
            scan.note(
                f"{name}: {'typically ' * (levels[0].size > 1)}{meta['Level']:.4g} ± {meta['Uncertainty']:.2g} at "
                f"{meta['ChemicalShift_ppm']:.3f} ppm, {meta['LineWidth_Hz']} Hz wide, SNR {meta['SNR']}{over_water}",
                f"level of {name}",
            )
    if table.ratio_to:
        under = levels[names.index(table.ratio_to)]
        under = under * (under > _LEAST_FOR_RATIOS * under.max())
        for number, name in enumerate(names):
            if name != table.ratio_to:
                meta = {"Ratio": f"{name}/{table.ratio_to}", "SeriesDescription": "ratios"}
                yield {name, table.ratio_to}, found.image(divided(levels[number], under), roles.RATIOS, number, **meta)
    for number, name in enumerate(names):
        meta = {"Parameter": f"uncertainty of {name}", "SeriesDescription": "uncertainties"}
        yield {name}, found.image(fit.uncertainties[number], roles.UNCERTAINTY, number, **meta)


def _typical(weights: Array) -> Array:
    """A mask of some voxels that have at least half the weight of the largest few."""
    places = np.flatnonzero(weights >= np.percentile(weights, 99) / 2)
    mask = np.zeros(weights.shape, bool)
    mask.flat[places[:: len(places) // _TYPICAL_VOXELS + 1]] = True
    return mask


def _described(found: Resonances, fit: Quantities, number: int) -> dict[str, MetaValue]:
    """Of a map, the medians over its brighter voxels. The SNR is the line's height over the real spectrum's noise."""
    ppm = found.table.ppm(list(found.table.peaks)[number])
    if not fit.present[number]:
        return {"ChemicalShift_ppm": ppm, "Comment": "no such peak in this volume"}
    voxels = _typical(fit.levels[number])
    level = float(np.median(fit.levels[number][voxels]))
    height = level * np.exp(-fit.rates_hz[number] * found.times_s).sum()
    noise = np.sqrt(np.median(_noise(found, voxels)) * len(found.times_s) / 2)
    return {
        "ChemicalShift_ppm": round(float(ppm + (fit.shifts_hz[number] - _reference_hz(fit)) / found.larmor_mhz), 4),
        "Level": level,
        "Uncertainty": float(np.median(fit.uncertainties[number][voxels])),
        "LineWidth_Hz": round(float(fit.rates_hz[number] / np.pi), 1),
        "SNR": round(float(height / max(noise, 1e-6 * height)), 1),
        **({"LevelOverWater": level / found.water_level} if found.water_level else {}),
    }


def _noise(found: Resonances, voxels: Array) -> Array:
    return np.asarray(np.maximum(noise_variances(found.data[:, voxels]), found.variance))


def _self_check(found: Resonances, fit: Quantities, scan: Scan) -> dict[str, MetaValue]:
    """Of the spectra around the peaks. The meta is of the readouts instead, if an earlier step compared with them."""
    if not fit.present.any():
        return {}
    voxels = _typical(fit.levels[fit.present].sum(axis=0))
    powers = (fit.left[voxels], _noise(found, voxels), fit.power[voxels])
    residual = Residual(*(float(np.median(power)) for power in powers))
    if residual.unexplained > _MOST_UNEXPLAINED and residual.over_noise > 2:
        residual.warn(scan, "the spectra have other lines near the peaks, or a poor shim has split them")
    # What is little beside water and fat can still be much beside the metabolites.
    best = np.median(divided(fit.levels, fit.uncertainties)[fit.present][:, voxels], axis=1).max()
    if found.residual and found.residual.over_noise > 2 and best < 1 / _MOST_UNCERTAIN:
        found.residual.warn(scan, MISFIT)
    return (found.residual or residual).meta


def _what_is_there(found: Resonances) -> str:
    line_hz = found.strongest_hz
    if line_hz is None:
        return ""
    ppm = found.table.carrier_ppm + line_hz / found.larmor_mhz
    if found.water_is_strongest:
        return f". The strongest line is water, at {ppm:.2f} ppm: is this a reference scan, without water suppression?"
    return f". The strongest line is at {ppm:.2f} ppm: check peaks.table and peaks.carrier_ppm"


def _warn_of_sampling(found: Resonances, scan: Scan) -> None:
    if _is_too_short(found):
        scan.warn(f"the signal lasts {np.ptp(found.times_s) * 1e3:.2g} ms, too short to tell the peaks apart")
    steps_s = np.diff(found.times_s)
    if np.ptp(steps_s) > 0.05 * np.median(steps_s):
        scan.warn("the echo times are unevenly spaced: the maps allow for it, but the spectra have side lobes")
    for name in found.table.peaks:
        if abs(found.hz(found.table.ppm(name))) > found.width_hz / 2:
            scan.warn(
                f"{name} at {found.table.ppm(name):g} ppm lies outside the spectral width of {found.width_hz:.0f} Hz; "
                "it is fitted where it folds to"
            )
