"""Transforms in which images are sparse. `shape` is `(z, y, x)`, after any leading axes such as frames."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators.algebra import Operator
from mrdnode.toolbox.operators.axes import named, series_axes, unnamed


class FiniteDifferences(Operator):
    """`image[i + 1] - image[i]` along each of `axes`, as `[direction, *shape]`; zero at the last index.

    By default the axes are those of space that have more than one pixel. The L1 norm of this is total variation.
    """

    def __init__(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> None:
        image = series_axes(shape)
        self._axes = _chosen_axes(shape, axes)
        super().__init__(image, named(direction=len(self._axes)) + image)

    def forward(self, image: Array) -> Array:
        differences = np.zeros((len(self._axes), *image.shape), np.complex64)
        for difference, axis in zip(differences, self._axes, strict=True):
            along = image.swapaxes(0, axis)
            np.subtract(along[1:], along[:-1], out=difference.swapaxes(0, axis)[:-1])
        return differences

    def adjoint(self, differences: Array) -> Array:
        image = np.zeros(differences.shape[1:], np.complex64)
        for difference, axis in zip(differences, self._axes, strict=True):
            along, steps = image.swapaxes(0, axis), difference.swapaxes(0, axis)[:-1]
            along[1:] += steps
            along[:-1] -= steps
        return image


class Wavelets(Operator):
    """The orthogonal, periodic wavelet transform along `axes`, with all bands in one array and the coarsest first.

    Each axis is padded with zeros to a multiple of `2**levels`, so `W.H @ W` is the identity at any size.
    `wavelet` is a name of PyWavelets. Lustig et al., MRM 58:1182 (2007).
    """

    def __init__(
        self, shape: Sequence[int], axes: Sequence[int] | None = None, wavelet: str = "db2", levels: int = 3
    ) -> None:
        image, self._pywt = series_axes(shape), _pywavelets()
        if not self._pywt.Wavelet(wavelet).orthogonal:
            raise ValueError(f"the wavelet '{wavelet}' is not orthogonal; choose one such as haar, db2 or sym4")
        self._axes, self._levels = _chosen_axes(shape, axes), levels
        self._options = {"wavelet": wavelet, "mode": "periodization", "axes": self._axes}
        self._padding = [(0, -size % 2**levels if axis in self._axes else 0) for axis, size in enumerate(shape)]
        self._inside = tuple(slice(size) for size in shape)
        coefficients, self._bands = self._analysed(np.zeros(shape, np.float32))
        self.unitary = coefficients.shape == tuple(shape)
        super().__init__(image, unnamed(coefficients.shape))

    def forward(self, image: Array) -> Array:
        return self._analysed(image)[0]

    def adjoint(self, coefficients: Array) -> Array:
        bands = self._pywt.array_to_coeffs(coefficients, self._bands)
        return np.array(self._pywt.waverecn(bands, **self._options)[self._inside])

    def _analysed(self, image: Array) -> tuple[Array, Any]:
        # One level at a time, since `wavedecn` warns of short axes, on which a periodic transform is still exact.
        coarse, details = np.pad(image, self._padding), []
        for _ in range(self._levels):
            details.append(self._pywt.dwtn(coarse, **self._options))
            coarse = details[-1].pop("a" * len(self._axes))
        coefficients, bands = self._pywt.coeffs_to_array([coarse, *reversed(details)], axes=self._axes)
        return coefficients, bands


def _chosen_axes(shape: Sequence[int], axes: Sequence[int] | None) -> tuple[int, ...]:
    chosen = [axis for axis in (-3, -2, -1) if shape[axis] > 1] if axes is None else axes
    return tuple(normalize_axis_tuple(tuple(chosen), len(shape)))


def _pywavelets() -> Any:
    try:
        return import_module("pywt")
    except ImportError as error:
        raise ImportError("this needs pywt; install it with: pip install 'mrdnode[wavelets]'") from error
