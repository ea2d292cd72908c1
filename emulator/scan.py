"""Runs an emulated scan."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator

from mrdnode.core import Acquisitions, Image, Message
from mrdnode.core.standard import Array, elapsed_ms
from mrdnode.emulator.engines.base import Engine
from mrdnode.emulator.engines.bloch import BlochEngine
from mrdnode.emulator.engines.fast import FastEngine
from mrdnode.emulator.header import header_of
from mrdnode.emulator.physiology import TICK_S
from mrdnode.emulator.player import Played
from mrdnode.emulator.protocol import Protocol
from mrdnode.emulator.records import Recorder
from mrdnode.emulator.setup import Setup
from mrdnode.emulator.truth import Truth

_BLOCK_READOUTS = 32
_PHYSIOLOGY_TAIL_S = 0.1


class EmulatedScan:
    """One run of a protocol. Go through `messages()` once, and then ask for the `truth()`."""

    def __init__(
        self, protocol: Protocol, name: str, seed: int = 0, note: Callable[[str], None] = lambda text: None
    ) -> None:
        self.setup = Setup(protocol, seed, note)
        self.header = header_of(self.setup, name)
        self.physiology = self.setup.new_physiology()
        self.elapsed_s, self._realtime = 0.0, False
        self._engine: Engine = (BlochEngine if protocol.engine == "bloch" else FastEngine)(self.setup, self.physiology)
        self._truth = Truth(self.setup, self.physiology)

    @property
    def duration_s(self) -> float:
        return self.setup.survey.duration_s

    def fraction_done(self) -> float:
        return min((self.elapsed_s if self._realtime else self._engine.done_s()) / self.duration_s, 1.0)

    def messages(self, *, realtime: bool = False) -> Iterator[Message]:
        """Readouts and waveforms in the order in which they are complete; if `realtime`, none before its time."""
        self._realtime = realtime
        return _paced(self._timed()) if realtime else _in_blocks(message for _, message in self._timed())

    def truth(self) -> Iterator[Image]:
        return self._truth.images()

    def truth_at(self, stamp: int) -> Array:
        return self._truth.at(float(elapsed_ms(stamp, round(self.setup.protocol.start_time_s / TICK_S))) / 1e3)

    def _timed(self) -> Iterator[tuple[float, Message]]:
        recorder = Recorder(self.setup, self.physiology)
        unsent: deque[Played] = deque()

        def timeline() -> Iterator[Played]:
            for played in self.setup.timeline(self.physiology):
                if self.setup.protocol.sequence_waveforms:
                    unsent.append(played)
                yield played

        def waveforms_until(time_s: float) -> Iterator[tuple[float, Message]]:
            while unsent and unsent[0].end_s <= time_s:
                played = unsent.popleft()
                yield from recorder.physiology_until(played.end_s)
                yield from ((played.end_s, waveform) for waveform in recorder.sequence_waveforms(played))
            yield from recorder.physiology_until(time_s)

        yield from ((0.0, block) for block in recorder.noise_scan())
        for received in self._engine.run(timeline()):
            readout = received.readout
            self.elapsed_s = readout.start_s + len(readout.k_per_m) * readout.dwell_s
            yield from waveforms_until(self.elapsed_s)
            block = recorder.readout(readout, received.data)
            self._truth.observe(received, block)
            yield self.elapsed_s, block
        self.elapsed_s = self.duration_s
        yield from waveforms_until(self.duration_s + _PHYSIOLOGY_TAIL_S)


def _paced(timed: Iterator[tuple[float, Message]]) -> Iterator[Message]:
    start_s = math.inf
    for due_s, message in timed:
        # The clock starts with the first echo, so that compiling the engine does not make the scan late.
        if start_s == math.inf and isinstance(message, Acquisitions) and due_s > 0:
            start_s = time.monotonic() - due_s
        if start_s < math.inf:
            time.sleep(max(start_s + due_s - time.monotonic(), 0))
        yield message


def _in_blocks(messages: Iterator[Message]) -> Iterator[Message]:
    held: list[Acquisitions] = []
    for message in messages:
        if held and not (
            isinstance(message, Acquisitions) and _alike(held[0], message) and len(held) < _BLOCK_READOUTS
        ):
            yield Acquisitions.join(held)
            held = []
        if isinstance(message, Acquisitions):
            held.append(message)
        else:
            yield message
    if held:
        yield Acquisitions.join(held)


def _alike(first: Acquisitions, second: Acquisitions) -> bool:
    fields = ["number_of_samples", "trajectory_dimensions", "encoding_space_ref"]
    return bool(first.headers[fields] == second.headers[fields])
