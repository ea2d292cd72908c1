"""A socket that one thread may read while another writes, which TLS does not allow by itself."""

import select
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress

_POLL_S = 0.1


class Duplex:
    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setblocking(False)
        self._socket, self._lock = connection, threading.Lock()
        self.received_s = self.sent_s = time.monotonic()

    def receive(self, buffer: memoryview, give_up: Callable[[], bool]) -> int:
        """Raises `TimeoutError` once `give_up` says so. 0 means that the peer has hung up."""
        count = self._when_ready(lambda: self._socket.recv_into(buffer), False, give_up)
        self.received_s = time.monotonic()
        return count

    def send(self, payload: bytes | bytearray | memoryview, give_up: Callable[[], bool]) -> None:
        rest, self.sent_s = memoryview(payload), time.monotonic()
        while rest:
            rest = rest[self._when_ready(lambda: self._socket.send(rest[: 2**20]), True, give_up) :]  # noqa: B023
            self.sent_s = time.monotonic()

    @property
    def quiet_s(self) -> float:
        return time.monotonic() - max(self.received_s, self.sent_s)

    def _when_ready(self, act: Callable[[], int], writing: bool, give_up: Callable[[], bool]) -> int:
        while True:
            try:
                with self._lock:
                    return act()
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError) as error:
                if give_up():
                    raise TimeoutError from None
                for_room = writing if isinstance(error, BlockingIOError) else isinstance(error, ssl.SSLWantWriteError)
                with suppress(ValueError):  # Closed by the other thread, which the next try reports.
                    select.select([self._socket] * (not for_room), [self._socket] * for_room, [], _POLL_S)

    def shut(self, how: int) -> None:
        with suppress(OSError), self._lock:
            socket.socket.shutdown(self._socket, how)  # A TLS socket's own would drop the encryption.

    def close(self) -> None:
        with self._lock:
            self._socket.close()
