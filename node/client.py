"""Sends a scan to any MRD server and yields what comes back."""

import socket
import threading
import time
from collections.abc import Generator, Iterable
from contextlib import suppress
from typing import NamedTuple, Self

from mrdnode.core import Message, MrdnodeError, Text
from mrdnode.core.errors import describe
from mrdnode.formats import wire

_CONNECT_TIMEOUT_S = 10.0
_POLL_S = 0.25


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


def exchange(address: Address, outgoing: Iterable[Message], timeout_s: float) -> Generator[Message, None, None]:
    """Send `outgoing` and a close, while yielding the replies. A reply that reports an error is raised."""
    try:
        connection = socket.create_connection(address, _CONNECT_TIMEOUT_S)
    except OSError as error:
        raise MrdnodeError(f"cannot reach a server at {address}: {describe(error)}") from error
    sender = _Sender(connection, outgoing)
    errors: list[str] = []

    def read_into(buffer: memoryview) -> int:
        waiting_since = time.monotonic()
        while time.monotonic() - max(waiting_since, sender.last_progress) < timeout_s:
            with suppress(TimeoutError):
                return connection.recv_into(buffer)
        raise MrdnodeError(f"the server at {address} neither read nor replied for {timeout_s:g} s")

    with connection:
        connection.settimeout(_POLL_S)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sender.start()
        try:
            for reply in wire.Decoder(read_into, f"the reply from {address}"):
                if isinstance(reply, Text) and reply.level == "error":
                    errors.append(reply.text.splitlines()[-1] if reply.text else "no reason given")
                else:
                    yield reply
        except (MrdnodeError, OSError) as error:
            if not (errors or sender.failure):
                raise MrdnodeError(
                    describe(error) if isinstance(error, MrdnodeError) else f"{address} hung up"
                ) from error
        finally:
            sender.hang_up()
    if sender.failure:
        raise sender.failure
    if errors:
        raise MrdnodeError(f"the server reports: {errors[0]}")
    if not sender.sent_all:
        raise MrdnodeError(f"the server at {address} closed the scan before all of it was sent")


class _Sender(threading.Thread):
    """Sends beside the reading of replies, since a server may wait until its images have been taken."""

    def __init__(self, connection: socket.socket, outgoing: Iterable[Message]) -> None:
        super().__init__(daemon=True)
        self.failure: Exception | None = None
        self.sent_all = False
        self.last_progress = time.monotonic()
        self._connection = connection
        self._outgoing = outgoing

    def run(self) -> None:
        try:
            if all(self._send(wire.encode(message)) for message in self._outgoing):
                self.sent_all = True
                self._send(wire.CLOSE)
        except Exception as error:
            # No close is sent, so the server does not take half a scan for a whole one.
            self.failure = error
            with suppress(OSError):
                self._connection.shutdown(socket.SHUT_RDWR)

    def _send(self, payload: bytes) -> bool:
        rest = memoryview(payload)
        while rest:
            try:
                rest = rest[self._connection.send(rest) :]
                self.last_progress = time.monotonic()
            except TimeoutError:
                continue
            except OSError:
                return False  # The reader finds out why.
        return True

    def hang_up(self) -> None:
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        self.join(1.0)
