"""Tunes Python's collector, and glibc's heap where there is one, for large arrays that pass between threads."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_REUSED_BYTES = 65 * 2**20  # a slice of 64 coils at 256², oversampled


def share_one_heap() -> None:
    """With a heap for each gadget's thread, each would grow to that gadget's peak and stay there.

    Arrays of a frame's size are reused within that heap, since fresh pages cost more than the arithmetic on them.
    """
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 4 * _REUSED_BYTES)


@contextmanager
def importing() -> Iterator[None]:
    """Imports make many objects and no garbage. Searching them, then and at exit, would take a fifth of a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def return_memory() -> None:
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
