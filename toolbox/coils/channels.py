"""Noise prewhitening, PCA compression and combination of receiver channels."""

import numpy as np
from numpy.typing import DTypeLike

from mrdnode.toolbox import scratch
from mrdnode.toolbox.arrays import Array

_DEAD_CHANNEL_POWER = 1e-8  # of the strongest; far below any receiver's spread of gains, and above rounding


def covariance(data: Array) -> Array:
    """`Ψ[coil, coil]`, the mean of `x xᴴ` over the samples of `data[readout, coil, sample]`."""
    total = np.zeros((data.shape[1],) * 2, np.complex128)
    for start in range(0, len(data), 64):
        part = data[start : start + 64].astype(np.complex128)
        total += (part @ part.conj().swapaxes(1, 2)).sum(axis=0)
    return np.asarray(total / (data.shape[0] * data.shape[2]))


def whitening_matrix(noise_covariance: Array) -> Array:
    """`Ψ^-½`, the prewhitening that mixes the channels least. Channels without noise are dead, and dropped.

    Pruessmann et al., MRM 46:638 (2001); Kellman and McVeigh, MRM 54:1439 (2005).
    """
    powers, modes = np.linalg.eigh(noise_covariance)
    live = powers > _DEAD_CHANNEL_POWER * powers.max()
    return np.asarray((modes[:, live] / np.sqrt(powers[live])) @ modes[:, live].conj().T, np.complex64)


def compression_matrix(data: Array, coils: int) -> tuple[Array, float]:
    """PCA compression `[virtual coil, coil]` of `data[readout, coil, sample]`, and the share of energy that it keeps.

    The rows are the strongest eigenvectors of the covariance. Huang et al., Magn Reson Imaging 26:133 (2008).
    """
    powers, modes = np.linalg.eigh(covariance(data))
    kept = float(powers[-coils:].sum() / powers.sum()) if powers.any() else 1.0
    return np.asarray(modes[:, : -coils - 1 : -1].conj().T, np.complex64), kept


def root_sum_of_squares(images: Array, axis: int = 0) -> Array:
    """`√Σ|x|²` over the coils."""
    coils = np.moveaxis(images, axis, 0)
    squares = _sum_of_squares(coils, coils.real.dtype)
    if not 1e-30 < squares.max(initial=0) < 1e37:  # Single precision under- or overflowed.
        squares = _sum_of_squares(coils, np.float64)
    return np.asarray(np.sqrt(squares), coils.real.dtype).reshape(coils.shape[1:])


def _sum_of_squares(coils: Array, precision: DTypeLike) -> Array:
    squares = np.zeros(coils[0].size * (1 + np.iscomplexobj(coils)), precision)
    with np.errstate(over="ignore"):
        for piece in scratch.pieces(coils):
            parts = np.ascontiguousarray(coils[piece]).view(coils.real.dtype).reshape(-1, len(squares))
            squares += np.einsum("cp,cp->p", parts, parts, dtype=squares.dtype)
        return squares[::2] + squares[1::2] if np.iscomplexobj(coils) else squares


def divided(numerator: Array, denominator: Array) -> Array:
    """The quotient, and zero where the denominator is."""
    return np.asarray(numerator / np.where(denominator == 0, np.inf, denominator))


def noise_bandwidth(noise: Array) -> float:
    """The power of `noise[coil, sample]` over that in the middle of its band; 1 unless it is clearly filtered."""
    power = np.mean(np.abs(np.fft.fft(noise)) ** 2, axis=0)
    ratio = float(power.mean() / power[np.abs(np.fft.fftfreq(len(power))) <= 0.25].mean())
    return ratio if ratio < 1 - 4 / np.sqrt(noise.size) else 1.0


def triangular(whitening: Array) -> Array:
    """The same whitening as a lower triangle: the inverse of the covariance's Cholesky factor."""
    lower = np.linalg.qr(whitening[::-1, ::-1].astype(complex))[1][::-1, ::-1]
    return np.asarray(lower * np.exp(-1j * np.angle(np.diag(lower)))[:, None], np.complex64)
