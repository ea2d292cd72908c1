"""Sends a scan to any MRD server and yields what comes back."""

import socket
import ssl
import threading
from collections.abc import Generator, Iterable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple, Self

from mrdnode.core import Message, MrdnodeError, Text
from mrdnode.core.errors import describe
from mrdnode.formats import wire
from mrdnode.node.sockets import Duplex

_CONNECT_TIMEOUT_S = 10.0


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


def exchange(
    address: Address, outgoing: Iterable[Message], timeout_s: float, tls: ssl.SSLContext | None = None
) -> Generator[Message, None, None]:
    """Send `outgoing` and a close, while yielding the replies. A reply that reports an error is raised."""
    connection = connect(address, tls)
    sender = Sender(connection, map(wire.encode, outgoing))
    errors: list[str] = []

    def read_into(buffer: memoryview) -> int:
        try:
            return connection.receive(buffer, lambda: connection.quiet_s > timeout_s and not sender.preparing)
        except TimeoutError:
            raise MrdnodeError(f"the server at {address} neither read nor replied for {timeout_s:g} s") from None

    with closing(connection):
        sender.start()
        try:
            for reply in wire.Decoder(read_into, f"the reply from {address}"):
                if isinstance(reply, Text) and reply.level == "error":
                    errors.append(reply.text.splitlines()[-1] if reply.text else "no reason given")
                elif not isinstance(reply, wire.Response | wire.Dependency):
                    yield reply
        except (MrdnodeError, OSError) as error:
            if not (errors or sender.failure):
                problem = describe(error)
                raise MrdnodeError(
                    problem if isinstance(error, MrdnodeError) else f"{address} hung up: {problem}"
                ) from error
        finally:
            sender.hang_up()
    if sender.failure:
        raise sender.failure
    if errors:
        raise MrdnodeError(f"the server reports: {errors[0]}")
    if not sender.sent_all:
        raise MrdnodeError(f"the server at {address} closed the scan before all of it was sent")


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
