"""The messages between the listening process and a worker."""

import pickle
import socket
import struct
import threading
from dataclasses import dataclass
from pathlib import Path

from mrdnode.core.limits import Limits
from mrdnode.node.server.noise_store import NoiseStore

_HEAD = struct.Struct("<?Q")


@dataclass(frozen=True)
class Job:
    spool: Path
    borrowed_noise: int  # how many of the first readouts came from the noise store
    answered: int  # how many of the first queries the listener has answered
    store: NoiseStore
    limits: Limits


class EndOfInput:
    """The spool will not grow any more."""


@dataclass(frozen=True)
class Pulse:
    moves: int
    cpu_s: float
    starved: bool  # It has read all that there is, and waits for more.
    working: tuple[str, ...]


@dataclass(frozen=True)
class Done:
    chain: str
    images: int
    busy_s: dict[str, float]
    error: str | None
    reusable: bool  # No thread of the scan is left.


class Link:
    """Bytes, which are replies for the client, pass as they are. Anything else is pickled."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket, self._sending = connection, threading.Lock()

    def send(self, message: object) -> None:
        payload = message if isinstance(message, bytes) else pickle.dumps(message)
        with self._sending:
            self.socket.sendall(_HEAD.pack(payload is message, len(payload)))
            self.socket.sendall(payload)

    def receive(self) -> object:
        raw, size = _HEAD.unpack(self._exactly(_HEAD.size))
        return self._exactly(size) if raw else pickle.loads(self._exactly(size))

    def _exactly(self, size: int) -> bytearray:
        rest = memoryview(payload := bytearray(size))
        while rest:
            if not (count := self.socket.recv_into(rest)):
                raise EOFError
            rest = rest[count:]
        return payload
