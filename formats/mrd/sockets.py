"""Connections to MRD peers."""

import select
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from mrdnode.core.errors import MrdnodeError, describe
from mrdnode.formats.mrd import wire

_POLL_S, _CONNECT_TIMEOUT_S = 0.1, 10.0


class Duplex:
    """A socket that one thread may read while another writes, which TLS does not allow by itself."""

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


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        host, _, port = text.rpartition(":")
        if not (port.isdecimal() and 0 < int(port) < 2**16):
            raise ValueError(f"'{text}' is not HOST:PORT")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def tls_context(authority: Path | None, certificate: Path | None) -> ssl.SSLContext | None:
    if not (authority or certificate):
        return None
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            context.load_cert_chain(certificate)
    except OSError as error:
        raise MrdnodeError(f"cannot load the TLS certificates: {describe(error)}") from error
    return context


def connect(address: Address, tls: ssl.SSLContext | None = None) -> Duplex:
    try:
        connection = socket.create_connection(address, _CONNECT_TIMEOUT_S)
        return Duplex(tls.wrap_socket(connection, server_hostname=address.host) if tls else connection)
    except OSError as error:
        raise MrdnodeError(f"cannot reach a server at {address}: {describe(error)}") from error


class Sender(threading.Thread):
    """Sends beside the reading of replies, since a server may wait until its images have been taken."""

    def __init__(self, connection: Duplex, payloads: Iterable[bytes], ending: bytes = wire.CLOSE) -> None:
        super().__init__(daemon=True)
        self.failure: Exception | None = None
        self.sent_all = self._stopped = False
        self.preparing = True  # While the input is slow, silence is not the server's fault.
        self._connection, self._payloads, self._ending = connection, payloads, ending

    def run(self) -> None:
        try:
            if all(map(self._send, self._payloads)):
                self.sent_all = True
                self._send(self._ending)
        except Exception as error:
            # No close is sent, so the server does not take half a scan for a whole one.
            self.failure = error
            self._connection.shut(socket.SHUT_RDWR)
        self.preparing = False

    def _send(self, payload: bytes) -> bool:
        self.preparing = False
        try:
            self._connection.send(payload, lambda: self._stopped)
        except OSError:
            return False  # The reader finds out why.
        self.preparing = True
        return True

    def hang_up(self) -> None:
        self._stopped = True
        self._connection.shut(socket.SHUT_RDWR)
        self.join(1.0)
