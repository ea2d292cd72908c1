"""Echo-planar readouts: samples on the gradient's ramps, and the mismatch of the two directions."""

import numpy as np

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.fourier import to_image


def trapezoid_moments(times: Array, up: float, flat: float, down: float) -> Array:
    """The area under a trapezoid of unit height, up to each time."""
    rising, falling = np.clip(times, 0, up), np.clip(times - up - flat, 0, down)
    return np.asarray(rising**2 / (2 * up or 1) + np.clip(times - up, 0, flat) + falling - falling**2 / (2 * down or 1))


def regridding_matrix(places: Array, samples: int) -> Array:
    """`[uneven sample, even sample]`. `places` are in steps of a readout of `len(places)` even samples; fewer
    `samples` span the same k-space, and so a smaller field of view."""
    count = len(places)
    pixels = centred_range(count)
    pixels = pixels[np.abs(pixels) <= 0.48 * count / np.abs(np.diff(places)).max()]
    to_pixels = np.linalg.pinv(np.exp(-2j * np.pi * np.outer(pixels, places) / count), 1e-3)
    kept = (-samples / 2 <= pixels) & (pixels < samples / 2)
    even = np.exp(-2j * np.pi * np.outer(pixels[kept], centred_range(samples)) / samples)
    return np.asarray(to_pixels[:, kept] @ even * np.sqrt(count / samples), np.complex64)


def stretching_matrix(samples: int, pixels: int) -> Array:
    """`[sample, sample]`: the central `pixels` are read off a grid that starts as theirs and ends half a pixel late."""
    even = centred_range(samples)
    stretched = even + (even + pixels // 2) * 0.5 / max(pixels - 1, 1)
    to_pixels, back = (np.exp(2j * np.pi * np.outer(even, places) / samples) for places in (stretched, -even))
    return np.asarray(to_pixels @ back / samples, np.complex64)


def phase_lead(echo: Array, reference: Array, degree: int = 1) -> Array:
    """By how much, along x, an echo `[coil, sample]` leads another: a straight line, after Ahn and Cho (1987).

    A higher `degree` adds a polynomial, fitted to the phase that is left with the signal for its weight.
    """
    product = np.sum(to_image(echo, [1]) * to_image(reference, [1]).conj(), axis=0, dtype=complex)
    ramp = np.angle(np.vdot(product[:-1], product[1:])) * centred_range(len(product))
    line = ramp + np.angle(np.sum(product * np.exp(-1j * ramp)))
    if degree < 2 or not product.any():
        return np.asarray(line)
    powers, weights = np.vander(np.linspace(-1, 1, len(line)), degree + 1), np.sqrt(np.abs(product))
    left = np.angle(product * np.exp(-1j * line))
    return np.asarray(line + powers @ np.linalg.lstsq(powers * weights[:, None], left * weights)[0])


def phase_per_echo(first: Array, third: Array) -> float:
    """The off-resonance between two echoes `[coil, sample]` of one direction, in radians per echo spacing.

    An error in it shifts the image, so it is zero unless it stands clear of its own standard error.
    """
    first, third = first.astype(complex), third.astype(complex)
    overlap, power = np.vdot(first, third), np.linalg.norm(first) * np.linalg.norm(third)
    if not overlap:
        return 0.0
    error = np.sqrt(max((power / abs(overlap)) ** 2 - 1, 0) / (2 * first.size))
    return float(np.angle(overlap) / 2) if abs(np.angle(overlap)) > 3 * error else 0.0
