"""The level of each peak in signals `[time, z, y, x]`, over a baseline.

Near its peaks a voxel's spectrum is modelled as

    S(f) = Σ_p a_p · FT[b_p(t) · exp((2πi δ_p - R_p) t)](f) + polynomial(f) + noise,

with the levels a_p and the complex polynomial its own, and the shifts δ_p (Hz) and decay rates R_p (1/s) common to all
voxels. The polynomial stands for macromolecules, multiplets and the tails of distant lines. What is linear is projected
out, and the rest is fitted by least squares (variable projection: van der Veen et al., MRM 6:92, 1988).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.spectroscopy.lineshapes import USUAL_RATE_HZ, applied, in_phase, lines, smoothed

_FEWEST_BINS = 5  # to each side of a peak; with fewer, too little is left to tell a line from its baseline
_TERMS_PER_HALF_WIDTH = 1.5  # A lone peak's window gets a parabola, and a wider one as much freedom per hertz.
_RATE_SPREAD = 0.1  # The shim sets most of every line's width; the peaks' own T2 differ by about this share of it.
_LEAST_KEPT = 0.2  # of a peak's amplitude; a baseline that would leave less is not fitted
# Level² over its variance. Noise alone, with the search in shift and width, passes this in under 1 of 1000 spectra.
_DETECTION = 12.0
_DETECTION_IN_MAPS = 7.0  # Lower, since the neighbours' mean scatters less.
_AVERAGED_BY_A_FIT = 4  # About so many voxels share their noise in a regularised map.
_VAGUEST = 0.33  # A level that its width alone leaves so uncertain is that of a hump, such as a side band of water.


@dataclass(frozen=True)
class Quantities:
    levels: Array  # [peak, z, y, x]: amplitudes at time zero
    uncertainties: Array  # [peak, z, y, x]: one standard deviation, from what the fit leaves
    present: Array  # [peak]: whether it stands above what the fit leaves, anywhere
    shifts_hz: Array  # [peak]
    rates_hz: Array  # [peak]; the full width at half height is rate / π
    left: Array  # [z, y, x]: the power, per sample, that neither peaks nor baseline explain
    power: Array  # [z, y, x]: the same before the peaks are fitted


def baseline_filter(times_s: Array, peaks_hz: Array, half_width_hz: float, nuisance: Array) -> Array:
    """Orthonormal rows `[row, time]` that see the spectrum within `half_width_hz` of the peaks, and are blind to a
    polynomial in each such window and to the columns of `nuisance[time, column]`. White noise stays white."""
    step_s = float(np.median(np.diff(np.unique(times_s))))
    bin_hz = 1 / (np.ptp(times_s) + step_s)
    reach = max(half_width_hz / bin_hz, _FEWEST_BINS)
    centres = np.sort(peaks_hz) / bin_hz
    windows, baselines = [], []
    for group in np.split(centres, np.flatnonzero(np.diff(centres) > 2 * reach) + 1):
        bins = np.arange(np.ceil(group[0] - reach), group[-1] + reach)
        degree = round(_TERMS_PER_HALF_WIDTH * len(bins) / reach) - 1
        windows.append(lines(times_s - times_s.min(), bins * bin_hz))
        baselines.append(windows[-1] @ np.polynomial.legendre.legvander(np.linspace(-1, 1, len(bins)), degree))
    rows = _beside(np.hstack(windows), np.hstack([*baselines, nuisance]))
    peaks = lines(times_s, peaks_hz, USUAL_RATE_HZ)
    kept = np.linalg.norm(rows @ peaks, axis=0) / np.linalg.norm(peaks, axis=0)
    if kept.min() > _LEAST_KEPT and len(rows) > 2 * len(peaks_hz):
        return rows
    return _beside(np.hstack(windows), nuisance)


def _beside(wanted: Array, unwanted: Array) -> Array:
    """Orthonormal rows for what the columns of `wanted` span, and those of `unwanted` do not."""
    wanted = wanted / np.linalg.norm(wanted, axis=0)
    if unwanted.size:
        outside = scipy.linalg.orth(unwanted / np.linalg.norm(unwanted, axis=0), 1e-6)
        wanted = wanted - outside @ (outside.conj().T @ wanted)
    return np.asarray(scipy.linalg.orth(wanted, 0.05).conj().T)


def quantify(
    signals: Array,
    times_s: Array,
    basis: Array,
    rows: Array,
    reach_hz: float,
    widest_hz: float,
    least_variance: float = 0,
) -> Quantities:
    """`basis[time, peak]` has no decay, and `rows` are a `baseline_filter`. A line moves by up to `reach_hz`.

    Signals that come from a fit no longer show their errors. `least_variance`, of one value, then stands for them.
    """
    scale = float(np.abs(signals[0]).max()) or 1.0
    spectra = applied(rows / scale, signals)
    courses = _strongest(spectra, rows @ (basis * np.exp(-USUAL_RATE_HZ * times_s)[:, None]))
    shifts_hz, rates_hz, rate_variances = _fitted_lines(courses, times_s, basis, rows, reach_hz, np.pi * widest_hz)
    shapes = basis * lines(times_s, shifts_hz, rates_hz)
    inverse = np.linalg.pinv(rows @ shapes, 1e-8)
    amplitudes = applied(inverse, spectra)
    spare = max(len(rows) - basis.shape[1], 1)
    left = np.sum(np.abs(spectra - applied(rows @ shapes, amplitudes)) ** 2, axis=0) / spare
    # The floor is what single precision leaves of a strong line, in data that have no noise.
    floor = (1e-4 * np.abs(amplitudes).max(initial=1e-10)) ** 2
    gains, hidden = np.sum(np.abs(inverse) ** 2, axis=1)[:, None, None, None], least_variance / scale**2
    seen = gains * smoothed(left[None], 1) + floor
    variances = np.maximum(seen, gains * hidden)
    evidence = smoothed(np.abs(amplitudes) ** 2, 1) / np.maximum(seen, gains * hidden / _AVERAGED_BY_A_FIT)
    stands_out = evidence.max(axis=(1, 2, 3)) > (_DETECTION if max(left.shape) <= 4 else _DETECTION_IN_MAPS)
    levels = in_phase(amplitudes)[0]
    # A line that is taken for wider is also taken for larger.
    by_rate = np.diag(inverse @ rows @ (shapes * times_s[:, None])).real ** 2 * rate_variances
    return Quantities(
        levels * scale,
        (np.sqrt(variances / 2 + by_rate[:, None, None, None] * levels**2) * scale).astype(np.float32),
        stands_out & (by_rate < _VAGUEST**2),
        shifts_hz,
        rates_hz,
        left.astype(float) * scale**2,
        np.mean(np.abs(spectra) ** 2, axis=0, dtype=float) * scale**2,
    )


def _strongest(spectra: Array, peaks: Array) -> Array:
    """A few spectra `[row, component]`, of unit norm together, that stand for the voxels in which the peaks show."""
    flat = spectra.reshape(len(spectra), -1)
    if flat.shape[1] > peaks.shape[1]:
        explained = np.sum(np.abs(applied(scipy.linalg.orth(peaks).conj().T, flat)) ** 2, axis=0)
        flat = flat * (explained / (np.sum(np.abs(flat) ** 2, axis=0) + 1e-30)) ** 2  # The scalp must not count.
        powers, components = np.linalg.eigh(flat @ flat.conj().T)
        flat = (components * np.sqrt(np.maximum(powers, 0)))[:, -peaks.shape[1] :]
    return np.asarray(flat.astype(complex) / (np.linalg.norm(flat) or 1))


def _fitted_lines(
    spectra: Array, times_s: Array, basis: Array, rows: Array, reach_hz: float, fastest_hz: float
) -> tuple[Array, Array, Array]:
    """Each peak's shift, its decay rate, and that rate's variance.

    The rates are tied to each other, as far as the data leave them open: a weak peak then cannot widen to take up its
    neighbours. The tie grows only logarithmically, so a line that is plainly wider gets its own width.
    """
    count = basis.shape[1]

    def misfit(values: Array, deviation: float) -> Array:
        columns = rows @ (basis * lines(times_s, values[:count], np.exp(values[count:])))
        left = (spectra - columns @ np.linalg.lstsq(columns, spectra)[0]).ravel()
        tie = np.arcsinh((values[count:] - values[count:].mean()) / _RATE_SPREAD)
        return np.concatenate([left.real, left.imag, deviation * tie])

    bounds = np.repeat([[-reach_hz, np.log(0.1)], [reach_hz, np.log(max(fastest_hz, 60))]], count, axis=1)
    values, deviation = np.repeat([0, np.log(USUAL_RATE_HZ)], count), 1.0
    for _ in range(3):
        fit = scipy.optimize.least_squares(misfit, values, bounds=bounds, args=(deviation,), max_nfev=15, xtol=1e-4)
        values, variance = fit.x, float(np.mean(fit.fun[:-count] ** 2))
        # What is left of a real spectrum is other lines and not noise, so only a few of its values are independent.
        deviation = np.sqrt(variance * len(rows) / count)
    rates_hz = np.exp(values[count:])
    spread = np.diag(np.linalg.pinv(fit.jac.T @ fit.jac, hermitian=True))[count:]
    return values[:count], rates_hz, np.minimum(variance * spread, 1) * rates_hz**2


def noise_variances(signals: Array) -> Array:
    """`[...]`, of a sample of `signals[time, ...]`: from the steps between the bins of a spectrum, most being empty."""
    steps = np.diff(np.fft.fft(signals.astype(complex), axis=0, norm="ortho"), 2, axis=0)
    return np.asarray(np.median(np.abs(steps) ** 2, axis=0) / (6 * np.log(2))) if len(steps) else 0.0 * signals[0].real
