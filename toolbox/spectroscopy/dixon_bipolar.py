"""Dixon separation of echoes that are read in alternating directions, d = ±1.

Gradient delays and eddy currents give each echo the phase d · θ, where θ is a plane in space. And whatever is off
resonance is displaced along the readout, in the echo's direction. Lu et al., MRM 60:198 (2008); Peterson and Månsson,
MRM 71:219 (2014).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrdnode.toolbox.arrays import Array, centred_range, resize_centred
from mrdnode.toolbox.fourier import to_image, to_kspace
from mrdnode.toolbox.spectroscopy.dixon import EchoModel, Separation
from mrdnode.toolbox.spectroscopy.dixon_field import Cells, minima, misfits, separated_in_smooth_field, trial_fields_hz

_PHASES = 24  # tried over half a turn, beyond which θ only changes the sign of all echoes
_CELLS_FOR_PHASE, _PIXELS_FOR_PLANE = 300, 4000  # Plenty, for one unknown and for four.
_ROUNDS = 3  # of aligning and fitting; the last changes θ by about 0.01 radians
_INVERSIONS = 2  # The first is right but for the field's gradient times the displacement.
_UPSAMPLING = 8  # Linear interpolation then loses 2% at the edge of k-space.
_LEAST_SINGULAR_VALUE = 0.1  # of the largest. Where k-space cannot tell the species apart, noise must not grow.


@dataclass(frozen=True, eq=False)
class Readout:
    directions: Array  # [echo]: ±1
    px_per_hz: float  # how far along x a line is displaced in an echo of direction +1
    lines: Sequence[tuple[Array, Array]]  # for each species, the frequencies in Hz and the shares of its lines

    def turned(self, signals: Array, error: Array) -> Array:
        """Without the phase error θ, which broadcasts to `[z, y, x]`."""
        return np.asarray(signals * np.exp(-1j * self.directions[:, None, None, None] * error).astype(np.complex64))


def as_unipolar(
    signals: Array, model: EchoModel, readout: Readout, voxel_mm: Sequence[float], reach_hz: float
) -> Array:
    """`signals[echo, z, y, x]` without θ, and with every species where it truly is."""
    corrected = signals = _roughly_in_phase(signals, model, readout, voxel_mm, reach_hz)
    for _ in range(_ROUNDS):
        fit = separated_in_smooth_field(corrected, model, voxel_mm, reach_hz)
        if alias_hz := _field_alias_hz(model, readout, fit):
            signals = signals * model.phasors(np.full((1, 1, 1), -alias_hz))
            fit = replace(fit, field_hz=fit.field_hz - alias_hz)
        aligned = np.stack([_aligned(signals[:, z], model, readout, fit, z) for z in range(signals.shape[1])], 1)
        error = _phase_error(aligned, model, readout, fit)
        signals, corrected = readout.turned(signals, error), readout.turned(aligned, error)
    return corrected


def _roughly_in_phase(
    signals: Array, model: EchoModel, readout: Readout, voxel_mm: Sequence[float], reach_hz: float
) -> Array:
    """Without most of θ. This needs no field map, and lets one be found."""
    signals = readout.turned(signals, _slope(signals, model, readout) * centred_range(signals.shape[3]))
    cells, fields_hz = Cells.of(signals, voxel_mm), trial_fields_hz(model, reach_hz)
    some = slice(None, None, math.ceil(len(cells.weights) / _CELLS_FOR_PHASE))

    def cost(phase: float) -> float:
        turned = cells.signals[some] * np.exp(-1j * phase * readout.directions).astype(np.complex64)
        left = misfits(turned, model, fields_hz, _needs_one_phase(model))[0]
        return float(cells.weights[some] @ minima(left, fields_hz)[2][:, 0])

    return readout.turned(signals, np.array(min(np.pi * centred_range(_PHASES) / _PHASES, key=cost)))


def _field_alias_hz(model: EchoModel, readout: Readout, fit: Separation) -> float:
    """The part of the fitted field that is really θ.

    If the echoes of each direction are evenly spaced, a field of one turn in that time only shifts odd against even
    echoes, as θ does. Scanners are tuned to water, so of those fields the one nearest to zero is taken.
    """
    ways = [model.times_s[readout.directions == direction] for direction in (1, -1)]
    spacings_s = np.concatenate([np.diff(times_s) for times_s in ways])
    if not len(spacings_s) or np.ptp(spacings_s) > 0.01 * spacings_s[0]:
        return 0
    mean_hz = np.average(fit.field_hz, weights=np.sum(np.abs(fit.amplitudes), axis=0, dtype=float) ** 2)
    return float(np.rint(mean_hz * spacings_s[0]) / spacings_s[0])


def _needs_one_phase(model: EchoModel) -> bool:
    """With one echo to spare, field and R2* use it up, and θ shows only if the species start in phase."""
    return bool(len(model.times_s) < model.basis.shape[1] + 2)


def _slope(signals: Array, model: EchoModel, readout: Readout) -> float:
    """Of θ along x, in radians a pixel: the part of the phase step between neighbours that alternates with d."""
    scaled = signals / np.abs(signals).max()
    steps = scaled[..., 1:] * scaled[..., :-1].conj()
    means = np.angle(steps.sum(axis=(1, 2, 3), keepdims=True))
    phases = np.angle(steps * np.exp(-1j * means).astype(np.complex64)) + means
    causes = np.column_stack([readout.directions, np.ones(len(signals)), model.since_s / model.since_s[-1]])
    slopes = np.tensordot(np.linalg.pinv(causes)[0], phases, 1)
    # Where displaced fat meets water the steps are wild, so take the median, weighted by signal.
    order = np.argsort(slopes, axis=None)
    weights = np.cumsum(np.abs(steps).min(axis=0).ravel()[order], dtype=float)
    return float(slopes.ravel()[order[np.searchsorted(weights, weights[-1] / 2)]])


def _aligned(plane: Array, model: EchoModel, readout: Readout, fit: Separation, z: int) -> Array:
    """`plane[echo, y, x]` as if nothing were displaced: first by the field, and then by each line's own frequency."""
    field_hz, width = fit.field_hz[z], plane.shape[2]
    px_per_hz = readout.px_per_hz * readout.directions
    plane = _sampled(plane, centred_range(width) + np.multiply.outer(px_per_hz, field_hz))
    # A displacement is a delay that grows with kx, so each kx has its own echo times, and its own basis.
    times_s = model.times_s - np.outer(centred_range(width) / width, px_per_hz)
    bases = np.stack([np.exp(2j * np.pi * times_s[..., None] * hz) @ shares for hz, shares in readout.lines], -1)
    rate_hz = np.average(fit.rates_hz[z], weights=np.abs(plane[0]).astype(float) ** 2 + 1e-300)
    decays = np.exp(-rate_hz * model.since_s)[:, None]
    inverses = np.linalg.pinv(decays * bases, _LEAST_SINGULAR_VALUE).astype(np.complex64)
    changes = (decays * (bases - model.basis)).astype(np.complex64)
    phasors, basis = model.phasors(field_hz), (decays * model.basis).astype(np.complex64)
    amplitudes, left = np.zeros((len(readout.lines), *field_hz.shape), np.complex64), plane
    # Displaced fat keeps the field of the place that it came from. The inverse ignores that, so it is repeated.
    for _ in range(_INVERSIONS):
        amplitudes += to_image(np.einsum("xke,eyx->kyx", inverses, to_kspace(left * phasors.conj(), [2])), [2])
        turning = to_kspace(phasors[:, None] * amplitudes, [3])
        aligned = plane - to_image(np.einsum("xek,ekyx->eyx", changes, turning), [2])
        left = aligned - phasors * np.tensordot(basis, amplitudes, 1)
    return np.asarray(aligned)


def _sampled(plane: Array, places_px: Array) -> Array:
    """At `places_px[echo, y, x]` from the centre, along x."""
    width = _UPSAMPLING * plane.shape[2]
    fine = to_image(resize_centred(to_kspace(plane, [2]), (*plane.shape[:2], width)), [2])
    whole, fractions = np.divmod(_UPSAMPLING * places_px + width // 2, 1)
    left, right = (np.take_along_axis(fine, (whole.astype(int) + step) % width, 2) for step in (0, 1))
    return np.asarray((left + fractions * (right - left)) * math.sqrt(_UPSAMPLING), np.complex64)


def _phase_error(signals: Array, model: EchoModel, readout: Readout, fit: Separation) -> Array:
    """What is left of θ, `[z, y, x]`: a Gauss-Newton step for the plane, beside each pixel's own unknowns."""
    sizes = np.abs(signals[0])
    bright = np.argwhere(sizes >= np.sqrt(np.mean(sizes.astype(float) ** 2)) / 2)
    places = bright[:: math.ceil(len(bright) / _PIXELS_FOR_PLANE)].T
    rates_hz = fit.rates_hz[*places]
    data = signals[:, *places] * model.phasors(-fit.field_hz[*places]) / sizes.max()
    amplitudes, bases = model.projected(data, rates_hz)[0], model.decayed(rates_hz)
    if _needs_one_phase(model):
        common = np.exp(-0.5j * np.angle(np.sum(amplitudes**2, axis=0)))
        data, amplitudes = data * common, (amplitudes * common).real
    expected = bases @ amplitudes.T[..., None]  # [pixel, echo, 1]
    slopes = expected * (model.since_s / model.since_s[-1])[:, None]
    free = _real([bases, 1j * (expected if _needs_one_phase(model) else bases), slopes, 1j * slopes])
    effects = _real([1j * readout.directions[:, None] * expected])
    effects -= free @ (np.linalg.pinv(free) @ effects)
    precisions = np.sum(effects**2, axis=(1, 2))
    pulls = np.sum(effects * _real([data.T[..., None] - expected]), axis=(1, 2))
    centre = places.mean(axis=1)
    terms = np.vstack([np.ones(places.shape[1]), places - centre[:, None]])
    constant, *gradient = np.linalg.lstsq((terms * precisions) @ terms.T, terms @ pulls, 1e-9)[0]
    axes = zip(gradient, np.indices(sizes.shape, sparse=True), centre, strict=True)
    return np.asarray(constant + sum(slope * (axis - middle) for slope, axis, middle in axes))


def _real(columns: list[Array]) -> Array:
    """Complex columns `[pixel, echo, column]` side by side, with the imaginary parts as further rows."""
    matrix = np.concatenate(columns, axis=2)
    return np.concatenate([matrix.real, matrix.imag], axis=1, dtype=float)
