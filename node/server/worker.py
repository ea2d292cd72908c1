"""A worker process: reconstructs one spooled scan after another."""

import gc
import io
import os
import queue
import signal
import socket
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np

from mrdnode.core import Image, Message, MrdnodeError, Text
from mrdnode.core.errors import describe
from mrdnode.core.farming import in_turn
from mrdnode.core.runner import THREAD_NAME, Monitor
from mrdnode.formats.images.dicom import DicomMessages, ForDicom
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.streams import stream_source
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.cluster import open_cluster
from mrdnode.node.inputs.noise import NoiseTap
from mrdnode.node.memory import capped, return_memory, share_one_heap
from mrdnode.node.pipeline import AUTO, Pipeline
from mrdnode.node.server.link import Done, EndOfInput, Job, Link, Pulse
from mrdnode.node.server.opening import answer
from mrdnode.node.server.settings import NodeSettings
from mrdnode.toolbox.threads import share_cores
from mrdnode.toolbox.trajectories.gridding import Gridder

_PULSE_S, _POLL_S = 0.1, 0.003


def work(connection: socket.socket, settings: NodeSettings, busy: Any, debug: bool) -> None:
    """`busy.value` counts the scans that are running in all workers."""
    for number in (signal.SIGINT, signal.SIGTERM):  # The listener says when to stop.
        signal.signal(number, signal.SIG_IGN)
    share_one_heap()
    link, catalogue, scans = Link(connection), Catalogue(settings.gadget_folders), queue.SimpleQueue[_Scan]()
    share_cores(lambda: int(busy.value))

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                if isinstance(message := link.receive(), Job):
                    scans.put(scan := _Scan(message, link, settings))
                elif isinstance(message, EndOfInput):
                    scan.ended.set()
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    warm_up(catalogue)
    gc.freeze()
    link.send(None)
    while True:
        link.send(scans.get().run(catalogue, debug))
        return_memory()


def warm_up(catalogue: Catalogue) -> None:
    """Import the stock gadgets and load the kernels, so that the first scan does not wait for that."""
    Pipeline.named(AUTO, catalogue)
    Gridder(np.zeros((1, 2, 2), np.float32), (1, 8, 8), np.ones((1, 2), np.float32))(np.zeros((1, 1, 2), np.complex64))


def _for_the_wire(results: Iterator[Message], header: Any) -> Iterator[Message]:
    as_files = None
    for result in results:
        if isinstance(result, ForDicom):
            as_files = as_files or DicomMessages(header)
            yield from as_files(result)
        else:
            yield result


class _Scan:
    def __init__(self, job: Job, link: Link, settings: NodeSettings) -> None:
        self._settings = settings
        self.ended, self._finished = threading.Event(), threading.Event()
        self._job, self._link, self._monitor = job, link, Monitor()
        self._starved, self._images = False, 0

    def run(self, catalogue: Catalogue, debug: bool) -> Done:
        problem, pulses = None, threading.Thread(target=self._beat, daemon=True)
        try:
            with io.FileIO(self._job.spool) as self._file, capped(self._settings.limits.memory_bytes):
                pulses.start()
                self._reconstruct(catalogue)
        except Exception as error:
            problem = describe(error)
            if debug:
                traceback.print_exc()
        self._finished.set()
        self.ended.set()
        threads = [thread for thread in threading.enumerate() if thread.name == THREAD_NAME or thread is pulses]
        for thread in threads:
            thread.join(0.1 if thread is not pulses else None)
        reusable = not any(thread.is_alive() for thread in threads)
        return Done(self._monitor.chain, self._images, dict(self._monitor.busy_s), problem, reusable)

    def _reconstruct(self, catalogue: Catalogue) -> None:
        name, tap = "the client's stream", NoiseTap()
        source = stream_source(self._without_queries(wire.Decoder(self._read_into, name)), name)
        source.messages = map(tap.add, source.messages)
        pipeline = Pipeline.asked_for(source, catalogue)
        farm = self._farm if self._settings.scheduler else in_turn
        header, results, _ = pipeline.start(source, self._monitor, farm, self._job.limits)
        try:
            with closing(results):
                for result in _for_the_wire(results, header):
                    self._link.send(wire.encode(result))
                    self._images += isinstance(result, Image | wire.DicomFile)
        finally:
            own = [block[block.numbers >= self._job.borrowed_noise] for block in tap.blocks]
            try:
                self._job.store.keep(header, [block for block in own if len(block)])
            except (MrdnodeError, OSError) as error:
                self._link.send(wire.encode(Text(f"the noise scan could not be kept: {describe(error)}", "warning")))

    def _farm(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        deadline_s = time.monotonic() + self._settings.busy_timeout_s

        def waiting() -> None:
            self._monitor.moves += time.monotonic() < deadline_s  # To the watchdog, waiting looks like a hang.

        with open_cluster(self._settings.scheduler) as cluster:
            yield from cluster.farm(waiting)(work, items)

    def _without_queries(self, messages: wire.Decoder) -> Iterator[Message]:
        queries = 0
        for message in messages:
            if not isinstance(message, wire.Query):
                yield message
            elif (queries := queries + 1) > self._job.answered:
                self._link.send(wire.encode(answer(message)))

    def _read_into(self, buffer: memoryview) -> int:
        while True:
            last_chance = self.ended.is_set()
            if (count := self._file.readinto(buffer)) or last_chance:
                self._starved = False
                self._monitor.moves += 1
                return count or 0
            self._starved = True
            self.ended.wait(_POLL_S)

    def _beat(self) -> None:
        while True:
            working = tuple(self._monitor.working.copy())
            self._link.send(Pulse(self._monitor.moves, time.process_time(), self._starved, working))
            if self._finished.wait(_PULSE_S):
                return
