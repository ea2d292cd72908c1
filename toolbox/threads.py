"""Compiled kernels and the one thread pool that runs them.

Kernels release the GIL and are spread over a shared pool, not over numba's own threads: its portable
threading layer aborts when two scans call it at once, and one pool cannot oversubscribe the cores.
"""

import logging
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_POOL_NAME = "mrdnode-kernel"


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where there is a place for it."""
    import numba

    announce_compiling()
    options: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """A helper that becomes part of each kernel that calls it."""
    import numba

    return cast(Function, numba.njit(inline="always")(function))


@cache
def announce_compiling() -> None:
    """Say so when numba first compiles anything, which it does only if nothing is cached."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, started: object) -> None:
            if not self.said:
                self.said = True
                logging.getLogger("mrdnode").warning("compiling the kernels; this happens once after installing")

        def on_end(self, ended: object) -> None:
            pass

    event.register("numba:compile", Announcer())


def thread_count() -> int:
    """How many threads the caller may keep busy."""
    if threading.current_thread().name.startswith(_POOL_NAME):
        return 1
    return max(core_count() // max(_Sharing.processes(), 1), 1)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Sharing:
    processes: Callable[[], int] = staticmethod(lambda: 1)


def share_cores(processes: Callable[[], int]) -> None:
    """From now on use only a fair share of the cores, among as many busy processes as `processes` counts."""
    _Sharing.processes = staticmethod(processes)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), thread_name_prefix=_POOL_NAME)


def for_each(work: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Run `work` on every item, side by side; or in turn, when called from within other such work."""
    pending = iter(list(items))

    def drain() -> None:
        for item in pending:
            work(item)

    if thread_count() == 1:
        drain()
    else:
        for worker in [_pool().submit(drain) for _ in range(thread_count())]:
            worker.result()


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`[work(item) for item in items]`, side by side."""
    results: dict[int, Result] = {}
    for_each(lambda index: results.setdefault(index, work(items[index])), range(len(items)))
    return [results[index] for index in range(len(items))]


def shares(count: int, runs: int | None = None) -> list[slice]:
    """Split `range(count)` into one run per thread. Give `runs` if their sum must be the same on any machine."""
    step = max(1, -(-count // (runs or thread_count())))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
