"""Compiled kernels and the one thread pool that runs them.

Kernels release the GIL and are spread over a shared pool, not over numba's own threads: its portable
threading layer aborts when two scans call it at once, and one pool cannot oversubscribe the cores.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

Item = TypeVar("Item")
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where there is a place for it."""
    import numba

    options: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


def thread_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="kernel")


def for_each(work: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Run `work` on every item, side by side. `work` must not call `for_each` itself."""
    pending = iter(list(items))

    def drain() -> None:
        for item in pending:
            work(item)

    for worker in [_pool().submit(drain) for _ in range(thread_count())]:
        worker.result()


def shares(count: int) -> list[slice]:
    """Split `range(count)` into one run per thread."""
    step = max(1, -(-count // thread_count()))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
