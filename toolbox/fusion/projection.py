"""The k-space of a thick-slab view, as a linear function of the vessels' voxels."""

import math

import numpy as np
import scipy.fft
import scipy.special

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.fusion.rays import Grid, Sparse
from mrdnode.toolbox.operators import Nufft, Operator

# A Kaiser-Bessel kernel that errs by about 1%. Bilinear shares on such a grid show as stripes along the vessels.
_OVERSAMPLING, _WIDTH = 1.25, 4
_BETA = math.pi * math.sqrt((_WIDTH / _OVERSAMPLING * (_OVERSAMPLING - 0.5)) ** 2 - 0.8)


class Projector:
    """`gains · Σ signal · exp(-2πi k·r) / √pixels` over points r of the view's plane, as `encoding(…)`.

    The points are spread onto a grid that just holds them and `k_per_mm[readout, sample, (x, y)]`, and that grid is
    transformed: a NUFFT of type 3 (Lee and Greengard, J Comput Phys 206:1, 2005). `gains[readout, sample]` are known,
    so the caller puts them into the data. `positions_mm` are where the points lie to within a pixel or two.
    """

    def __init__(self, view: Grid, k_per_mm: Array, positions_mm: Array) -> None:
        pixel_mm = 0.5 / _OVERSAMPLING / np.abs(k_per_mm).max(axis=(0, 1))
        grid = view._replace(voxel_mm=np.array([*pixel_mm, view.voxel_mm[2]]))
        furthest = np.abs(grid.offsets(positions_mm)[:, :2]).max(axis=0)
        width, height = (scipy.fft.next_fast_len(2 * (math.ceil(reach) + _WIDTH)) for reach in furthest)
        self._grid, trajectory = grid._replace(shape=(1, height, width)), k_per_mm * pixel_mm
        self._nufft = Nufft(trajectory, self._grid.shape)
        root = np.sqrt(_BETA**2 - (np.pi * _WIDTH * trajectory) ** 2)
        spectrum = np.prod(_WIDTH * np.sinh(root) / root / np.i0(_BETA), axis=2)
        self.gains = (spectrum * math.sqrt(math.prod(view.shape) / (height * width))).astype(np.float32)

    def encoding(self, positions_mm: Array, signals: Array) -> Operator:
        """From weights `[1, 1, voxel]` of `signals[voxel, coil]` to `[readout, coil, sample]`."""
        return self._nufft @ _Spreading(self._grid, positions_mm, signals)


class _Spreading(Operator):
    def __init__(self, grid: Grid, positions_mm: Array, signals: Array) -> None:
        (_, height, width), (voxels, coils) = grid.shape, signals.shape
        super().__init__({"z": 1, "y": 1, "x": voxels}, {"coil": coils, "z": 1, "y": height, "x": width})
        places = grid.offsets(positions_mm)[:, :2, None] + np.array([[width // 2], [height // 2]])
        cells = np.ceil(places - _WIDTH / 2).astype(int) + np.arange(_WIDTH)  # [voxel, (x, y), tap]
        taps = scipy.special.i0(_BETA * np.sqrt(np.maximum(1 - (2 * (cells - places) / _WIDTH) ** 2, 0))) / np.i0(_BETA)
        shares = (taps[:, 1, :, None] * taps[:, 0, None]).astype(np.float32)
        pixels = cells[:, 1, :, None] % height * width + cells[:, 0, None] % width
        starts = _WIDTH**2 * np.arange(voxels + 1)
        self._rays = Sparse((shares.ravel(), pixels.ravel(), starts), (voxels, height * width))
        self._signals, self._shape = np.ascontiguousarray(signals, np.complex64), grid.shape

    # The shares are real, so real and imaginary parts go through as columns of their own.
    def forward(self, weights: Array) -> Array:
        images = (self._rays.T @ (self._signals * weights.reshape(-1, 1)).view(np.float32)).view(np.complex64)
        return np.ascontiguousarray(images.T).reshape(-1, *self._shape)

    def adjoint(self, images: Array) -> Array:
        columns = np.ascontiguousarray(images.reshape(len(images), -1).T).view(np.float32)
        gathered = (self._rays @ columns).view(np.complex64)
        return np.asarray(np.einsum("vc,vc->v", self._signals.conj(), gathered))[None, None]
