"""Windows along one axis of k-space, with k = 0 at `N // 2`. `sampled` is the range of that axis that holds data.

Those that act on an image have a mean square of 1 over that range, so that they leave the noise as it is (Kellman and
McVeigh, MRM 54:1439, 2005). Signal at the centre of k-space gains by that.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Literal

import numpy as np

from mrdnode.toolbox.arrays import Array, resize_centred

Shape = Literal["gaussian", "hanning", "taperedhanning", "none"]


def outer(windows: Sequence[Array]) -> Array:
    """The window `[z, y, x]` that is the product of one along each axis."""
    return np.asarray(reduce(np.multiply.outer, windows), np.float32)


def ramp(width: int) -> Array:
    """Half a Hann window, rising."""
    return np.asarray(0.5 - 0.5 * np.cos(2 * np.pi * np.arange(1, width + 1) / (2 * width + 1)))


def hann(size: int) -> Array:
    return _symmetric(size, "hanning", 0, 0)


def symmetric_hann(size: int, sampled: range) -> Array:
    """Over the samples that have a partner on the other side of k = 0."""
    if len(sampled) == size:
        return hann(size)
    sides = [size // 2 - sampled.start] * (sampled.start > 0) + [sampled[-1] - size // 2] * (sampled.stop < size)
    return resize_centred(hann(2 * max(min(sides), 0) + 1), [size])


def apodisation(size: int, sampled: range, shape: Shape, sigma: float, width: float) -> Array:
    """Against Gibbs ringing. A Gaussian is `exp(-(sigma·t)²/2)` for t from -1 to 1; a taper takes `width` of it."""
    if shape == "none" or size == 1:
        return np.ones(size)
    inside = sampled.start > 0 and sampled.stop < size
    length = 2 * max(size // 2 - sampled.start, sampled[-1] - size // 2) + 1 if inside else size
    return _keeping_noise(resize_centred(_symmetric(length, shape, sigma, math.ceil(width * length)), [size]), sampled)


def taper(size: int, sampled: range, width: float) -> Array:
    """Zero outside `sampled`, with a ramp of `width` of the length where partial Fourier has cut it off."""
    if len(sampled) == size:
        return np.ones(size)
    if sampled.start == 0 or sampled.stop == size:
        return _keeping_noise(cut_off(size, sampled, int(width * size)), sampled)
    before, after = size // 2 - sampled.start, sampled[-1] - size // 2
    length = 2 * (max(before, after) + 1)
    inner = range(length - len(sampled), length) if after > before else range(len(sampled))
    return resize_centred(taper(length, inner, width), [size])


def cut_off(size: int, sampled: range, samples: int) -> Array:
    """One within `sampled`, falling over so many `samples` towards each end of it that is not an end of the axis."""
    window, rise = np.zeros(size), ramp(min(max(samples, 1), len(sampled)))
    window[sampled.start : sampled.stop] = 1
    if sampled.start > 0:
        window[sampled.start : sampled.start + len(rise)] = rise
    if sampled.stop < size:
        window[sampled.stop - len(rise) : sampled.stop] = rise[::-1]
    return window


def _symmetric(size: int, shape: Shape, sigma: float, taper_samples: int) -> Array:
    """An even axis has no partner for its first sample, which gets zero."""
    odd = size - 1 + size % 2
    if shape == "gaussian":
        window = np.exp(-((sigma * np.linspace(-1, 1, odd)) ** 2) / 2)
    elif shape == "hanning":
        window = np.hanning(odd + 2)[1:-1]
    else:
        window, rise = np.ones(odd), ramp(min(max(taper_samples, 1), odd))
        window[: len(rise)], window[odd - len(rise) :] = rise, rise[::-1]
    return np.pad(window, (size - odd, 0))


def _keeping_noise(window: Array, sampled: range) -> Array:
    return np.asarray(window / np.sqrt(np.mean(window[sampled.start : sampled.stop] ** 2)))
