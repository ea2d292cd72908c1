"""Keeps glibc from holding on to memory that threads have freed. Elsewhere these do nothing."""

import ctypes
import gc
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_REUSED_BYTES = 32 * 2**20  # the most that glibc allows


def share_one_heap() -> None:
    """With a heap for each gadget's thread, each would grow to that gadget's peak and stay there.

    Arrays of a frame's size are reused within that heap, since fresh pages cost more than the arithmetic on them.
    """
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 4 * _REUSED_BYTES)


def return_memory() -> None:
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
