"""Phase-encoded spectroscopic imaging (CSI): an FID at each point of k-space. Brown et al., PNAS 79:3523 (1982)."""

import math
from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array, resize_centred
from mrdnode.toolbox.coils.sensitivities import combine, strongest_mode, walsh
from mrdnode.toolbox.fourier import to_image, to_kspace

_COMPONENTS_FOR_MAPS = 4  # Water, fat and the metabolites between them fill every voxel that has signal.
_MAP_WIDTH_PX = 3  # Voxels are large, so a coil's phase changes much from one to the next.
_TIMES_AT_ONCE = 64


def _early(fids: Array) -> Array:
    """The part with most of the signal."""
    return fids[..., : max(fids.shape[-1] // 8, 8)]


def combined_fid(fids: Array) -> Array:
    """`[time]` from one voxel's `[coil, time]`."""
    return np.asarray(strongest_mode(_early(fids)).conj() @ fids, np.complex64)


def voxel_signals(fids: Array, places: Array, extent: Sequence[int], shape: Sequence[int], mirrored: bool) -> Array:
    """`[time, z, y, x]` = Σ_coil map* · Σ_k fid · exp(+2πi k·r) / √points, or with the other sign if `mirrored`.

    `fids[point, coil, time]` lie at `places[point, (z, y, x)]`, in steps from k = 0. They are filled with zeros or cut
    to the matrix `extent`, and `shape` is cut from the middle of its image. The sensitivity maps are Walsh's.
    """
    indices = places + np.array(extent) // 2
    inside = ((indices >= 0) & (indices < extent)).all(axis=1)
    scale = math.sqrt(math.prod(extent) / math.prod(np.ptp(places, axis=0) + 1))

    def coil_images(samples: Array) -> Array:
        kspace = np.zeros((*samples.shape[1:], *extent), np.complex64)
        kspace[..., *indices[inside].T] = np.moveaxis(samples[inside], 0, -1) * scale
        return resize_centred((to_kspace if mirrored else to_image)(kspace, (2, 3, 4)), shape)

    early = _early(fids).reshape(len(fids) * fids.shape[1], -1)
    early = early / (np.abs(early).max() or 1)
    components = early @ np.linalg.eigh(early.conj().T @ early)[1][:, : -_COMPONENTS_FOR_MAPS - 1 : -1]
    first, *further = coil_images(components.reshape(*fids.shape[:2], -1)).swapaxes(0, 1)
    maps = walsh(first, _MAP_WIDTH_PX, *further)
    starts = range(0, fids.shape[2], _TIMES_AT_ONCE)
    return np.concatenate([combine(coil_images(fids[..., at : at + _TIMES_AT_ONCE]), maps[:, None]) for at in starts])


def missing_share(places: Array, matrix: Sequence[int]) -> float:
    """Of the points that even an elliptical coverage of `matrix` would have."""
    half = np.maximum((np.array(matrix) - 1) // 2, 1)
    grid = np.indices(matrix).reshape(3, -1).T - np.array(matrix) // 2
    needed = set(map(tuple, grid[np.linalg.norm(grid / half, axis=1) < 0.9].tolist()))
    return len(needed - set(map(tuple, places.tolist()))) / len(needed)
