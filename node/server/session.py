"""One connection: its input goes to a spool, and a worker's replies go back, for as long as both behave."""

import select
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from mrdnode.core import Acquisitions, Message, MrdnodeError, Text
from mrdnode.core.errors import describe
from mrdnode.core.limits import declared_channels, expected_bytes
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.header import read_header
from mrdnode.formats.mrd.sockets import Duplex
from mrdnode.node.server.link import Done, EndOfInput, Job, Pulse
from mrdnode.node.server.noise_store import NoiseStore
from mrdnode.node.server.opening import read_opening
from mrdnode.node.server.pool import Pool, Worker
from mrdnode.node.server.settings import NodeSettings
from mrdnode.node.server.spool import Spool
from mrdnode.node.server.watchdog import Watchdog

_BUFFER_BYTES = 2**20
_MOST_OPENING_BYTES = 4 * wire.MOST_TEXT_BYTES
_ASSUMED_CHANNELS = 64  # where neither the header nor the first message tells
_GRACE_S, _DRAIN_QUIET_S = 1.0, 5.0


@dataclass
class Outcome:
    chain: str = ""
    images: int = 0
    received_bytes: int = 0
    busy_s: dict[str, float] = field(default_factory=dict)
    error: str | None = None
    recording: str | None = None
    unrecorded: bool = False  # The client sent more than could be kept.


class Session:
    def __init__(
        self, client: Duplex, settings: NodeSettings, pool: Pool, store: NoiseStore, stopping: threading.Event
    ) -> None:
        self.outcome = Outcome()
        self._client, self._settings, self._pool, self._stopping = client, settings, pool, stopping
        self._store = store
        self._unspooled = bytearray()  # what has come while it is not yet known whether this is a scan
        self._spool: Spool | None = None
        self._pump = threading.Thread(target=self._take_input, daemon=True)
        self._input_fault: str | None = None  # Not the error, whose frames would keep the buffers until a collection.
        self._hung_up_s: float | None = None
        self._closed_s: float | None = None
        self._deaf = False

    def run(self, refusal: str | None = None) -> Outcome:
        """Up to the last reply but the close. With a `refusal`, a scan is only recorded."""
        try:
            self._serve(refusal)
        except Exception as error:
            self.outcome.error = self.outcome.error or describe(error)
        if self._settings.record_folder:
            self._record()
        self.outcome.received_bytes = self._spool.size if self._spool else len(self._unspooled)
        return self.outcome

    def close(self) -> None:
        """Hanging up on unread input resets the connection, and the client may lose our last words; so drain it."""
        last_words = wire.encode(Text(self.outcome.error, "error")) if self.outcome.error else b""
        if not self._pump.ident:
            self._pump.start()
        with suppress(OSError):
            if not self._deaf:
                self._client.send(last_words + wire.CLOSE, lambda: self._client.quiet_s > _DRAIN_QUIET_S)
        self._client.shut(socket.SHUT_WR)
        self._closed_s = time.monotonic()
        self._pump.join()
        if self._spool:
            self._spool.close()

    def _serve(self, refusal: str | None) -> None:
        decoder = wire.Decoder(self._receive_opening, "the client's stream")
        if (opening := read_opening(decoder, self._store, bool(self._settings.record_folder), self._reply)) is None:
            return
        header = read_header(opening.xml)[0]
        self._settings.limits.check_header(header)
        declared = declared_channels(header)
        coils = max(decoder.next_channels() or (declared if declared > 1 else _ASSUMED_CHANNELS), declared)
        noise = self._cited_noise(header)
        # The stored noise scan goes before the data, so that a recording is whole in itself.
        start = len(self._unspooled) - len(decoder.unread())
        self._unspooled[start:start] = b"".join(map(wire.encode, noise))
        spool = self._start_spooling()
        if refusal:
            raise MrdnodeError(refusal)
        worker, limits = self._pool.acquire(expected_bytes(header, coils), lambda: self._check_input(spool))
        self._supervise(worker, Job(spool.path, sum(map(len, noise)), opening.answered, self._store, limits), spool)

    def _start_spooling(self) -> Spool:
        try:
            self._spool = Spool(self._settings)
            self._spool.write(bytes(self._unspooled))
        except MrdnodeError as error:
            self._input_fault = str(error)
            raise
        self._unspooled.clear()
        self._pump.start()
        return self._spool

    def _record(self) -> None:
        """A scan that failed can be replayed only if all of it is kept, however early it was refused."""
        outcome = self.outcome
        if outcome.error and self._unspooled and not self._input_fault:
            with suppress(MrdnodeError):
                self._start_spooling()
        if outcome.error and self._spool:
            self._await_the_rest(self._spool)
        if self._spool and self._spool.size:
            self._spool.make_room()
            outcome.recording = self._spool.path.name
            outcome.unrecorded = self._spool.size > self._settings.record_gb * 1e9
        if self._input_fault and outcome.error:
            outcome.unrecorded = True
            outcome.error += f"; {self._input_fault}" * (self._input_fault not in outcome.error)

    def _await_the_rest(self, spool: Spool) -> None:
        """Clients stop sending when they hear an error. So the cause goes out as a warning now, and as that later."""
        if self._pump.is_alive() and not (self._input_fault or self._deaf):
            with suppress(MrdnodeError):
                self._reply(Text(f"{self.outcome.error}; the rest of the scan is still recorded", "warning"))
        while self._pump.is_alive() and not self._input_fault:
            silent_s = time.monotonic() - self._client.received_s
            if silent_s > (_GRACE_S / 4 if spool.looks_whole else self._settings.idle_timeout_s):
                return
            self._pump.join(0.05)

    def _receive_opening(self, buffer: memoryview) -> int:
        def give_up() -> bool:
            return self._client.quiet_s > self._settings.idle_timeout_s or (
                self._stopping.is_set() and not self._unspooled
            )

        if len(self._unspooled) > _MOST_OPENING_BYTES:
            raise MrdnodeError(f"the client sent more than {_MOST_OPENING_BYTES // 2**20} MiB before its first readout")
        try:
            count = self._client.receive(buffer, give_up)
        except TimeoutError:
            raise self._idle("sent nothing") from None
        self._unspooled += buffer[:count]
        return count

    def _idle(self, fault: str) -> MrdnodeError:
        return MrdnodeError(f"the client {fault} for {self._client.quiet_s:.3g} s")

    def _cited_noise(self, header: Any) -> list[Acquisitions]:
        try:
            noise = self._store.noise_for(header)
        except MrdnodeError:
            noise = []
        if noise is not None:
            self._reply(Text("the noise scan that the header cites is " + ("used" if noise else "not stored here")))
        return noise or []

    def _take_input(self) -> None:
        buffer = memoryview(bytearray(_BUFFER_BYTES))

        def give_up() -> bool:
            return self._closed_s is not None and (self._deaf or self._client.quiet_s > _DRAIN_QUIET_S)

        with suppress(OSError):
            while count := self._client.receive(buffer, give_up):
                try:
                    if self._spool and not self._input_fault and (self._spool.recorded or not self.outcome.error):
                        self._spool.write(buffer[:count])
                except MrdnodeError as error:
                    self._input_fault = str(error)
                if self._closed_s and time.monotonic() - self._closed_s > self._settings.idle_timeout_s:
                    break
        self._hung_up_s = time.monotonic()

    def _reply(self, message: Message | bytearray) -> None:
        try:
            payload = message if isinstance(message, bytearray) else wire.encode(message)
            self._client.send(payload, lambda: self._client.quiet_s > self._settings.idle_timeout_s)
        except OSError as error:
            self._deaf = True  # Half a message may have gone, so nothing can follow it.
            raise (
                self._idle("read nothing") if isinstance(error, TimeoutError) else MrdnodeError("the client hung up")
            ) from error

    def _check_input(self, spool: Spool) -> None:
        if self._input_fault:
            raise MrdnodeError(self._input_fault)
        # Within the grace, the worker may reach the place and say exactly what is missing.
        if self._hung_up_s and not spool.looks_whole and time.monotonic() - self._hung_up_s > _GRACE_S:
            raise MrdnodeError("the client's stream is cut short: it hung up without a close message")

    def _supervise(self, worker: Worker, job: Job, spool: Spool) -> None:
        done = None
        try:
            worker.link.socket.settimeout(self._settings.hang_timeout_s)
            worker.link.send(job)
            done = self._relay(worker, spool)
        except (EOFError, OSError):
            self.outcome.error = f"the reconstruction's process crashed (exit code {worker.kill()})"
        except MrdnodeError as error:
            self.outcome.error = str(error)
            done = _wound_down(worker)
        finally:
            self._pool.release(worker, done is not None and done.reusable)
        if done:
            self.outcome.chain, self.outcome.images, self.outcome.busy_s = done.chain, done.images, done.busy_s
            self.outcome.error = self.outcome.error or done.error

    def _relay(self, worker: Worker, spool: Spool) -> Done:
        watchdog, told, idle_s = Watchdog(self._settings), False, self._settings.idle_timeout_s
        while True:
            if self._hung_up_s and not told:
                worker.link.send(EndOfInput())
                told = True
            if select.select([worker.link.socket], [], [], 0.02)[0]:
                match message := worker.link.receive():
                    case Done():
                        return message
                    case bytearray():
                        self._reply(message)
                        watchdog.reset()
                    case Pulse():
                        spool.opened_by_reader()
                        watchdog.hear(message)
            self._check_input(spool)
            watchdog.check()
            if watchdog.starved_s > idle_s and time.monotonic() - self._client.received_s > idle_s:
                raise MrdnodeError(f"the client sent nothing for {idle_s:g} s")


def _wound_down(worker: Worker) -> Done | None:
    """A worker that ends its scan quickly can be kept."""
    deadline_s = time.monotonic() + _GRACE_S
    with suppress(EOFError, OSError):
        worker.link.socket.settimeout(_GRACE_S)
        worker.link.send(EndOfInput())
        while time.monotonic() < deadline_s:
            if isinstance(message := worker.link.receive(), Done):
                return message
    return None
