"""Arrays too large for memory: they lie in temporary files, and are worked through in pieces.

What is made from such an array goes to disk too. The pieces are the same wherever it lies, and so are the results.
"""

import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np

from mrdnode.toolbox.arrays import Array

_PIECE_BYTES = 2**25
_mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def is_on_disk(array: Array) -> bool:
    return isinstance(array, np.memmap) and array.mode is not None  # A copy keeps the type, but has no mode.


def zeros(shape: Sequence[int], on_disk: bool) -> Array:
    """Of complex64."""
    if not on_disk:
        return np.zeros(shape, np.complex64)
    with _naming_the_folder(), tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # Were the disk to fill up under a mapping, the process would be killed.
            os.posix_fallocate(file.fileno(), 0, 8 * math.prod(shape))
        return _mapped(file, shape)


def copy(array: Array) -> Array:
    if not is_on_disk(array):
        return array.copy()
    copied = zeros(array.shape, on_disk=True)
    for piece in pieces(array):
        copied[piece] = array[piece]
    return copied


def pieces(array: Array) -> Iterator[slice]:
    """Runs along the first axis, each small enough for a few copies."""
    step = max(_PIECE_BYTES // max(array[:1].nbytes, 1), 1)
    for start in range(0, len(array), step):
        yield slice(start, start + step)
        release()


def release() -> None:
    """Hand the pages that were touched back to the system. Their contents stay in the files."""
    with suppress(AttributeError):  # Windows has no madvise, and trims a process by itself.
        for mapping in list(_mappings):
            mapping.madvise(mmap.MADV_DONTNEED)


class GrowingArray:
    """A complex64 array on disk whose rows come a few at a time."""

    def __init__(self, row_shape: Sequence[int]) -> None:
        self.row_shape, self._rows = tuple(row_shape), 0
        with _naming_the_folder():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, _discard, self._file)

    def append(self, rows: Array) -> None:
        with _naming_the_folder():
            self._file.seek(0, os.SEEK_END)
            self._file.write(np.ascontiguousarray(rows, np.complex64).data)
            self._file.flush()
        self._rows += len(rows)

    def so_far(self) -> Array:
        with _naming_the_folder():
            return _mapped(self._file, (self._rows, *self.row_shape))


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # Closing tries a write again that has failed.
        file.close()


def _mapped(file: IO[bytes], shape: Sequence[int]) -> Array:
    array = np.memmap(file, np.complex64, "r+", shape=tuple(shape))
    assert isinstance(array.base, mmap.mmap)
    _mappings.add(array.base)
    return array


@contextmanager
def _naming_the_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{error.strerror}, for a scan that is too large for its memory (memory_gb); TMPDIR sets the folder"
        raise OSError(error.errno, cause, tempfile.gettempdir()) from error
