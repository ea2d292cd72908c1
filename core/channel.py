"""A queue between threads, bounded in bytes."""

import threading
from collections import deque
from collections.abc import Iterator

from mrdnode.core.messages import Message


class Aborted(BaseException):
    """The scan was given up. Not an `Exception`, so that a gadget's own handlers let it through."""


class Channel:
    """A message larger than `capacity_bytes` passes when the channel is empty."""

    def __init__(self, capacity_bytes: int) -> None:
        self._capacity_bytes = capacity_bytes
        self._held_bytes = 0
        self._queue: deque[tuple[Message, int]] = deque()
        self._changed = threading.Condition()
        self._closed = False
        self._aborted = False

    def put(self, message: Message) -> None:
        size = message.nbytes
        with self._changed:
            self._changed.wait_for(
                lambda: self._closed or not self._queue or self._held_bytes + size <= self._capacity_bytes
            )
            if self._closed:
                raise Aborted
            self._queue.append((message, size))
            self._held_bytes += size
            self._changed.notify_all()

    def close(self, *, abort: bool = False) -> None:
        """Take no more. The reader still gets what is queued, unless the channel is aborted."""
        with self._changed:
            self._closed = True
            self._aborted |= abort
            self._changed.notify_all()

    def __iter__(self) -> Iterator[Message]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._queue)
                if self._aborted:
                    raise Aborted
                if not self._queue:
                    return
                message, size = self._queue.popleft()
                self._held_bytes -= size
                self._changed.notify_all()
            yield message
