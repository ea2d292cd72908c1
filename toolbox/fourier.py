"""Centred Fourier transforms, and FFTW plans that are made once per thread."""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyfftw
import scipy.fft

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.threads import thread_count

_PLANS_PER_THREAD = 8
_local = threading.local()


def to_image(kspace: Array, axes: Sequence[int]) -> Array:
    """The centred, unitary inverse transform."""
    return _centred(scipy.fft.ifftn, kspace, axes)


def to_kspace(image: Array, axes: Sequence[int]) -> Array:
    """The centred, unitary forward transform."""
    return _centred(scipy.fft.fftn, image, axes)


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
    # Measured plans differ from run to run, and so would the last bits of the pixels.
    buffer = pyfftw.empty_aligned(shape, np.complex64, n=64)
    forward, backward = (
        pyfftw.FFTW(buffer, buffer, axes, direction, flags=("FFTW_ESTIMATE",), threads=1)
        for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
    )
    return Workspace(buffer, forward.execute, backward.execute)
