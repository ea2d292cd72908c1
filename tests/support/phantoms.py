"""Ellipses and ellipsoids, whose k-space is known in closed form. Lengths are in pixels, k in cycles per pixel."""

import numpy as np
import scipy.special

# Centre and radii along (x, y, z) as fractions of the field of view, and brightness.
ASYMMETRIC = [
    ((0, 0, 0), (0.38, 0.42, 0.4), 1.0),
    ((-0.15, 0.12, 0.1), (0.1, 0.14, 0.15), 0.8),
    ((0.17, -0.05, -0.1), (0.07, 0.2, 0.2), -0.6),
    ((0.02, -0.28, 0), (0.05, 0.04, 0.1), 1.0),
]


def kspace(k, shape, parts=ASYMMETRIC):
    """At `k[..., (kx, ky[, kz])]`, on the scale of a unitary transform. `shape` is `([z,] y, x)`."""
    size, total = np.array(shape[::-1]), np.zeros(k.shape[:-1])
    for centre, radii, level in parts:
        radii_px = size * radii[: len(size)]
        q = np.maximum(np.sqrt(k**2 @ radii_px**2), 1e-4)
        ball = (
            scipy.special.j1(2 * np.pi * q) / q
            if len(size) == 2
            else (np.sinc(2 * q) - np.cos(2 * np.pi * q)) / (np.pi * q**2)
        )
        total = total + level * radii_px.prod() * ball * np.exp(-2j * np.pi * (k @ (size * centre[: len(size)])))
    return total / np.sqrt(size.prod())


def coil_kspace(k, shape, coils, parts=ASYMMETRIC):
    """`[..., coil, sample]` for `k[..., sample, axis]`. Each sensitivity is a sum of plane waves, which shift k."""
    if coils == 1:
        return kspace(k, shape, parts)[..., None, :]
    steps = np.array([(x, y, 0) for x in (-1, 0, 1) for y in (-1, 0, 1)])[:, : len(shape)]
    waves = kspace(k[..., None, :, :] - (0.6 * steps / shape[::-1])[:, None], shape, parts)
    angles = 2 * np.pi * np.arange(coils) / coils + 0.3
    peaks = 0.45 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    weights = 0.5 ** np.abs(steps).sum(axis=1) * np.exp(-2j * np.pi * 0.6 * peaks @ steps[:, :2].T)
    return np.exp(1j * angles)[:, None] * weights / 4 @ waves


def cartesian_k(shape):
    """`[[z,] y, x, axis]`"""
    axes = [(np.arange(size) - size // 2) / size for size in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij")[::-1], axis=-1)


def picture(shape, coils=1, parts=ASYMMETRIC, round_kspace=False):
    """The root sum of squares of a fully sampled scan."""
    k = cartesian_k(shape)
    data = np.moveaxis(coil_kspace(k, shape, coils, parts), -2, 0)
    if round_kspace:
        data = data * (np.linalg.norm(k, axis=-1) <= 0.5)
    axes = tuple(range(1, data.ndim))
    return np.linalg.norm(
        np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(data, axes), axes=axes, norm="ortho"), axes), axis=0
    )


def spokes(angles, samples):
    """`[view, sample, 2]`"""
    radii = (np.arange(samples) - samples // 2) / samples
    return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)[..., None, :]


def spokes_3d(numbers, samples):
    """`[view, sample, 3]`, by the two golden means."""
    z, azimuth = numbers * 0.465571232 % 1, 2 * np.pi * (numbers * 0.682327804 % 1)
    directions = np.stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z], axis=-1)
    return ((np.arange(samples) - samples // 2) / samples)[:, None] * directions[..., None, :]


def spiral(interleaves, size, samples=1500):
    radii = 0.5 * np.sqrt(np.linspace(0, 1, samples))
    angles = 2 * np.pi * (radii * size * 1.3 / interleaves + np.arange(interleaves)[:, None] / interleaves)
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)


def direct_sum(k, shape):
    """The matrix `[sample, pixel]` of the Fourier sum."""
    return np.exp(
        -2j * np.pi * k.reshape(-1, len(shape)) @ (cartesian_k(shape) * shape[::-1]).reshape(-1, len(shape)).T
    )


def complex_noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def error(found, expected):
    """Relative, with no scale factor allowed."""
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(expected)


def scaled_error(found, expected):
    found = np.ravel(found).astype(np.result_type(found, float))
    return error(found * np.vdot(found, np.ravel(expected)) / np.vdot(found, found), expected)


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]
