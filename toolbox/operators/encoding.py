"""The parts of a Cartesian SENSE model, `Sampling(mask) @ Fourier(shape) @ Sensitivities(maps)`."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.fourier import to_image, to_kspace
from mrdnode.toolbox.operators.algebra import Diagonal, Operator
from mrdnode.toolbox.operators.axes import image_axes, merged, named
from mrdnode.toolbox.threads import thread_count

_SPACE = (1, 2, 3)
_KSPACE = named(coil=None, kz=None, ky=None, kx=None)


class Sensitivities(Operator):
    """An image `[z, y, x]` as each coil sees it through `maps[coil, z, y, x]`. The adjoint combines the coils."""

    def __init__(self, maps: Array) -> None:
        if np.ndim(maps) != 4:
            raise ValueError(f"expected sensitivity maps [coil, z, y, x], not an array of shape {np.shape(maps)}")
        self.maps = np.asarray(maps, np.complex64)
        self._conjugates = self.maps.conj()
        image = image_axes(self.maps.shape[1:])
        super().__init__(image, named(coil=len(maps)) + image)

    def forward(self, image: Array) -> Array:
        return np.asarray(self.maps * image)

    def adjoint(self, coil_images: Array) -> Array:
        image = self._conjugates[0] * coil_images[0]
        for conjugate, coil_image in zip(self._conjugates[1:], coil_images[1:], strict=True):
            image += conjugate * coil_image
        return np.asarray(image)


class Fourier(Operator):
    """The unitary FFT, from `[coil, z, y, x]` to `[coil, kz, ky, kx]`. Both have their centre at index `N // 2`."""

    unitary = True

    def __init__(self, shape: Sequence[int]) -> None:
        image = named(coil=None) + image_axes(shape)
        super().__init__(image, merged(_KSPACE, image))

    def forward(self, coil_images: Array) -> Array:
        return to_kspace(coil_images, _SPACE)

    def adjoint(self, kspace: Array) -> Array:
        return to_image(kspace, _SPACE)

    def fast_normal(self, weights: Array | None) -> Operator | None:
        return None if weights is None else _Convolution(self, weights)


class Sampling(Diagonal):
    """Zeroes the k-space `[coil, kz, ky, kx]` outside `mask[kz, ky, kx]`, whose axes of size 1 are broadcast."""

    def __init__(self, mask: Array) -> None:
        if np.ndim(mask) != 3:
            raise ValueError(f"expected a sampling mask [kz, ky, kx], not an array of shape {np.shape(mask)}")
        super().__init__(np.asarray(mask, bool)[None])
        self.takes = self.gives = merged(_KSPACE, self.takes)


class _Convolution(Operator):
    """`Fourier.H @ Diagonal(weights) @ Fourier`. A convolution needs no centring of the image, and no transform along
    an axis on which the weights are constant, such as the readout."""

    def __init__(self, fourier: Fourier, weights: Array) -> None:
        super().__init__(fourier.takes, fourier.takes)
        self._axes = [axis for axis in _SPACE if np.diff(weights, axis=axis).any()]
        varying = tuple(slice(None if axis == 0 or axis in self._axes else 1) for axis in range(weights.ndim))
        self._weights = np.fft.ifftshift(weights[varying], _SPACE)

    def forward(self, coil_images: Array) -> Array:
        return self._filtered(coil_images, self._weights)

    def adjoint(self, coil_images: Array) -> Array:
        return self._filtered(coil_images, self._weights.conj())

    def _filtered(self, coil_images: Array, weights: Array) -> Array:
        if not self._axes:
            return np.asarray(coil_images * weights)
        spectrum = scipy.fft.fftn(coil_images, axes=self._axes, workers=thread_count())
        spectrum *= weights
        return np.asarray(scipy.fft.ifftn(spectrum, axes=self._axes, overwrite_x=True, workers=thread_count()))
