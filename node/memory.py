"""Tunes Python's collector, and glibc's heap where there is one, for large arrays that pass between threads."""

import ctypes
import gc
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_REUSED_BYTES = 65 * 2**20  # a slice of 64 coils at 256², oversampled
_RESERVE_BYTES, _STACK_BYTES = 10**9, 2**24  # for libraries that load later, the compiler, and each core's threads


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


@contextmanager
def capped(memory_bytes: int) -> Iterator[None]:
    """On Linux, an allocation far beyond this raises `MemoryError`, where the kernel would end some process.

    It catches what no check foresees, such as a plug-in's arrays. Arrays that lie in files do not count.
    """
    try:
        held_bytes = 1024 * int(re.findall(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    except (OSError, IndexError):
        yield
        return
    import resource

    before = resource.getrlimit(resource.RLIMIT_DATA)
    wanted = held_bytes + memory_bytes + _RESERVE_BYTES + _STACK_BYTES * (os.cpu_count() or 1)
    cap = min(wanted, sys.maxsize if before[0] == resource.RLIM_INFINITY else before[0])
    resource.setrlimit(resource.RLIMIT_DATA, (cap, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)


def return_memory() -> None:
    gc.collect()
    trim_heap()


def trim_heap() -> None:
    """Give the system the pages that are free, wherever they lie in the heap."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
