"""Work on a Dask cluster."""

import logging
import queue
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from mrdnode.core import MrdnodeError
from mrdnode.core.errors import describe, extra
from mrdnode.core.farming import Farm
from mrdnode.toolbox.threads import share_cores

_CONNECT_S, _WITHOUT_WORKERS_S, _POLL_S = 10, 60, 0.5


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client

    def completed(
        self, work: Callable[..., Any], items: Sequence[Any], waiting: Callable[[], None] = lambda: None
    ) -> Iterator[tuple[int, Any]]:
        """Each item's index with its result or its exception, as they finish. Dask reruns what a dead worker had."""
        with warnings.catch_warnings(action="ignore"):
            # Items travel in the tasks, and not scattered, so that the scheduler can hand them out again.
            pending = {self._client.submit(work, item, pure=False): index for index, item in enumerate(items)}
        finished, staffed_s = queue.SimpleQueue[Any](), time.monotonic()
        for future in pending:
            future.add_done_callback(finished.put)
        try:
            while pending:
                try:
                    future = finished.get(timeout=_POLL_S)
                except queue.Empty:
                    waiting()
                    if self._client.status == "running" and self._client.nthreads():
                        staffed_s = time.monotonic()
                    elif time.monotonic() - staffed_s > _WITHOUT_WORKERS_S:
                        raise MrdnodeError(f"the cluster has had no workers for {_WITHOUT_WORKERS_S} s") from None
                else:
                    yield pending.pop(future), _outcome(future)
        finally:
            for future in pending:
                future.release()

    def farm(self, waiting: Callable[[], None] = lambda: None) -> Farm:
        def run(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
            finished, due = {}, 0
            for index, outcome in self.completed(work, items, waiting):
                if isinstance(outcome, BaseException):
                    raise outcome
                finished[index] = outcome
                while due in finished:
                    yield finished.pop(due)
                    due += 1

        return run


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:
        if type(error).__name__ == "KilledWorker":
            return MrdnodeError("it crashed every worker that tried it")
        return error


@contextmanager
def open_cluster(scheduler: str | None, processes: int = 1) -> Iterator[Cluster]:
    """The one at `scheduler`, or else some processes of our own on loopback."""
    distributed = extra("distributed", "cluster")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        local = {
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
            "silence_logs": logging.CRITICAL,
        }
        # The scheduler serves pages even without a dashboard, by default on every interface.
        local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
        target = scheduler or stack.enter_context(
            distributed.LocalCluster(n_workers=processes, memory_limit=0, **local)
        )
        try:
            client = stack.enter_context(distributed.Client(target, timeout=_CONNECT_S, set_as_default=False))
        except (OSError, ValueError) as error:
            raise MrdnodeError(f"cannot reach a Dask scheduler at {scheduler}: {describe(error)}") from error
        if not scheduler:
            client.run(share_cores, processes.__int__)
        yield Cluster(client)
