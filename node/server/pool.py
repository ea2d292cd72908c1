"""Warm worker processes, handed out in the order in which scans ask for them, each with its part of the memory."""

import atexit
import logging
import math
import multiprocessing
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mrdnode.core import MrdnodeError
from mrdnode.core.limits import Limits
from mrdnode.node.server.link import Link
from mrdnode.node.server.settings import NodeSettings

_log = logging.getLogger("mrdnode")
_PROCESSES = multiprocessing.get_context("spawn")  # A fork would copy the listener's sockets and locks.
_RETRY_S = 2.0


def _work(*arguments: Any) -> None:
    from mrdnode.node.server.worker import work  # The listener does without the numerics.

    work(*arguments)


class Worker:
    def __init__(self, settings: NodeSettings, busy: object) -> None:
        ours, theirs = socket.socketpair()
        self.link, debug = Link(ours), _log.isEnabledFor(logging.DEBUG)
        self.process = _PROCESSES.Process(target=_work, args=(theirs, settings, busy, debug), name="mrdnode-worker")
        with theirs:
            self.process.start()

    def kill(self) -> int | None:
        """Its exit code."""
        self.process.kill()
        self.process.join()
        self.link.socket.close()
        return self.process.exitcode


class Pool:
    def __init__(self, settings: NodeSettings) -> None:
        self._settings, self._busy = settings, _PROCESSES.RawValue("i", 0)
        self._changed = threading.Condition()
        self._all: set[Worker] = set()
        self._idle: list[Worker] = []
        self._queue: deque[object] = deque()
        self._limits = settings.limits
        self._shares: dict[Worker, int] = {}  # of the memory, which is cut into as many as there are workers
        self._closed = False
        atexit.register(self.close)
        try:
            for worker in [self._started() for _ in range(settings.workers)]:
                self._wait_until_warm(worker)
        except BaseException:
            self.close()
            raise

    @property
    def counts(self) -> dict[str, int]:
        return {"idle": len(self._idle), "running": int(self._busy.value), "queued": len(self._queue)}

    def _started(self) -> Worker:
        with self._changed:
            if self._closed:
                raise MrdnodeError("the node is stopping")
            self._all.add(worker := Worker(self._settings, self._busy))
        return worker

    def _wait_until_warm(self, worker: Worker) -> None:
        try:
            worker.link.receive()
        except (EOFError, OSError):
            self._all.discard(worker)
            raise MrdnodeError(f"a worker process failed to start (exit code {worker.kill()})") from None
        with self._changed:
            self._idle.append(worker)
            self._changed.notify_all()

    def acquire(self, expected_bytes: float, check: Callable[[], None]) -> tuple[Worker, Limits]:
        """Waits its turn, and for its memory. `check` is called meanwhile, and raises to give up."""
        all_shares = self._settings.workers
        share_bytes = max(self._limits.memory_bytes, 1) / all_shares
        shares = max(math.ceil(min(expected_bytes / share_bytes, all_shares)), 1)
        with self._changed:
            self._queue.append(ticket := object())
            try:
                while True:
                    check()
                    if self._closed:
                        raise MrdnodeError("the node is stopping")
                    if self._idle and self._queue[0] is ticket and sum(self._shares.values()) + shares <= all_shares:
                        if (worker := self._idle.pop()).process.is_alive():
                            self._busy.value += 1
                            self._shares[worker] = shares
                            return worker, replace(self._limits, memory_bytes=int(shares * share_bytes))
                        threading.Thread(target=self._replace, args=[worker], daemon=True).start()
                    else:
                        self._changed.wait(0.1)
            finally:
                self._queue.remove(ticket)
                self._changed.notify_all()

    def release(self, worker: Worker, reusable: bool) -> None:
        if not reusable:
            worker.kill()  # Only then is its memory free.
        with self._changed:
            self._busy.value -= 1
            del self._shares[worker]
            if reusable:
                self._idle.append(worker)
                self._changed.notify_all()
                return
        threading.Thread(target=self._replace, args=[worker], daemon=True).start()

    def _replace(self, worker: Worker) -> None:
        self._all.discard(worker)
        worker.kill()
        while not self._closed:
            with suppress(MrdnodeError, OSError):
                return self._wait_until_warm(self._started())
            if not self._closed:
                _log.error("a worker process failed to start; trying again")
                time.sleep(_RETRY_S)
        return None

    def close(self) -> None:
        atexit.unregister(self.close)
        with self._changed:
            self._closed = True
        for worker in list(self._all):
            worker.kill()
