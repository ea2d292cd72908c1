"""The vessel mask of a static angiogram. Fusion works on its voxels alone."""

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.fusion.rays import Grid

_LEAST_LEVEL = 0.1  # of the peak; below it lies the ringing of the brightest vessels
_TISSUE_SHARE = 0.15  # of the volume; vessels alone never fill so much


class Vessels:
    """The voxels above `threshold` times the peak, with their neighbours. By default, those above the tissue."""

    def __init__(self, volume: Array, grid: Grid, threshold: float | None) -> None:
        peak = float(volume.max())
        level = (_LEAST_LEVEL if threshold is None else threshold) * peak
        tissue = volume[volume > 0.03 * peak]
        if threshold is None and tissue.size > _TISSUE_SHARE * volume.size:
            middle = np.median(tissue)
            level = float(np.clip(middle + 5 * np.median(np.abs(tissue - middle)), level, 0.5 * peak))
        self.mask = scipy.ndimage.binary_dilation(volume > level)
        self.indices, self.values = np.argwhere(self.mask), volume[self.mask].astype(np.float32)
        self.cells = np.flatnonzero(self.mask)
        self.positions_mm = grid.positions_mm(self.indices)

    def volume(self, values: Array) -> Array:
        volume = np.zeros(self.mask.shape, np.float32)
        volume.ravel()[self.cells] = values
        return volume

    def neighbours(self) -> tuple[Array, Array]:
        """Pairs of voxels that share a face."""
        pairs = []
        for axis, stride in enumerate(np.array(self.mask.strides) // self.mask.itemsize):
            found = np.minimum(np.searchsorted(self.cells, self.cells + stride), len(self.cells) - 1)
            touching = (self.cells[found] == self.cells + stride) & (self.indices[found, axis] > self.indices[:, axis])
            pairs.append([np.flatnonzero(touching), found[touching]])
        first, second = np.hstack(pairs)
        return first, second
