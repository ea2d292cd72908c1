"""The process that accepts connections, with a thread for each."""

import ipaddress
import logging
import socket
import socketserver
import ssl
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from itertools import count
from typing import Any, Self

from mrdnode.core import MrdnodeError, Text
from mrdnode.core.errors import describe, printable
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.sockets import Duplex
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.memory import trim_heap
from mrdnode.node.server.health import Tally, health_handler
from mrdnode.node.server.noise_store import NoiseStore
from mrdnode.node.server.pool import Pool
from mrdnode.node.server.session import Outcome, Session
from mrdnode.node.server.settings import NodeSettings

_log = logging.getLogger("mrdnode")
_HANDSHAKE_S = 10.0
_FULL = "the node is full; try later"
_RECORDED_LOAD = 2  # times `most_connections`. Up to it, a scan that finds the node full is still recorded.


class _Port(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 128

    def __init__(self, settings: NodeSettings, port: int, handler: Callable[..., Any]) -> None:
        self.address_family, self._allowed = socket.AF_INET6 if ":" in settings.host else socket.AF_INET, settings.allow
        try:
            super().__init__((settings.host, port), handler)
        except OSError as error:
            raise MrdnodeError(f"cannot listen on {settings.host}:{port}: {error.strerror}") from error

    def handle_error(self, request: Any, client_address: Any) -> None:
        """In one line, since a monitor that hangs up early is no cause for a traceback."""
        error = sys.exception() or OSError()
        _log.warning("%s: %s", client_address[0], describe(error), exc_info=_log.isEnabledFor(logging.DEBUG))

    def verify_request(self, request: Any, client_address: Any) -> bool:
        address = ipaddress.ip_address(client_address[0].partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        if self._allowed and not any(address in network for network in self._allowed):
            _log.warning("refused %s, which is not allowed", address)
            return False
        return True


class Server:
    """Serves from the start of a `with` block. At its end, running scans may finish."""

    def __init__(self, settings: NodeSettings) -> None:
        Catalogue(settings.gadget_folders)  # A fault in a plug-in is told here, and not by each worker.
        self.settings, self._tls = settings, _tls_context(settings)
        self._numbers, self._tally, self._stopping = count(1), Tally(), threading.Event()
        self._connections, self._changed = 0, threading.Condition()
        self.health_port: int | None = None
        for folder in filter(None, (settings.spool_folder, settings.record_folder, settings.noise_folder)):
            folder.mkdir(parents=True, exist_ok=True)
        self._store = NoiseStore(settings.noise_folder) if settings.noise_folder else NoiseStore.by_default()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            port = _Port(self.settings, self.settings.port, self._handle)
            stack.callback(port.server_close)
            self._pool = stack.enter_context(closing(Pool(self.settings)))
            if self.settings.health_port is not None:
                health = _Port(
                    self.settings, self.settings.health_port, health_handler(self._tally, lambda: self.counts)
                )
                self.health_port = _serving(health, stack)
            stack.callback(self._let_scans_finish)
            self.port = _serving(port, stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *problem: object) -> None:
        self._stack.close()

    @property
    def counts(self) -> dict[str, int]:
        """Of idle workers, and of running and waiting scans."""
        return self._pool.counts

    def _let_scans_finish(self) -> None:
        self._stopping.set()
        with self._changed:
            self._changed.wait_for(lambda: not self._connections)

    def _handle(self, connection: socket.socket, peer: Any, _: object) -> None:
        name, started_s = f"scan {next(self._numbers)} from {peer[0]}", time.monotonic()
        with self._changed:
            self._connections += 1
            load = self._connections / self.settings.most_connections
        try:
            connection.settimeout(_HANDSHAKE_S)
            with closing(
                client := Duplex(self._tls.wrap_socket(connection, server_side=True) if self._tls else connection)
            ):
                if load > (_RECORDED_LOAD if self.settings.record_folder else 1):
                    _log.error("%s: refused, as there are %d connections", name, self.settings.most_connections)
                    client.send(wire.encode(Text(_FULL, "error")) + wire.CLOSE, lambda: True)
                    return
                with closing(Session(client, self.settings, self._pool, self._store, self._stopping)) as session:
                    self._report(name, session.run(_FULL if load > 1 else None), time.monotonic() - started_s)
        except OSError as error:
            _log.error("%s: %s", name, describe(error))
        finally:
            with self._changed:
                self._connections -= 1
                self._changed.notify_all()
            if not self._connections:
                trim_heap()  # Or the process would stay as large as its busiest moment made it.

    def _report(self, name: str, outcome: Outcome, time_s: float) -> None:
        self._tally.add(outcome, time_s)
        steps = ", ".join(f"{step} {busy_s:.2f}" for step, busy_s in outcome.busy_s.items())
        parts = [
            f"{name}: {outcome.chain or 'no chain'}, {outcome.received_bytes / 1e6:.1f} MB",
            f"{outcome.images} images in {time_s:.2f} s",
            steps and f"seconds per gadget: {steps}",
            outcome.recording and f"recorded as {outcome.recording}",
            "NOT all of it is recorded" if outcome.unrecorded else None,
            outcome.error,
        ]
        line = printable("; ".join(filter(None, parts))[:4000])
        _log.log(logging.ERROR if outcome.error else logging.INFO, "%s", line)


def _serving(port: _Port, stack: ExitStack) -> int:
    threading.Thread(target=port.serve_forever, args=[0.05], daemon=True).start()
    stack.callback(port.server_close)
    stack.callback(port.shutdown)
    return int(port.server_address[1])


def _tls_context(settings: NodeSettings) -> ssl.SSLContext | None:
    if not settings.tls_certificate:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(settings.tls_certificate, settings.tls_key)
        if settings.tls_client_ca:
            context.load_verify_locations(settings.tls_client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise MrdnodeError(f"cannot load the TLS certificates: {describe(error)}") from error
    return context
