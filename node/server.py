"""The node: a TCP server that reconstructs one scan per connection."""

import logging
import socket
import socketserver
import time
from contextlib import closing, suppress
from itertools import count

from mrdnode.core import ChainError, Image, MrdnodeError, Text
from mrdnode.core.documents import parse_document
from mrdnode.core.errors import describe
from mrdnode.formats import wire
from mrdnode.formats.sources import Source, stream_source
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.node_settings import NodeSettings
from mrdnode.node.pipeline import AUTO, Pipeline

_log = logging.getLogger("mrdnode")
_DRAIN_QUIET_S = 5.0


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, settings: NodeSettings) -> None:
        self.settings = settings
        self.catalogue = Catalogue(settings.gadget_folders)
        self.scan_numbers = count(1)
        Pipeline.named(AUTO, self.catalogue)  # Imports the numerics now, not during the first scan.
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            super().__init__((settings.host, settings.port), _Connection)
        except OSError as error:
            raise MrdnodeError(f"cannot listen on {settings.host}:{settings.port}: {error.strerror}") from error

    @property
    def port(self) -> int:
        return int(self.server_address[1])


class _Connection(socketserver.BaseRequestHandler):
    server: Server
    request: socket.socket

    def handle(self) -> None:
        started = time.monotonic()
        name = f"scan {next(self.server.scan_numbers)} from {self.client_address[0]}"
        self.request.settimeout(self.server.settings.idle_timeout_s)
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            images = self._reconstruct()
            _log.info("%s: %d images in %.2f s", name, images, time.monotonic() - started)
        except Exception as error:
            problem = describe(error)
            if isinstance(error, TimeoutError):
                problem = f"the client was idle for {self.server.settings.idle_timeout_s:g} s"
            _log.error("%s: %s", name, problem, exc_info=_log.isEnabledFor(logging.DEBUG))
            with suppress(OSError):
                self.request.settimeout(_DRAIN_QUIET_S)
                self.request.sendall(wire.encode(Text(problem, "error")))
        with suppress(OSError):
            self.request.sendall(wire.CLOSE)
            self._drain()

    def _reconstruct(self) -> int:
        source = stream_source(wire.Decoder(self.request.recv_into, "the client's stream"), "the client's stream")
        images = 0
        _, results = self._pipeline(source).start(source)
        with closing(results):
            for result in results:
                self.request.sendall(wire.encode(result))
                images += isinstance(result, Image)
        return images

    def _pipeline(self, source: Source) -> Pipeline:
        """No folder is given to look in, so a client cannot make the node read a file."""
        if isinstance(source.config, wire.ConfigText):
            if source.config.text.lstrip().startswith("<"):
                raise ChainError("the config is XML; send the name of a chain, or its YAML")
            return Pipeline.from_document(parse_document(source.config.text, "config"), self.server.catalogue)
        return Pipeline.named((source.config and source.config.name) or AUTO, self.server.catalogue)

    def _drain(self) -> None:
        """Hanging up on unread input resets the connection, and the client may lose our last words."""
        self.request.shutdown(socket.SHUT_WR)
        self.request.settimeout(_DRAIN_QUIET_S)
        while self.request.recv(2**20):
            pass
