"""Timing and reporting. Import this first: it sets BLAS to one thread, as the command line does."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
MRDNODE = str(Path(sys.executable).with_name("mrdnode"))
DATA = Path(os.environ.get("MRDNODE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

_missed: list[str] = []


def seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """The best of `repeats` runs, after one that warms up."""
    times_s = []
    for _ in range(repeats + 1):
        start_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - start_s)
    return min(times_s[1:])


def side_by_side(works: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """The best time of each. They take turns, so that a busy spell of the machine falls on all alike."""
    best_s = [float("inf")] * len(works)
    for _ in range(rounds):
        for number, work in enumerate(works):
            time.sleep(0.01)  # OpenMP's threads spin for a while after their work.
            start_s = time.perf_counter()
            work()
            best_s[number] = min(best_s[number], time.perf_counter() - start_s)
    return best_s


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int


def process_cost(*command: object, **options: Any) -> Cost:
    """Of a whole process, which must succeed."""
    # A child's peak starts at its parent's size, so a small process stands between.
    probe = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    time_s, peak_kib = subprocess.check_output([sys.executable, "-c", probe, *map(str, command)], **options).split()
    return Cost(float(time_s), int(peak_kib) * 1024)


def heading(title: str) -> None:
    print(f"\n{title} ({THREADS} threads)")


def row(name: str, text: str) -> None:
    print(f"  {name:56} {text}", flush=True)


def target(name: str, value: float, *, at_least: float | None = None, at_most: float | None = None) -> None:
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    bound = f"≥ {at_least:g}" if at_least is not None else f"≤ {at_most:g}"
    row(name, f"{value:<8.3g} target {bound}: {'met' if met else 'MISSED'}")
    if not met:
        _missed.append(name)


def finish() -> None:
    sys.exit(f"missed: {'; '.join(_missed)}" if _missed else 0)
