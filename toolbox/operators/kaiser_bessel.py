"""The non-uniform Fourier transform, by Kaiser-Bessel gridding in single precision.

The oversampled grid never exists whole. A band of its rows is convolved, transformed along the other axes
and cropped while it is in the cache; strips of columns are then transformed along the remaining axis.
Every cell is summed by one thread in one order, so the result does not depend on the number of threads.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import product

import numpy as np
import scipy.fft

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.fourier import workspace
from mrdnode.toolbox.operators import kernels, one_coil
from mrdnode.toolbox.operators.kernels import BAND_ROWS, FRACTIONS, WIDTH
from mrdnode.toolbox.threads import for_each

OVERSAMPLING = 1.5
_BETA = math.pi * math.sqrt((WIDTH / OVERSAMPLING * (OVERSAMPLING - 0.5)) ** 2 - 0.8)
_STRIP_VALUES = 136


class KaiserBesselPlan:
    """`data = Σ image · exp(-2πi k·r)` and its adjoint, unscaled, for one trajectory.

    `trajectory` is `[readout, sample, (kx, ky[, kz])]` in cycles per pixel, and `shape` is `([z,] y, x)`.
    Data are `[readout, coil, sample]` and images `[coil, *shape]`.
    """

    def __init__(self, trajectory: Array, shape: Sequence[int]) -> None:
        if trajectory.ndim != 3 or trajectory.shape[2] != len(shape) or len(shape) not in (2, 3):
            raise ValueError(f"a trajectory of shape {trajectory.shape} does not fit an image of {shape}")
        if not np.isfinite(trajectory).all():
            raise ValueError("the trajectory is not finite")
        self.shape = tuple(shape)
        self._readouts, self._samples = trajectory.shape[:2]
        self._size = self.shape if len(shape) == 3 else (shape[0], 1, shape[1])
        outer, middle, columns = (_grid_size(size) for size in self._size)
        self._grid = (outer, middle if len(shape) == 3 else 1, columns)
        points = np.ascontiguousarray(trajectory, np.float32).reshape(-1, len(shape))
        self._first, self._fraction = kernels.locate(points, np.array(self._grid))
        self._members, self._starts = kernels.sort_into_bands(self._first, outer, self._samples)
        self._kept_rows = centred_range(self._size[0]) % outer
        self._band_axes = (1, 2) if len(shape) == 3 else (2,)

    def adjoint(self, data: Array, weights: Array | None = None) -> Array:
        """Images from data, each sample first multiplied by `weights[readout, sample]`."""
        data, weights = self._checked(data, weights)
        coils = data.shape[1]
        hybrid = np.empty((self._grid[0], *self._size[1:], coils), np.complex64)
        images = np.empty((coils, *self.shape), np.complex64)
        gain = _deapodisation(self._size, self._grid)

        def grid_band(row: int) -> None:
            band, _, transform = workspace((BAND_ROWS, *self._grid[1:], coils), self._band_axes)
            self._spread(band, row, data, weights)
            transform()
            for in_image, in_grid in self._corners():
                hybrid[row : row + BAND_ROWS, *in_image] = band[:, *in_grid]

        def finish_strip(start: int) -> None:
            strip, _, transform = workspace((self._grid[0], _strip_pixels(coils), coils), (0,))
            part = hybrid.reshape(len(hybrid), -1, coils)[:, start : start + strip.shape[1]]
            strip[:, : part.shape[1]] = part
            strip[:, part.shape[1] :] = 0
            transform()
            kernels.crop_to_coils(strip, self._kept_rows, start, gain, images.reshape(coils, *gain.shape))

        for_each(grid_band, self._bands())
        for_each(finish_strip, range(0, gain.shape[1], _strip_pixels(coils)))
        return images

    def forward(self, images: Array) -> Array:
        """Data from images."""
        if images.shape[1:] != self.shape:
            raise ValueError(f"expected images of [coil, *{self.shape}], not {images.shape}")
        coils = len(images)
        gain = _deapodisation(self._size, self._grid)
        images = np.ascontiguousarray(images, np.complex64).reshape(coils, *gain.shape)
        hybrid = np.empty((self._grid[0] + WIDTH - 1, *self._size[1:], coils), np.complex64)
        data = np.empty((self._readouts, coils, self._samples), np.complex64)

        def start_strip(start: int) -> None:
            strip, transform, _ = workspace((self._grid[0], _strip_pixels(coils), coils), (0,))
            kernels.pad_from_coils(strip, self._kept_rows, start, gain, images)
            transform()
            part = hybrid.reshape(len(hybrid), -1, coils)[: len(strip), start : start + strip.shape[1]]
            part[:] = strip[:, : part.shape[1]]

        def sample_band(row: int) -> None:
            band, transform, _ = workspace((BAND_ROWS + WIDTH - 1, *self._grid[1:], coils), self._band_axes)
            band.fill(0)
            for in_image, in_grid in self._corners():
                band[:, *in_grid] = hybrid[row : row + len(band), *in_image]
            transform()
            self._interpolate(band, row, data)

        for_each(start_strip, range(0, gain.shape[1], _strip_pixels(coils)))
        hybrid[self._grid[0] :] = hybrid[: WIDTH - 1]
        for_each(sample_band, self._bands())
        return data

    def sampling_density(self, weights: Array) -> Array:
        """The sum of `weights` per unit of k-space volume, around each sample."""
        ones, weights = self._checked(np.ones((self._readouts, 1, self._samples), np.complex64), weights)
        rows = self._grid[0]
        grid = np.empty((rows + WIDTH - 1, *self._grid[1:], 1), np.complex64)
        for_each(lambda row: self._spread(grid[row : row + BAND_ROWS], row, ones, weights), self._bands())
        grid[rows:] = grid[: WIDTH - 1]
        density = np.empty_like(ones)
        for_each(lambda row: self._interpolate(grid[row:], row, density), self._bands())
        return np.asarray(density[:, 0].real * math.prod(self._grid))

    def _checked(self, data: Array, weights: Array | None) -> tuple[Array, Array]:
        expected = (self._readouts, self._samples)
        if data.ndim != 3 or data.shape[::2] != expected:
            raise ValueError(f"expected {expected[0]} readouts of {expected[1]} samples, not {data.shape}")
        weights = np.ones(expected, np.float32) if weights is None else weights
        if weights.shape != expected:
            raise ValueError(f"expected weights of shape {expected}, not {weights.shape}")
        return np.ascontiguousarray(data, np.complex64), np.ascontiguousarray(weights, np.float32)

    def _bands(self) -> list[int]:
        """The first row of each band, fullest first, so that the threads finish together."""
        return [int(band) * BAND_ROWS for band in np.argsort(-np.diff(self._starts))]

    def _touching(self, row: int) -> Array:
        return self._members[self._starts[row // BAND_ROWS] : self._starts[row // BAND_ROWS + 1]]

    def _spread(self, band: Array, row: int, data: Array, weights: Array) -> None:
        spread = one_coil.spread if data.shape[1] == 1 else kernels.spread
        spread(band, row, self._grid[0], self._touching(row), self._first, self._fraction, _table(), data, weights)

    def _interpolate(self, band: Array, row: int, data: Array) -> None:
        interpolate = one_coil.interpolate if data.shape[1] == 1 else kernels.interpolate
        interpolate(band, row, self._touching(row), self._first, self._fraction, _table(), data)

    def _corners(self) -> Iterator[tuple[tuple[slice, ...], ...]]:
        """Matching parts of the image and of a transformed band, whose centre is at index 0."""
        halves = [
            [(slice(size // 2), slice(grid - size // 2, grid)), (slice(size // 2, size), slice(size - size // 2))]
            for size, grid in zip(self._size[1:], self._grid[1:], strict=True)
        ]
        return (tuple(zip(*pairs, strict=True)) for pairs in product(*halves))


def _grid_size(pixels: int) -> int:
    return BAND_ROWS * int(scipy.fft.next_fast_len(math.ceil(pixels * OVERSAMPLING / BAND_ROWS), real=True))


def _strip_pixels(coils: int) -> int:
    # An odd count keeps the transform's stride off the powers of two, where cache lines collide.
    return (_STRIP_VALUES // coils) | 1


def _kernel_spectrum(cycles_per_cell: Array | float) -> Array:
    root = np.sqrt(_BETA**2 - (np.pi * WIDTH * np.asarray(cycles_per_cell)) ** 2)
    return np.asarray(WIDTH * np.sinh(root) / root)


@cache
def _table() -> Array:
    """Kernel weights `[fraction, tap]`, of unit area."""
    cells = np.arange(FRACTIONS + 1)[:, None] / FRACTIONS + np.arange(WIDTH) - WIDTH / 2
    weights = np.i0(_BETA * np.sqrt(1 - (2 * cells / WIDTH) ** 2)) / _kernel_spectrum(0)
    return np.asarray(weights, np.float32)


@lru_cache(4)
def _deapodisation(size: tuple[int, ...], grid: tuple[int, ...]) -> Array:
    """Gain `[outer, middle × x]`. The alternating sign undoes k = 0 lying in the middle of the grid."""
    outer, middle, columns = (
        (-1.0) ** offsets * _kernel_spectrum(0) / _kernel_spectrum(offsets / cells)
        for offsets, cells in zip(map(centred_range, size), grid, strict=True)
    )
    return np.outer(outer, np.outer(middle, columns)).astype(np.float32)
