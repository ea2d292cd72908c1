"""Soft thresholding of undecimated Haar wavelets, each coefficient at a threshold of its own.

The finest bands are differences between neighbours, so this is total variation on several scales, and free of the
blocks that a decimated transform leaves (Kamilov et al., IEEE SPL 19:187, 2012). A threshold is the noise's variance
over the coefficient's scale (Chang et al., IEEE TIP 9:1532, 2000), which is taken from its neighbourhood. Real and
imaginary parts have their own, so where the phase is smooth and has gone into the maps, half the noise stays out.
"""

from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.threads import kernel

_LEVELS = 2  # A third lowers the error by a hundredth.
_THRESHOLD = 0.8  # of that quotient. Half or twice this changes a real scan's error by about a tenth.
_LEAST_SCALE = 4.0  # times the noise. With less, faint texture turns into flat patches.


class WaveletShrinkage:
    """For complex images `[..., z, y, x]`."""

    def __init__(self) -> None:
        self._thresholds: list[Array] = []

    def adapt(self, image: Array, noise: float, strength: float = 1) -> None:
        """Set the thresholds from an estimate of the image. `noise` is the deviation of a complex sample."""
        axes, self._thresholds = self._axes(image), []
        coarse = _parts(image)
        for level in range(_LEVELS):
            bands = _split(coarse, axes, 2**level)
            coarse, band_noise = bands[0], np.float32(noise / 2 ** ((level + 1) * len(axes) / 2))
            powers = _smoothed(bands**2, axes, 2**level)
            thresholds = strength * _THRESHOLD * band_noise**2 / np.sqrt(powers + (_LEAST_SCALE * band_noise) ** 2)
            thresholds[0] *= level == _LEVELS - 1  # The coarse band is left to the next level.
            self._thresholds.append(thresholds)

    def __call__(self, image: Array, step: float) -> Array:
        return _complex(self._shrunk(_parts(image), self._axes(image), np.float32(step), 0))

    def _shrunk(self, parts: Array, axes: Sequence[int], step: np.float32, level: int) -> Array:
        bands = _split(parts, axes, 2**level)
        _soften(bands.reshape(-1), self._thresholds[level].reshape(-1), step)
        if level + 1 < _LEVELS:
            bands[0] = self._shrunk(bands[0], axes, step, level + 1)
        return _merged(bands, axes, 2**level)

    def _axes(self, image: Array) -> list[int]:
        """Counted from the end of the array of parts."""
        return [axis - 1 for axis in (-3, -2, -1) if image.shape[axis] > 1]


def _parts(image: Array) -> Array:
    return np.ascontiguousarray(image, np.complex64)[..., None].view(np.float32)


def _complex(parts: Array) -> Array:
    return parts.view(np.complex64)[..., 0]


def _lines(array: Array, axis: int) -> Array:
    """`[before, along the axis, after]`"""
    return array.reshape(int(np.prod(array.shape[:axis])), array.shape[axis], -1)


def _split(parts: Array, axes: Sequence[int], apart: int) -> Array:
    """`[band, ...]`: half the sums and differences of pixels `apart`, along each axis in turn. Band 0 has only sums."""
    bands = parts[None]
    for axis in axes:
        doubled = np.empty((2, *bands.shape), np.float32)
        _sums_and_differences(_lines(bands, axis), apart, _lines(doubled[0], axis), _lines(doubled[1], axis))
        bands = doubled.reshape(-1, *parts.shape)
    return bands


def _merged(bands: Array, axes: Sequence[int], apart: int) -> Array:
    """The adjoint of `_split`, and its inverse."""
    for axis in reversed(axes):
        sums, differences = np.split(bands, 2)
        bands = np.empty_like(sums)
        _undone(_lines(sums, axis), _lines(differences, axis), apart, _lines(bands, axis))
    return np.asarray(bands[0])


def _smoothed(powers: Array, axes: Sequence[int], apart: int) -> Array:
    for axis in axes:
        powers = powers / 2 + (np.roll(powers, apart, axis) + np.roll(powers, -apart, axis)) / 4
    return powers


@kernel
def _sums_and_differences(lines: Array, apart: int, sums: Array, differences: Array) -> None:
    size, shift = lines[0].size, apart % lines.shape[1] * lines.shape[2]
    for row in range(len(lines)):
        values, plus, minus = lines[row].ravel(), sums[row].ravel(), differences[row].ravel()
        for first, others in ((0, values[shift:]), (size - shift, values[:shift])):
            own, plus_part, minus_part = values[first:], plus[first:], minus[first:]
            for at in range(len(others)):
                plus_part[at] = np.float32(0.5) * (own[at] + others[at])
                minus_part[at] = np.float32(0.5) * (own[at] - others[at])


@kernel
def _undone(sums: Array, differences: Array, apart: int, lines: Array) -> None:
    size, shift = lines[0].size, apart % lines.shape[1] * lines.shape[2]
    for row in range(len(lines)):
        values, plus, minus = lines[row].ravel(), sums[row].ravel(), differences[row].ravel()
        for first, other, count in ((shift, 0, size - shift), (0, size - shift, shift)):
            target, own_plus, own_minus = values[first:], plus[first:], minus[first:]
            other_plus, other_minus = plus[other:], minus[other:]
            for at in range(count):
                target[at] = np.float32(0.5) * (own_plus[at] + own_minus[at] + other_plus[at] - other_minus[at])


@kernel
def _soften(values: Array, thresholds: Array, step: np.float32) -> None:
    for at in range(len(values)):
        limit = step * thresholds[at]
        values[at] -= min(max(values[at], -limit), limit)
