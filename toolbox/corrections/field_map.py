"""The field in Hz from images at several echo times, and how to tell whether a map suits a scan."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.operators import FiniteDifferences

_SMOOTHING_PX = 1.0
_WIDTHS_PX = (1, 1.5, 2.2, 3.3, 5, 8, 12, 20)
_SQUARE_PX = 3  # Neighbouring pixels may share their noise.
_TISSUE = 0.15  # of the bright pixels' magnitude. Below it the phase is that of blur, ringing or noise.
_WRAP = 0.6  # of the range that the echoes tell apart. No true field steps by so much between two pixels.


class Measured(NamedTuple):
    field_hz: Array  # [z, y, x]
    unexplained: float  # the share of the echoes' amplitude that one frequency in each pixel misses
    wrapped: bool  # whether the field passes half the inverse of the closest echoes' spacing


def tissue_of(magnitudes: Array) -> Array:
    return np.asarray(magnitudes > _TISSUE * np.percentile(magnitudes, 99))


def measure_field(echoes: Array, times_s: Array) -> Measured:
    """From `echoes[echo, coil, z, y, x]`, whose phase turns as `exp(+2πi f t)`. The times rise.

    The closest pair gives a first map, and each longer gap from the first echo refines it.
    """
    closest, tissue = int(np.diff(times_s).argmin()), tissue_of(root_sum_of_squares(echoes[0]))
    shortest_s, gaps_s = times_s[closest + 1] - times_s[closest], times_s[1:] - times_s[0]
    field_hz = np.angle(_smoothed(np.sum(echoes[closest + 1] * echoes[closest].conj(), axis=0))) / (
        2 * np.pi * shortest_s
    )
    wrapped = _has_steps(field_hz * shortest_s, tissue)
    products = np.sum(echoes[1:] * echoes[0].conj(), axis=1)

    def left_by(field_hz: Array, echo: int) -> Array:
        return np.asarray(_smoothed(products[echo] * np.exp(-2j * np.pi * field_hz * gaps_s[echo])))

    for echo, gap_s in enumerate(gaps_s):
        field_hz = field_hz + np.angle(left_by(field_hz, echo)) / (2 * np.pi * gap_s)
    # Decay changes an echo's size, so only its phase is held against it.
    left = np.stack([left_by(field_hz, echo)[tissue] for echo in range(len(gaps_s))])
    unexplained = np.sqrt(np.sum(np.abs(left) * np.angle(left) ** 2) / (np.abs(left).sum() or 1))
    turns = np.angle(products[-1] * np.exp(-2j * np.pi * field_hz * gaps_s[-1])) / (2 * np.pi)
    field_hz = _denoised(field_hz + turns / gaps_s[-1], np.abs(products[-1]) * tissue)
    return Measured(extended(field_hz, tissue), float(unexplained), wrapped)


def _has_steps(cycles: Array, tissue: Array) -> bool:
    within = np.where(tissue, cycles, np.nan)
    return any((np.abs(np.diff(within, axis=axis)) > _WRAP).any() for axis in range(3))


def _denoised(field_hz: Array, weights: Array) -> Array:
    """Smoothed as widely as best predicts the black squares of a chessboard from the white ones.

    Noise in a map would displace the pixels of EPI at random.
    """

    def smooth(weights: Array, width_px: float) -> Array:
        total = np.maximum(_smoothed(weights, width_px), 1e-30)
        first = _smoothed(weights * field_hz, width_px) / total
        # Smoothing what the first pass missed takes back most of its flattening of peaks and slopes.
        return np.asarray(first + _smoothed(weights * (field_hz - first), width_px) / total)

    black = (np.indices(field_hz.shape) // _SQUARE_PX).sum(axis=0) % 2 == 0
    misses = [np.sum((weights * (smooth(weights * ~black, width) - field_hz) ** 2)[black]) for width in _WIDTHS_PX]
    return smooth(weights, _WIDTHS_PX[int(np.argmin(misses))])


def extended(field_hz: Array, known: Array) -> Array:
    """Pixels that are not `known` get a smooth continuation of the others, since signal is displaced into them."""
    if known.all() or not known.any():
        return np.where(known, field_hz, 0).astype(np.float32)
    nearest = scipy.ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.where(known, field_hz, _smoothed(field_hz[tuple(nearest)], 2 * _SMOOTHING_PX)).astype(np.float32)


def _smoothed(image: Array, deviation_px: float = _SMOOTHING_PX) -> Array:
    return np.asarray(scipy.ndimage.gaussian_filter(image, deviation_px, mode="nearest"))


def blur(magnitudes: Array) -> float:
    """The number of pixels that the image's edges are spread over. Blur and ringing raise it; a shift does not."""
    edges = np.linalg.norm(FiniteDifferences(magnitudes.shape)(magnitudes), axis=0).astype(float)
    return float(edges.sum() ** 2 / (np.sum(edges**2) or 1))


def unlikeness(magnitudes: Array, anatomy: Array) -> float:
    """The sine of the angle between two images: 0 if they differ only in scale."""
    first, second = magnitudes.ravel().astype(float), anatomy.ravel().astype(float)
    return float(np.sqrt(max(1 - (first @ second) ** 2 / ((first @ first) * (second @ second) or 1), 0)))
