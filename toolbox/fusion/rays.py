"""Where the voxels of a volume fall in a projection image."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from mrdnode.toolbox.arrays import Array

Sparse: TypeAlias = scipy.sparse.csr_array


class Grid(NamedTuple):
    """A matrix in the patient, with its voxel `N // 2` at the centre."""

    shape: tuple[int, ...]  # (z, y, x)
    voxel_mm: Array  # (x, y, z)
    centre_mm: Array
    axes: Array  # a row for each of x, y and z

    def positions_mm(self, indices: Array) -> Array:
        """Of `indices[voxel, (z, y, x)]`."""
        return np.asarray((indices - np.array(self.shape) // 2)[:, ::-1] * self.voxel_mm @ self.axes + self.centre_mm)

    def offsets(self, positions_mm: Array) -> Array:
        """`[position, (x, y, z)]` from the centre, in voxels."""
        return np.asarray((positions_mm - self.centre_mm) @ self.axes.T / self.voxel_mm)

    @property
    def corners_mm(self) -> Array:
        return self.positions_mm(np.argwhere(np.ones((2, 2, 2))) * self.shape - 0.5)


def footprints(view: Grid, positions_mm: Array) -> tuple[Array, Array]:
    """The four pixels `[position, 4]` around each ray, and their shares: zero beyond the image or its slab."""
    offsets, (_, height, width) = view.offsets(positions_mm), view.shape
    places = offsets[:, :2] + [width // 2, height // 2]
    below = np.floor(places)
    x, y = (below[:, axis, None].astype(int) + steps for axis, steps in enumerate(([0, 1, 0, 1], [0, 0, 1, 1])))
    shares = (1 - np.abs(places[:, :1] - x)) * (1 - np.abs(places[:, 1:] - y))
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height) & (np.abs(offsets[:, 2:]) <= 0.5)
    return np.where(inside, y * width + x, 0), (shares * inside).astype(np.float32)


def replication(view: Grid, positions_mm: Array) -> Sparse:
    """`[position, pixel]`: spreads an image along its rays. The transpose projects."""
    pixels, shares = footprints(view, positions_mm)
    return Sparse(
        (shares.ravel(), pixels.ravel(), 4 * np.arange(len(pixels) + 1)), (len(pixels), math.prod(view.shape))
    )


class Blur:
    """A Gaussian filter of a view. A coarse one keeps only as many pixels as its width needs."""

    def __init__(self, view: Grid, sigma_mm: float, *, coarse: bool = False) -> None:
        along_x, along_y = (
            _gaussian(size, sigma_mm / pixel_mm, max(int(1.4 * sigma_mm / pixel_mm), 1) if coarse else 1)
            for size, pixel_mm in zip(view.shape[:0:-1], view.voxel_mm, strict=False)
        )
        self._rows = scipy.sparse.kron(scipy.sparse.identity(view.shape[1], np.float32), along_x, "csr")
        self._columns = scipy.sparse.kron(along_y, scipy.sparse.identity(along_x.shape[0], np.float32), "csr")
        self.shape = (along_y.shape[0], along_x.shape[0])

    def __call__(self, images: Array | Sparse) -> Array:
        """Of `images[pixel, ...]`, which may be sparse."""
        blurred: Array = self._columns @ (self._rows @ images)
        return blurred


def _gaussian(size: int, sigma_px: float, step: int) -> Sparse:
    distances = np.arange(0, size, step)[:, None] - np.arange(size)
    weights = np.exp(-0.5 * (distances / max(sigma_px, 1e-3)) ** 2) * (np.abs(distances) <= 3 * sigma_px + 0.5)
    return Sparse((weights / weights.sum(axis=1).max()).astype(np.float32))
