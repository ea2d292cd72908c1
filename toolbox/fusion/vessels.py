"""The vessel mask of a static angiogram. Fusion works on its voxels alone."""

import numpy as np
import scipy.ndimage
import scipy.sparse

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.fusion.rays import Grid, Sparse

_LEAST_LEVEL = 0.1  # of the peak; below it lies the ringing of the brightest vessels
_TISSUE_SHARE = 0.15  # of the volume; vessels alone never fill so much
_RING_MM, _RING_VOXELS = 20, 5  # the least radius: the ring leaves an aorta, yet the scalp is nearly flat across it
_RING_PERCENTILE = 40  # under the median, since vessels cross the ring
_BRIGHTEST_TISSUE = 0.3  # of the peak; a ring that is brighter lies within a wide vessel


class Vessels:
    """The voxels above `threshold` times the peak, with their neighbours. By default, those above the tissue."""

    def __init__(self, volume: Array, grid: Grid, threshold: float | None) -> None:
        peak = float(volume.max())
        level = (_LEAST_LEVEL if threshold is None else threshold) * peak
        tissue = _tissue(volume)
        if threshold is None and tissue.size:
            middle = np.median(tissue)
            level = float(np.clip(middle + 5 * np.median(np.abs(tissue - middle)), level, 0.5 * peak))
        self.grid, self.mask = grid, scipy.ndimage.binary_dilation(volume > level)
        self.indices, self.values = np.argwhere(self.mask), volume[self.mask].astype(np.float32)
        self.cells = np.flatnonzero(self.mask)
        self.positions_mm = grid.positions_mm(self.indices)

    def volume(self, values: Array) -> Array:
        volume = np.zeros(self.mask.shape, np.float32)
        volume.ravel()[self.cells] = values
        return volume

    def brightness(self) -> Array:
        """The values, with about 1 in the large vessels."""
        return np.asarray(self.values / (np.percentile(self.values, 99) or self.values.max()), np.float32)

    def neighbours(self) -> tuple[Array, Array]:
        """Pairs of voxels that share a face."""
        pairs = []
        for axis, stride in enumerate(np.array(self.mask.strides) // self.mask.itemsize):
            found = np.minimum(np.searchsorted(self.cells, self.cells + stride), len(self.cells) - 1)
            touching = (self.cells[found] == self.cells + stride) & (self.indices[found, axis] > self.indices[:, axis])
            pairs.append([np.flatnonzero(touching), found[touching]])
        first, second = np.hstack(pairs)
        return first, second

    def local_mean(self) -> Sparse:
        """Averages each voxel with its neighbours, by their power, so that a vessel's rim follows its core."""
        powers = np.minimum(self.brightness(), 1) ** 2 + 1e-4
        shares = (self._adjacency() + scipy.sparse.identity(len(powers))).multiply(powers)
        return Sparse(shares.multiply(1 / shares.sum(axis=1)[:, None]), dtype=np.float32)

    def laplacian(self) -> Sparse:
        """L of `aᵀ L a = Σ bᵢⱼ (aᵢ − aⱼ)²`. Dim voxels often lie between two vessels, so their bonds b are weak."""
        strengths = np.minimum(self.brightness(), 1) ** 0.75
        bonds = self._adjacency().multiply(strengths).multiply(strengths[:, None])
        return Sparse(scipy.sparse.diags_array(bonds.sum(axis=1)) - bonds, dtype=np.float32)

    def _adjacency(self) -> Sparse:
        first, second = self.neighbours()
        pairs = Sparse((np.ones(len(first)), (first, second)), (len(self.values),) * 2)
        return Sparse(pairs + pairs.T)


def vessels_above_tissue(volume: Array, grid: Grid, threshold: float | None) -> Vessels:
    """The vessels less the tissue around them, which a subtracted series does not show.

    A voxel's tissue level is read off a ring around it, in the plane along which the volume changes least (by the
    structure tensor). That ring stays within a sheet such as the scalp, but leaves a tube.
    """
    bright = Vessels(volume, grid, threshold)
    if not _tissue(volume).size or min(volume.shape) < 2:
        return bright
    volume = volume / volume.max()
    radii = (max(_RING_MM, _RING_VOXELS * np.median(grid.voxel_mm)) / grid.voxel_mm[::-1]).astype(np.float32)
    slopes = np.gradient(scipy.ndimage.gaussian_filter(volume, radii / 7), *(1 / radii))
    tensor, window = np.zeros((len(bright.values), 3, 3), np.float32), 2 * (radii // 2).astype(int) + 1
    for row, column in zip(*np.tril_indices(3), strict=True):
        tensor[:, row, column] = scipy.ndimage.uniform_filter(slopes[row] * slopes[column], window)[bright.mask]
    axes, centres = np.linalg.eigh(tensor)[1] * radii[:, None], bright.indices[..., None].astype(np.float32)
    angles, levels = np.linspace(0, 2 * np.pi, 12, endpoint=False), np.zeros(len(centres))
    for sag in (-0.12, 0, 0.12):  # of the radius, as a curved sheet falls away from its tangent plane
        ring = np.array([np.cos(angles), np.sin(angles), np.full(len(angles), sag)], np.float32)
        places = (centres + axes @ ring).swapaxes(0, 1)
        around = scipy.ndimage.map_coordinates(volume, places, order=1, mode="nearest")
        levels = np.maximum(levels, np.percentile(around, _RING_PERCENTILE, axis=1))
    excess = np.maximum(volume[bright.mask] - np.minimum(levels, _BRIGHTEST_TISSUE), 0)
    return Vessels(bright.volume(excess), grid, _LEAST_LEVEL if threshold is None else threshold)


def _tissue(volume: Array) -> Array:
    """The values that are not air, unless the volume shows only vessels."""
    values = volume[volume > 0.03 * volume.max()]
    return np.asarray(values if values.size > _TISSUE_SHARE * volume.size else values[:0])
