"""Array types and small helpers that the numerics share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def resize_centred(array: Array, shape: Sequence[int]) -> Array:
    """Crop or zero-pad the trailing axes to `shape`, keeping element `N // 2` at the centre."""
    old_shape = array.shape[array.ndim - len(shape) :]
    if old_shape == tuple(shape):
        return array
    source: list[Any] = [...]
    target: list[Any] = [...]
    for old, new in zip(old_shape, shape, strict=True):
        kept = min(old, new)
        source.append(slice(old // 2 - kept // 2, old // 2 - kept // 2 + kept))
        target.append(slice(new // 2 - kept // 2, new // 2 - kept // 2 + kept))
    resized = np.zeros((*array.shape[: array.ndim - len(shape)], *shape), array.dtype)
    resized[tuple(target)] = array[tuple(source)]
    return resized


def centred_range(size: int) -> Array:
    """Offsets of the elements of an axis from its centre."""
    return np.arange(size) - size // 2


def mirrored(images: Array) -> Array:
    """`images[..., z, y, x]` turned through pixel `N // 2`. An even axis keeps its first pixel, by periodicity."""
    return np.roll(np.flip(images, (-3, -2, -1)), [1 - size % 2 for size in images.shape[-3:]], (-3, -2, -1))


def gram_matrix(columns: Array) -> Array:
    """`AᴴA` of a complex `A[..., column]`. As real numbers the product is symmetric, and NumPy does half the work."""
    parts = np.ascontiguousarray(columns).reshape(-1, columns.shape[-1]).view(columns.real.dtype)
    products = parts.T @ parts
    real, imaginary = products[::2], products[1::2]
    return np.asarray(real[:, ::2] + imaginary[:, 1::2] + 1j * (real[:, 1::2] - imaginary[:, ::2]))
