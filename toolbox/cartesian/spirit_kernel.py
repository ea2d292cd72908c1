"""SPIRiT's kernel, which gives each sample of k-space `[coil, z, y, x]` from its neighbours in all coils."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from mrdnode.toolbox.arrays import Array, centred_range, gram_matrix, resize_centred
from mrdnode.toolbox.cartesian.lattice import TooFewLines
from mrdnode.toolbox.operators import Operator

_EQUATIONS_PER_UNKNOWN = 12  # More are slower, and come from where k-space is mostly noise.
_CENTRE = 8  # lines from k = 0. A run of lines further out has too little signal to calibrate on.


def fit_kernel(reference: Array, lines: Array, columns: slice, widths: Sequence[int], ridge: float) -> Array:
    """`I - G` as `[coil, source coil, kz, ky, kx]`, where G gives each sample from all the others around it.

    It has at most `widths` taps: fewer, if the ACS `lines` of `reference` would not determine so many.
    """
    coils, *shape = reference.shape
    sampled = np.zeros(shape[2], bool)
    sampled[columns] = True
    for most in range(max(widths), 2, -1):
        taps = [min(most, width, size) for width, size in zip(widths, shape, strict=True)]
        taps = [count - 1 + count % 2 for count in taps]
        whole = scipy.ndimage.minimum_filter(lines, taps[:2], mode="constant")
        inside = scipy.ndimage.minimum_filter(sampled, taps[2], mode="constant")
        centres, unknowns = np.argwhere(whole[..., None] & inside), coils * math.prod(taps)
        # It must have seen k-space change from line to line.
        if len(centres) >= 1.5 * unknowns and resize_centred(whole, [2 * _CENTRE] * 2).sum() >= max(taps[:2]):
            break
    else:
        raise TooFewLines
    nearest = np.argsort(np.linalg.norm(centres - np.array(shape) // 2, axis=1), kind="stable")
    corners = centres[nearest[: _EQUATIONS_PER_UNKNOWN * unknowns]] - np.array(taps) // 2
    patches = np.lib.stride_tricks.sliding_window_view(reference, taps, axis=(1, 2, 3))[:, *corners.T]
    gram = gram_matrix(patches.swapaxes(0, 1).reshape(len(corners), -1).astype(complex))
    gram[np.diag_indices_from(gram)] += ridge * np.trace(gram).real / unknowns + 1e-300
    # A column of the inverse, over its diagonal element, is the regression of that sample on all the others.
    own = np.arange(coils) * math.prod(taps) + math.prod(taps) // 2
    inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), np.eye(unknowns)[:, own])
    return np.asarray((inverse / inverse[own, np.arange(coils)]).T.reshape(coils, coils, *taps), np.complex64)


def in_image(kernel: Array, axis: int, size: int) -> Array:
    """The kernel as factors at each of `size` pixels along one of its last three axes."""
    turns = np.outer(centred_range(kernel.shape[axis]), centred_range(size)) / size
    return np.moveaxis(np.tensordot(kernel, np.exp(-2j * np.pi * turns).astype(np.complex64), (axis, 0)), -1, axis)


class Inconsistency(Operator):
    """`(I - G)ᴴ (I - G)` on coil images `[frame, coil, z, y, x]`, where it is a matrix at each pixel."""

    def __init__(self, kernel: Array, shape: Sequence[int]) -> None:
        coils = len(kernel)
        for axis, size in zip((-3, -2, -1), shape, strict=True):
            kernel = in_image(kernel, axis, size)
        matrices = np.ascontiguousarray(kernel.reshape(coils, coils, -1).transpose(2, 0, 1))
        self._matrices = matrices.conj().swapaxes(1, 2) @ matrices
        self.noise_gain = float(np.einsum("pcc->p", self._matrices).real.mean())  # for unit noise in every coil
        axes = {"frame": None, "coil": coils, **dict(zip("zyx", shape, strict=True))}
        super().__init__(axes, axes)

    def forward(self, images: Array) -> Array:
        by_pixel = np.ascontiguousarray(images.reshape(*images.shape[:2], -1).T)
        return np.ascontiguousarray((self._matrices @ by_pixel).T).reshape(images.shape)

    adjoint = forward
