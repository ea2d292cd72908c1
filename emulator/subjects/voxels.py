"""Subjects made of voxels, each of one layer."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.subjects.base import Sites

_FLAT_HALF_DEPTH_MM = 60.0  # A single slice goes on unchanged through its plane, this far.


class Voxels(NamedTuple):
    layers: Array  # [i, j, k], whole numbers
    densities: Array  # [i, j, k], 0 where there is nothing

    def sites(self, cells: Array, indices: Array) -> Sites:
        """By linear interpolation at `indices[cell, (i, j, k)]`. Along an axis of one voxel the index is ignored."""
        indices = np.asarray(indices * (np.array(self.layers.shape) > 1), np.float32)
        rows, layers, fractions = _interpolated(self.layers, self.densities, indices)
        return Sites(cells[rows], layers, fractions)


@numba.njit(cache=True, nogil=True)
def _interpolated(layers: Array, densities: Array, indices: Array) -> tuple[Array, Array, Array]:
    """For each layer among the eight voxels around a point: the point's row, the layer and its share."""
    rows, found = np.empty((2, 8 * len(indices)), np.int32)
    shares, count = np.empty(8 * len(indices), np.float32), 0
    for row in range(len(indices)):
        first, (i, j, k) = count, indices[row]
        for a in range(max(math.floor(i), 0), min(math.ceil(i) + 1, layers.shape[0])):
            for b in range(max(math.floor(j), 0), min(math.ceil(j) + 1, layers.shape[1])):
                for c in range(max(math.floor(k), 0), min(math.ceil(k) + 1, layers.shape[2])):
                    if not densities[a, b, c]:
                        continue
                    slot = first
                    while slot < count and found[slot] != layers[a, b, c]:
                        slot += 1
                    if slot == count:
                        rows[slot], found[slot], shares[slot], count = row, layers[a, b, c], 0, count + 1
                    shares[slot] += densities[a, b, c] * (1 - abs(i - a)) * (1 - abs(j - b)) * (1 - abs(k - c))
    return rows[:count], found[:count].copy(), shares[:count].copy()


class Grid(NamedTuple):
    """Where the voxels of a file lie. Its middle one goes to the isocentre."""

    shape: tuple[int, ...]
    to_patient: Array  # from steps along (i, j, k) to mm

    def indices(self, positions_mm: Array) -> Array:
        flat = self.shape[2] == 1
        return np.asarray(positions_mm @ np.linalg.inv(self.to_patient).T * [1, 1, not flat] + self.middle)

    @property
    def middle(self) -> Array:
        return np.array([size // 2 for size in self.shape])

    @property
    def half_size_mm(self) -> Array:
        half_sizes = np.array(self.shape) / 2 + 1
        if self.shape[2] == 1:
            half_sizes[2] = _FLAT_HALF_DEPTH_MM / np.linalg.norm(self.to_patient[:, 2])
        return np.asarray(np.abs(self.to_patient) @ half_sizes)

    @property
    def detail_mm(self) -> float:
        return float(np.linalg.norm(self.to_patient, axis=0).min())


def read_nifti(file: Path) -> tuple[Array, Grid]:
    """Frames `[time, i, j, k]`."""
    import nibabel

    image: Any = nibabel.load(file)
    array = np.asanyarray(image.dataobj)
    frames = np.moveaxis(array.reshape(*(*array.shape, 1)[:3], -1), 3, 0)
    return frames, Grid(frames.shape[1:], np.diag([-1, -1, 1]) @ image.affine[:3, :3])  # NIfTI is RAS; we are LPS.
