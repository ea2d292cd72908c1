"""Centred Fourier transforms, and FFTW plans that are made once per thread."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import scipy  # Its subpackages load on first use, and a plain Cartesian scan needs none.

from mrdnode.toolbox import scratch
from mrdnode.toolbox.arrays import Array, centred_range, resize_centred
from mrdnode.toolbox.threads import for_each, thread_count

_PLANS_PER_THREAD = 8
_CACHED_BYTES = 2**20
_local = threading.local()


def to_image(kspace: Array, axes: Sequence[int]) -> Array:
    """The centred, unitary inverse transform."""
    return _centred(scipy.fft.ifftn, kspace, axes)


def to_kspace(image: Array, axes: Sequence[int]) -> Array:
    """The centred, unitary forward transform."""
    return _centred(scipy.fft.fftn, image, axes)


def to_cropped_image(
    kspace: Array, extent: Sequence[int], shape: Sequence[int], mirrored: bool = False, gain: float | None = None
) -> Array:
    """`to_image` of `kspace[coil, z, y, x]` once it is resized to `extent`, and then itself resized to `shape`.

    `mirrored` takes the other sign in the exponent, which turns the image through its centre and keeps its phase. The
    default `gain` keeps the level of the signal. A few coils at a time, and cropped early, it stays in the cache.
    """
    transform, sign = (np.fft.fft, 1) if mirrored else (np.fft.ifft, -1)
    kept = [min(pair) for pair in zip(extent, shape, strict=True)]
    # In place of the shifts: the centre of k-space is a phase, and the image's centre lies at both ends.
    phases = [
        np.exp(sign * 2j * np.pi * centred_range(n) * (size // 2) / size) for n, size in zip(kept, extent, strict=True)
    ]
    gain = math.sqrt(math.prod(extent) / kspace[0].size) if gain is None else gain
    factors = resize_centred((gain * reduce(np.multiply.outer, phases)).astype(kspace.dtype), shape)
    on_disk = scratch.is_on_disk(kspace)
    images = scratch.zeros((len(kspace), *shape), on_disk) if on_disk else np.empty((len(kspace), *shape), kspace.dtype)

    def of_coils(coils: slice) -> None:
        image = resize_centred(kspace[coils], extent)
        for axis in (axis for axis in (-1, -2, -3) if extent[axis] > 1):
            image = _from_both_ends(transform(image, axis=axis, norm="ortho"), kept[axis], axis)
        np.multiply(resize_centred(image, shape), factors, out=images[coils])
        scratch.release()

    step = max(_CACHED_BYTES // (math.prod(extent) * kspace.itemsize), 1)
    for_each(of_coils, [slice(start, start + step) for start in range(0, len(kspace), step)])
    return images


def _from_both_ends(image: Array, kept: int, axis: int) -> Array:
    """The central pixels in order, of an image whose centre is its first pixel."""
    along = image.swapaxes(0, axis)
    ends = (along[len(along) - kept // 2 :], along[: kept - kept // 2])
    return np.concatenate([end.swapaxes(0, axis) for end in ends], axis)


def cropped_in_image(kspace: Array, kept: int) -> Array:
    """`to_kspace` of the central `kept` pixels of `to_image`, along the last axis."""
    samples = kspace.shape[-1]
    # Without the shifts, the pixels to keep lie at both ends; for even sizes, the phases of the two shifts cancel.
    image = np.fft.ifft(kspace, norm="ortho")
    image = np.concatenate([image[..., : kept - kept // 2], image[..., samples - kept // 2 :]], axis=-1)
    if kept % 2 or samples % 2:
        turns = np.fft.ifftshift(centred_range(kept)) * ((kept // 2) / kept - (samples // 2) / samples)
        image *= np.exp(2j * np.pi * turns).astype(np.complex64)
    return np.fft.fft(image, norm="ortho", out=image)


def _centred(transform: Callable[..., Array], array: Array, axes: Sequence[int]) -> Array:
    shifted = np.fft.ifftshift(array, axes)
    result = transform(shifted, axes=axes, norm="ortho", overwrite_x=True, workers=thread_count())
    return np.fft.fftshift(result, axes)


class Workspace(NamedTuple):
    """A complex64 buffer with its unscaled, in-place transforms."""

    buffer: Array
    forward: Callable[[], None]
    backward: Callable[[], None]


def workspace(shape: tuple[int, ...], axes: tuple[int, ...]) -> Workspace:
    """The calling thread's own workspace of this shape."""
    if not hasattr(_local, "workspace"):
        _local.workspace = lru_cache(_PLANS_PER_THREAD)(_plan)
    space: Workspace = _local.workspace(shape, axes)
    return space


def _plan(shape: tuple[int, ...], axes: tuple[int, ...]) -> Workspace:
    import pyfftw  # It takes longer to import than a Cartesian slice to reconstruct.

    # Measured plans differ from run to run, and so would the last bits of the pixels.
    buffer = pyfftw.empty_aligned(shape, np.complex64, n=64)
    forward, backward = (
        pyfftw.FFTW(buffer, buffer, axes, direction, flags=("FFTW_ESTIMATE",), threads=1)
        for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
    )
    return Workspace(buffer, forward.execute, backward.execute)
