"""Fitting resonances to signals `[time, z, y, x]`. Times need not be evenly spaced."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array

USUAL_RATE_HZ = 10.0  # A line 3 Hz wide: a well shimmed metabolite, and where fits start.

_VALUES_AT_ONCE = 2**22  # 32 MB
_WIDE_PX, _NARROW_PX = 2.5, 0.6  # Enough voxels to tell peaks apart in noise, and few enough to follow the field.
_SHIFTS = 41  # The fewest that are tried; a parabola finds the best between them.


def _parts(signals: Array) -> Iterator[tuple[slice, Array]]:
    flat = signals.reshape(len(signals), -1)
    step = max(_VALUES_AT_ONCE // len(flat), 1)
    return ((slice(start, start + step), flat[:, start : start + step]) for start in range(0, flat.shape[1], step))


def applied(matrix: Array, signals: Array) -> Array:
    """`matrix @ signals` along time."""
    return np.tensordot(matrix.astype(np.complex64), signals, 1)


def lines(times_s: Array, frequencies_hz: Array | Sequence[float], rates_hz: Array | float = 0) -> Array:
    """`[time, line]`"""
    return np.asarray(np.exp(np.outer(times_s, 2j * np.pi * np.asarray(frequencies_hz) - rates_hz)))


def spectrum(signals: Array, times_s: Array, frequencies_hz: Array, window: Array) -> Array:
    """`[frequency, ...]`: Σ_t window(t) · signal(t) · exp(-2πi f t), at evenly spaced frequencies."""
    count, step_s = len(frequencies_hz), times_s[1] - times_s[0]
    cycles = (frequencies_hz[-1] - frequencies_hz[0]) / max(count - 1, 1) * step_s  # from one to the next, in a step
    points = round(1 / cycles) if cycles > 0 else 0
    even = np.allclose(np.diff(times_s), step_s, rtol=1e-6, atol=0) and abs(points * cycles - 1) < 1e-6
    if not even or not len(times_s) <= points <= 8 * count:
        return applied(lines(times_s, frequencies_hz).conj().T * window, signals)
    before = (lines(times_s - times_s[0], -frequencies_hz[:1])[:, 0] * window).astype(np.complex64)
    after = lines(times_s[:1], -frequencies_hz)[0].astype(np.complex64)
    return np.asarray((np.fft.fft(signals.T * before, points)[..., :count] * after).T, np.complex64)


def band(times_s: Array, low_hz: float, high_hz: float) -> Array:
    """Orthonormal columns that span the lines within a band, from narrow to broad."""
    since_s = times_s - times_s.min()
    frequencies_hz = np.linspace(low_hz, high_hz, min(round(3 * (high_hz - low_hz) * np.ptp(times_s)) + 3, 90))
    rates_hz = max(4.0, 1 / np.ptp(times_s)) * np.array([1, 3, 9])
    columns = np.hstack([lines(since_s, frequencies_hz, rate) for rate in rates_hz])
    powers, mixtures = np.linalg.eigh(columns.conj().T @ columns)
    kept = powers > 1e-6 * powers[-1]  # Lines in the band are then matched to a thousandth.
    return np.asarray(columns @ (mixtures[:, kept] / np.sqrt(powers[kept])))


def without(signals: Array, unwanted: Array, spared: Array) -> Array:
    """Less what the columns of `unwanted` explain, in a fit beside those of `spared`."""
    weights = np.linalg.pinv(np.hstack([unwanted, spared / np.linalg.norm(spared, axis=0)]), 1e-6)[: unwanted.shape[1]]
    result = applied(-unwanted, applied(weights, signals))
    result += signals
    return result


def explained(signals: Array, times_s: Array, basis: Array, shifts_hz: Array) -> Array:
    """`[shift, z, y, x]`: the power that the columns of `basis` explain, when all are shifted."""
    orthonormal = np.linalg.qr(basis)[0]
    scale = np.abs(signals[0]).max() or 1
    matrix = (lines(times_s, shifts_hz).T[:, None] * orthonormal.T).conj().reshape(-1, len(times_s)) / scale
    power = np.empty((len(shifts_hz), signals[0].size), np.float32)
    for where, part in _parts(signals):
        power[:, where] = np.sum(np.abs(applied(matrix, part).reshape(len(shifts_hz), -1, part.shape[1])) ** 2, axis=1)
    return power.reshape(-1, *signals.shape[1:])


def peak_at(values: Array, places: Array) -> Array:
    """Where `values[place, ...]` is largest, between the evenly spaced `places`, by a parabola."""
    best = np.clip(values.argmax(axis=0), 1, len(values) - 2)[None]
    before, at, after = (np.take_along_axis(values, best + step, 0)[0].astype(float) for step in (-1, 0, 1))
    curvature = 2 * at - before - after
    offsets = np.clip((after - before) / (2 * np.where(curvature > 0, curvature, np.inf)), -1, 1)
    return np.asarray(places[best[0]] + offsets * (places[1] - places[0]))


def smoothed(volumes: Array, sigma_px: float) -> Array:
    return np.asarray(
        scipy.ndimage.gaussian_filter(volumes, [0, *(sigma_px * (size > 4) for size in volumes.shape[1:])])
    )


def field_map(signals: Array, times_s: Array, basis: Array, reach_hz: float, near_hz: float) -> Array:
    """`[z, y, x]`: the shift within `reach_hz` at which the columns of `basis[time, line]` explain the most power.

    A wide neighbourhood settles which line is which, and a narrow one moves each pixel by up to `near_hz`.
    """
    count = int(np.clip(16 * reach_hz * np.ptp(times_s), _SHIFTS, 401)) | 1
    shifts_hz = np.linspace(-reach_hz, reach_hz, count)
    power = explained(signals, times_s, basis, shifts_hz)
    # Of fits that are equally good, the smaller shift is the likelier.
    roughly_hz = peak_at(
        smoothed(power, _WIDE_PX) * (1 - 1e-3 * (shifts_hz / reach_hz) ** 2)[:, None, None, None], shifts_hz
    )
    power = smoothed(power, _NARROW_PX)
    allowed = np.abs(shifts_hz[:, None, None, None] - roughly_hz) <= max(near_hz, 2.5 * (shifts_hz[1] - shifts_hz[0]))
    return peak_at(np.where(allowed, power, power.min(axis=0)), shifts_hz)


def demodulated(signals: Array, times_s: Array, shifts_hz: Array, phases: Array | float = 0) -> Array:
    result = np.empty_like(signals)
    for index, time_s in enumerate(times_s):
        result[index] = signals[index] * np.exp(-1j * (2 * np.pi * time_s * shifts_hz + phases))
    return result


def efficiencies(basis: Array) -> Array:
    """Per column: the noise variance of a fit to it alone over that of the joint fit."""
    unit = basis / np.linalg.norm(basis, axis=0)
    return np.asarray(1 / np.diag(np.linalg.inv(unit.conj().T @ unit + 1e-12 * np.eye(unit.shape[1]))).real)


def in_phase(amplitudes: Array) -> tuple[Array, Array]:
    """The in-phase sizes of `amplitudes[line, z, y, x]`, which hold half the noise; and the phase of each pixel."""
    strongest = amplitudes[np.abs(amplitudes).reshape(len(amplitudes), -1).sum(axis=1).argmax()]
    own = np.sum(amplitudes.astype(complex) * strongest.conj(), axis=(1, 2, 3), keepdims=True)
    turned = amplitudes * np.exp(-1j * np.angle(own))
    phases = np.angle(smoothed(turned.sum(axis=0, keepdims=True), 1)[0])
    return np.abs((turned * np.exp(-1j * phases)).real).astype(np.float32), phases
