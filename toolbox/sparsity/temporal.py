"""The prior of a series `[frame, ..., z, y, x]`: locally of low rank, with few changes, and sparse in space."""

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.sparsity.shrinkage import WaveletShrinkage

_BLOCK_PX = 8  # as is usual; tissue of one kind fills such a block, and it has more pixels than a series has frames
# Thresholds, in units of the noise's variance over the local scale. That scale is at least `_LEAST_SCALE` deviations.
_RANK_THRESHOLD, _CHANGE_THRESHOLD, _LEAST_SCALE = 0.25, 0.125, 2.0


class SeriesShrinkage:
    """Three proximal maps in turn, each with thresholds that follow the series, as those of `WaveletShrinkage` do.

    They shrink the singular values of blocks over time (Trzasko and Manduca, ISMRM 2011, 4371), the differences between
    frames (Feng et al., MRM 72:707, 2014), and the wavelets of the series' principal components.
    """

    def __init__(self) -> None:
        self._space, self._stage = WaveletShrinkage(), 0

    def adapt(self, series: Array, noise: float, strength: float) -> None:
        def thresholds(sizes: Array) -> Array:
            return np.asarray(strength * noise**2 / np.hypot(sizes, _LEAST_SCALE * noise), np.float32)

        # The blocks shift from stage to stage, so that their edges leave no trace; and then rest, so that it settles.
        self._stage = min(self._stage + 1, _BLOCK_PX)
        self._tiling = _Tiling(series.shape, (3 * self._stage % _BLOCK_PX, 5 * self._stage % _BLOCK_PX))
        blocks = self._tiling.blocks(series)
        powers, self._courses = np.linalg.eigh(blocks @ blocks.swapaxes(1, 2))
        sizes = np.sqrt(np.maximum(powers, 0)) / _BLOCK_PX  # in a pixel
        self._rank_thresholds = _RANK_THRESHOLD * _BLOCK_PX * thresholds(sizes)[..., None]
        self._change_thresholds = _CHANGE_THRESHOLD * thresholds(np.abs(np.diff(series, axis=0)))
        parts = _parts(series)
        self._basis = np.linalg.eigh(parts @ parts.T)[1].T  # Real, so that each component keeps the phase of the maps.
        self._space.adapt(_mixed(self._basis, series), noise, strength)

    def __call__(self, series: Array, step: float) -> Array:
        components = self._courses.swapaxes(1, 2) @ self._tiling.blocks(series)
        sizes = np.sqrt(np.einsum("bcp,bcp->bc", components, components))[..., None]
        components *= 1 - _removed_share(sizes, step * self._rank_thresholds)
        series = self._tiling.series(self._courses @ components)

        half_changes = np.diff(series, axis=0) / 2
        removed = half_changes * _removed_share(np.abs(half_changes), step * self._change_thresholds) / 2
        series[1:] -= removed
        series[:-1] += removed
        return _mixed(self._basis.T, self._space(_mixed(self._basis, series), step))


def _removed_share(sizes: Array, thresholds: Array) -> Array:
    """By soft thresholding."""
    return np.asarray(thresholds / np.maximum(sizes, thresholds))


def _parts(series: Array) -> Array:
    return np.ascontiguousarray(series).reshape(len(series), -1).view(np.float32)


def _mixed(matrix: Array, series: Array) -> Array:
    return np.asarray((matrix @ _parts(series)).view(np.complex64).reshape(series.shape))


class _Tiling:
    """Between a series and its blocks `[block, frame, real and imaginary parts of the pixels]`."""

    def __init__(self, shape: tuple[int, ...], shifts: tuple[int, int]) -> None:
        self._shape = shape
        sizes = list(zip(shape[-2:], shifts, strict=True))
        self._padding = [(0, 0), (0, 0), *((shift, -(size + shift) % _BLOCK_PX) for size, shift in sizes)]
        self._rows, self._columns = (-(-(size + shift) // _BLOCK_PX) for size, shift in sizes)
        self._inside = [slice(shift, shift + size) for size, shift in sizes]

    def blocks(self, series: Array) -> Array:
        padded = np.pad(series.reshape(len(series), -1, *series.shape[-2:]), self._padding)
        tiles = padded.reshape(len(series), -1, self._rows, _BLOCK_PX, self._columns, _BLOCK_PX)
        by_block = np.ascontiguousarray(tiles.transpose(1, 2, 4, 0, 3, 5))
        return by_block.reshape(-1, len(series), _BLOCK_PX**2).view(np.float32)

    def series(self, blocks: Array) -> Array:
        tiles = blocks.view(np.complex64).reshape(-1, self._rows, self._columns, self._shape[0], _BLOCK_PX, _BLOCK_PX)
        padded = tiles.transpose(3, 0, 1, 4, 2, 5).reshape(-1, self._rows * _BLOCK_PX, self._columns * _BLOCK_PX)
        return np.ascontiguousarray(padded[:, *self._inside]).reshape(self._shape)
