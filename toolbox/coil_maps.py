"""Smooth coil sensitivities `[coil, z, y, x]`, of unit length at each pixel."""

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils import divided, root_sum_of_squares
from mrdnode.toolbox.threads import in_parallel

_POWER_ITERATIONS = 3


def combine(coil_images: Array, maps: Array) -> Array:
    """The complex image that best explains the coil images."""
    return np.asarray(np.einsum("c...,c...->...", maps.conj(), coil_images))


def unit_length(maps: Array) -> Array:
    return divided(maps, root_sum_of_squares(maps))


def strongest_mode(coil_images: Array) -> Array:
    """The mixture of coils `[coil]` that holds most of the signal, with its largest weight real."""
    columns = coil_images.reshape(len(coil_images), -1)
    columns = columns / (np.abs(columns).max() or 1)
    mode = np.linalg.eigh(columns @ columns.conj().T)[1][:, -1]
    return np.asarray(mode * np.exp(-1j * np.angle(mode[np.abs(mode).argmax()])), np.complex64)


def referenced(maps: Array, mode: Array) -> Array:
    """With the phase of one virtual coil taken out, so that the object keeps its own."""
    virtual = np.tensordot(mode.conj(), maps, 1)
    return np.asarray(maps * np.exp(-1j * np.angle(virtual)), np.complex64)


def walsh(coil_images: Array, width_px: int = 7) -> Array:
    """The leading eigenvector of the coils' covariance around each pixel, by Inati's power iteration."""
    images = coil_images / (np.abs(coil_images).max() or 1)
    sizes = [min(width_px, size) for size in images.shape[1:]]
    mode = strongest_mode(images)
    # Starting from the images themselves leaves no holes where the strongest mode has none of the signal.
    maps = referenced(unit_length(images), mode)
    for _ in range(_POWER_ITERATIONS):
        products = images * combine(images, maps).conj()
        maps = unit_length(np.stack(in_parallel(lambda coil: scipy.ndimage.uniform_filter(coil, sizes), products)))
    return referenced(maps, mode)
