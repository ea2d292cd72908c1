"""Restores the side of k-space that was left out, by projection onto convex sets."""

from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox import scratch
from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.cartesian import filters
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.fourier import to_image, to_kspace
from mrdnode.toolbox.threads import for_each

_AXES = (-3, -2, -1)
_LEAST_ASYMMETRY = 0.85  # the short side over the long; 7/8 partial Fourier has 0.75, and more even scans gain nothing
_LEAST_SYMMETRIC_SAMPLES = 2  # on the short side; fewer cannot show how the phase varies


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
    """`kspace[coil, z, y, x]` with the side that `sampled[z, y, x]` lacks filled in (POCS).

    Each pass makes the image `Re(x e^-iφ) e^iφ`, with the phase `φ` of the symmetric centre of k-space, and then puts
    the measured samples back. Haacke, Lindskog and Lin, J Magn Reson 92:126 (1991).
    """
    window, extent = np.ones((1, 1, 1), np.float32), np.ones((1, 1, 1), bool)
    for axis, reach in enumerate(reaches(sampled)):
        offsets = np.expand_dims(centred_range(sampled.shape[axis]), tuple({0, 1, 2} - {axis}))
        extent = extent & (np.abs(offsets) <= max(reach))
        if _is_short(reach):
            window = window * np.cos(np.pi / 2 * np.clip(offsets / (min(reach) + 1), -1, 1), dtype=np.float32) ** 2
    missing = extent & ~sampled
    restored = scratch.copy(kspace)

    def restore(coil: Array) -> None:
        smooth = to_image(coil * window, _AXES)
        phase = divided(smooth, np.abs(smooth))
        for _ in range(iterations):
            estimate = to_kspace((to_image(coil, _AXES) * phase.conj()).real * phase, _AXES)
            np.copyto(coil, estimate, where=missing)
        scratch.release()

    for_each(restore, restored)
    return restored


def magnitude_pocs(
    kspace: Array, box: Sequence[range], iterations: int, tolerance: float, blend: Sequence[int]
) -> Array:
    """POCS that keeps the image's magnitude, for `kspace[coil, z, y, x]` that was sampled within `box`.

    It stops once a round changes the image by less than `tolerance`. Measured and estimated samples are then blended
    over so many samples along (z, y, x), so that no step between them rings.
    """
    shape, within = kspace.shape[1:], tuple(slice(each.start, each.stop) for each in box)
    smooth = to_image(kspace * filters.outer(list(map(filters.symmetric_hann, shape, box))), _AXES)
    phase, image, estimate, restored = divided(smooth, np.abs(smooth)), to_image(kspace, _AXES), kspace, kspace
    for _ in range(iterations):
        estimate = to_kspace(np.abs(image) * phase, _AXES)
        restored = estimate.copy()
        restored[:, *within] = kspace[:, *within]
        image, before = to_image(restored, _AXES), image
        if np.linalg.norm(image - before) < tolerance * np.linalg.norm(before):
            break
    if not any(blend):
        return restored
    measured = filters.outer(
        [
            filters.cut_off(size, held, min(samples, size // 2 - held.start, held[-1] - size // 2))
            for size, held, samples in zip(shape, box, blend, strict=True)
        ]
    )
    return np.asarray(kspace * measured + estimate * (1 - measured))
