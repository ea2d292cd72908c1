"""The NUFFT's normal operator as a convolution, whose cost does not depend on the number of samples.

`Nufft.H @ W @ Nufft` convolves with the point spread function, on a grid of twice the size (Fessler et al., IEEE TSP
53:3393, 2005). Under a temporal subspace each pair of components has its own (Tamir et al., MRM 77:180, 2017).
The doubled grid's even and odd frequencies are transformed apart, so every FFT has only the size of the image.
"""

import math
from functools import cached_property, reduce
from itertools import product

import numpy as np
import scipy.fft

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators.kaiser_bessel import KaiserBesselPlan
from mrdnode.toolbox.threads import for_each, kernel

# In 2D and 3D. Below these, gridding there and back was measured to be about as quick.
_LEAST_SAMPLES_PER_PIXEL = {2: 0.7, 3: 1.0}
_MOST_BYTES = 2**28  # Several scans share a machine, and making the kernels takes as much again.


def pays(trajectory: Array, shape: tuple[int, ...], components: int) -> bool:
    """Whether this is quicker than gridding there and back, and fits in memory."""
    (readouts, samples, dimensions), pixels = trajectory.shape, math.prod(shape)
    size_bytes = 8 * (components**2 + 2) * 2**dimensions * pixels
    return bool(size_bytes <= _MOST_BYTES and readouts * samples >= _LEAST_SAMPLES_PER_PIXEL[dimensions] * pixels)


class Toeplitz:
    """Acts on `[component, coil, z, y, x]`, for real `weights[readout, sample]` and `basis[component, readout]`."""

    def __init__(self, trajectory: Array, shape: tuple[int, ...], weights: Array, basis: Array) -> None:
        self._trajectory, self._shape = trajectory, shape[-trajectory.shape[2] :]
        self._weights = np.broadcast_to(weights, trajectory.shape[:2])
        self._basis = np.broadcast_to(basis, (len(basis), len(trajectory))).astype(np.complex64)
        self._axes = tuple(range(1, len(self._shape) + 1))
        self._parities = list(product((0, 1), repeat=len(self._shape)))

    def __call__(self, coil_images: Array) -> Array:
        components, coils = coil_images.shape[:2]
        images = np.ascontiguousarray(coil_images).reshape(components, coils, *self._shape)
        result, spectra, ramps = np.zeros_like(images), self._spectra, self._ramps

        def convolve(coil: int) -> None:
            for spectrum, (there, back) in zip(spectra, ramps, strict=True):
                part = scipy.fft.fftn(images[:, coil] * there, axes=self._axes, overwrite_x=True)
                _mix(part.reshape(components, -1), spectrum)
                part = scipy.fft.ifftn(part, axes=self._axes, norm="forward", overwrite_x=True)
                part *= back
                result[:, coil] += part

        for_each(convolve, range(coils))
        return result.reshape(coil_images.shape)

    @cached_property
    def _ramps(self) -> list[tuple[Array, Array]]:
        """For each parity, the phase that shifts the spectrum by half a step on its odd axes, and its inverse."""
        waves = [np.exp(-1j * np.pi * np.outer((0, 1), np.arange(size) / size)) for size in self._shape]
        ramps = (
            reduce(np.multiply.outer, [wave[odd].astype(np.complex64) for wave, odd in zip(waves, parity, strict=True)])
            for parity in self._parities
        )
        return [(ramp, ramp.conj()) for ramp in ramps]

    @cached_property
    def _spectra(self) -> Array:
        """`[parity, component out, component in, frequency]`"""
        components, pixels = len(self._basis), math.prod(self._shape)
        plan = KaiserBesselPlan(self._trajectory, [2 * size for size in self._shape])
        spectra = np.empty((len(self._parities), components, components, pixels), np.complex64)
        for row in range(components):
            pairs = (self._basis[row].conj() * self._basis[row:]).T[..., None]
            spread = plan.adjoint(np.broadcast_to(pairs, (*pairs.shape[:2], self._weights.shape[1])), self._weights)
            doubled = scipy.fft.fftn(
                np.fft.ifftshift(spread, self._axes), axes=self._axes, norm="forward", overwrite_x=True
            )
            doubled /= pixels
            doubled[0].imag = 0  # With the mirrored pairs below, this makes the operator exactly self-adjoint.
            for spectrum, parity in zip(spectra, self._parities, strict=True):
                spectrum[row, row:] = doubled[:, *(slice(odd, None, 2) for odd in parity)].reshape(-1, pixels)
                spectrum[row:, row] = spectrum[row, row:].conj()
        return spectra


@kernel
def _mix(values: Array, matrices: Array) -> None:
    """`values[:, f] = matrices[:, :, f] @ values[:, f]`, in runs of frequencies that stay in the cache."""
    components, frequencies = values.shape
    run = 256
    before = np.empty((components, run), np.complex64)
    for start in range(0, frequencies, run):
        count = min(run, frequencies - start)
        for row in range(components):
            source, kept = values[row, start:], before[row]
            for at in range(count):
                kept[at], source[at] = source[at], 0
        for row in range(components):
            total = values[row, start:]
            for column in range(components):
                factors, kept = matrices[row, column, start:], before[column]
                for at in range(count):
                    total[at] += factors[at] * kept[at]
