"""Restores the side of k-space that was left out, by projection onto convex sets."""

import numpy as np

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.fourier import to_image, to_kspace

_AXES = (-3, -2, -1)
_LEAST_ASYMMETRY = 0.85
_LEAST_SYMMETRIC_SAMPLES = 2


def reaches(sampled: Array) -> list[tuple[int, int]]:
    """How far `sampled[z, y, x]` goes before and after the centre of each axis."""
    offsets = [
        centred_range(size)[sampled.any(axis=tuple({0, 1, 2} - {axis}))] for axis, size in enumerate(sampled.shape)
    ]
    return [(int(-axis[0]), int(axis[-1])) for axis in offsets]


def is_partial(sampled: Array) -> bool:
    """Whether one side is clearly short, yet passes the centre far enough to give the phase."""
    return any(_is_short(reach) for reach in reaches(sampled))


def _is_short(reach: tuple[int, int]) -> bool:
    return _LEAST_SYMMETRIC_SAMPLES <= min(reach) < _LEAST_ASYMMETRY * max(reach) - 1


def pocs(kspace: Array, sampled: Array, iterations: int) -> Array:
    """Alternate between the phase of the symmetric centre and the samples of `kspace[coil, z, y, x]`."""
    window, extent = np.ones((1, 1, 1), np.float32), np.ones((1, 1, 1), bool)
    for axis, reach in enumerate(reaches(sampled)):
        offsets = np.expand_dims(centred_range(sampled.shape[axis]), tuple({0, 1, 2} - {axis}))
        extent = extent & (np.abs(offsets) <= max(reach))
        if _is_short(reach):
            window = window * np.cos(np.pi / 2 * np.clip(offsets / (min(reach) + 1), -1, 1), dtype=np.float32) ** 2
    missing = extent & ~sampled
    restored = kspace.copy()
    for coil in restored:
        smooth = to_image(coil * window, _AXES)
        phase = divided(smooth, np.abs(smooth))
        for _ in range(iterations):
            estimate = to_kspace((to_image(coil, _AXES) * phase.conj()).real * phase, _AXES)
            np.copyto(coil, estimate, where=missing)
    return restored
