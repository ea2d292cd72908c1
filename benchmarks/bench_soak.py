"""A node under abuse: mixed scans from several clients, while workers die, clients vanish and the disk fills."""

import hashlib
import io
import random
import socket
import struct
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from measure import finish, heading, row, target

import numpy as np
import psutil
from bench_server import node
from emulated import Emulated, images_of

from mrdnode.core import DataError, Image, Message, Text
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.sockets import Address

SCANS, CLIENTS, WORKERS = 500, 8, 2
_CHANCES = {"none": 0.85, "cut off": 0.08, "worker killed": 0.03, "disk full": 0.04}
_FULL_S, _PATIENCE_S = 0.3, 300


class Kind(NamedTuple):
    name: str
    raw: bytes
    images: list[Image]  # from a run in this process
    refusal: str = ""  # or else the words that its error must hold


class Result(NamedTuple):
    verdict: str
    digest: bytes | None = None  # of what must be in the recordings


def kinds() -> list[Kind]:
    found = []
    for protocol, matrix in {"cartesian": [48, 64], "accelerated": [72, 64], "radial": 48, "t2": 32}.items():
        scan = Emulated(protocol, sequence__matrix=matrix, receiver__coils=4)
        found.append(Kind(protocol, scan.stream(), images_of(scan.run())))
    good = found[0].raw
    data = good[6 + int.from_bytes(good[2:6], "little") :]
    xml = good[6 : -len(data)]
    huge = xml.replace(b"<receiverChannels>4<", b"<receiverChannels>60000<").replace(b"<z>1<", b"<z>9000<")
    return [
        *found,
        *found,
        Kind("unknown chain", wire.encode(wire.ConfigName("nope")) + good, [], "unknown chain"),
        Kind("broken header", wire.encode(wire.HeaderXml(xml[:-40])) + data, [], "not well-formed"),
        Kind("huge header", wire.encode(wire.HeaderXml(huge)) + data, [], "most_image_gb"),
    ]


class Soak:
    def __init__(self, address: Address, listener: psutil.Process) -> None:
        self._address, self._listener, self._kinds = address, listener, kinds()
        self._disk = threading.Lock()

    def workers(self) -> list[psutil.Process]:
        found = []
        for child in self._listener.children():
            with suppress(psutil.Error):
                found += [child] * ("--multiprocessing-fork" in child.cmdline())
        return found

    def held(self) -> tuple[int, int, int]:
        """The listener's memory, the workers', and all open files, once each worker has seen each kind of scan."""
        while len(self.workers()) < WORKERS or any(each.cpu_percent(0.5) > 2 for each in self.workers()):
            time.sleep(0.5)
        with ThreadPoolExecutor(CLIENTS) as pool:
            list(pool.map(lambda kind: self._exchange(kind.raw), self._kinds * 6))
        time.sleep(2)
        files = sum(each.num_fds() for each in (self._listener, *self.workers()))
        return self._listener.memory_info().rss, sum(each.memory_info().rss for each in self.workers()), files

    def one(self, seed: str, fault: str) -> Result:
        rng = random.Random(seed)
        kind = rng.choice(self._kinds)
        raw = wire.encode(Text(seed)) + kind.raw  # The text tells its recording from all others.
        if fault == "cut off":
            self._cut_off(raw[: rng.randrange(len(raw))], reset=rng.random() < 0.5)
            return Result("cut off")
        if fault == "worker killed":
            with suppress(psutil.Error, IndexError):
                rng.choice(self.workers()).kill()
        if fault == "disk full":
            threading.Thread(target=self._fill_disk, args=[rng.randrange(len(raw))]).start()
        try:
            replies = self._exchange(raw)
        except (OSError, DataError):
            return Result("no answer")
        errors = [each.text for each in replies if isinstance(each, Text) and each.level == "error"]
        if any("cannot store the scan" in error for error in errors):
            return Result("told that the disk is full")
        return Result(_verdict(kind, images_of(replies), errors), hashlib.sha256(raw).digest())

    def _exchange(self, raw: bytes) -> list[Message]:
        with socket.create_connection(self._address, _PATIENCE_S) as connection:
            connection.sendall(raw)
            with connection.makefile("rb") as replies:
                return list(wire.Decoder(io.BytesIO(replies.read()).readinto, "the reply"))

    def _cut_off(self, raw: bytes, reset: bool) -> None:
        with socket.create_connection(self._address, _PATIENCE_S) as connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
            connection.sendall(raw)

    def _fill_disk(self, room_bytes: int) -> None:
        """For a moment, no file of the listener can grow beyond this size."""
        with self._disk:
            usual = self._listener.rlimit(psutil.RLIMIT_FSIZE)
            self._listener.rlimit(psutil.RLIMIT_FSIZE, (room_bytes, usual[1]))
            time.sleep(_FULL_S)
            self._listener.rlimit(psutil.RLIMIT_FSIZE, usual)


def _verdict(kind: Kind, images: list[Image], errors: list[str]) -> str:
    if errors and "crashed" in errors[0]:
        return "told that the worker died"
    if errors:
        return "refused with the cause" if kind.refusal and kind.refusal in errors[0] else f"wrong: {errors[0]}"
    whole = len(images) == len(kind.images) > 0
    pairs = zip(images, kind.images, strict=True)
    return "right images" if whole and all(np.array_equal(a.data, b.data) for a, b in pairs) else f"wrong: {kind.name}"


def soak(folder: Path, seed: int) -> None:
    heading(f"The node: {SCANS} mixed scans from {CLIENTS} clients, with faults at random")
    faults = random.Random(seed).choices(list(_CHANCES), list(_CHANCES.values()), k=SCANS)
    with node(folder, f"workers: {WORKERS}\nrecord_folder: tapes") as (address, listener):
        run = Soak(address, listener)
        before = run.held()
        with ThreadPoolExecutor(CLIENTS) as pool:
            results = list(pool.map(run.one, (f"scan {seed}.{number}" for number in range(SCANS)), faults))
        after = run.held()
    recorded = {hashlib.sha256(path.read_bytes()).digest() for path in (folder / "tapes").iterdir()}
    verdicts = Counter(result.verdict for result in results)
    row("faults", ", ".join(f"{count} {fault}" for fault, count in Counter(faults).items() if fault != "none"))
    for verdict, count in verdicts.most_common():
        row(verdict, str(count))
    target("clients with neither images nor an error", verdicts["no answer"], at_most=0)
    target("wrong images or errors", sum(result.verdict.startswith("wrong") for result in results), at_most=0)
    due = {result.digest for result in results if result.digest}
    target(f"of {len(due)} whole scans, not recorded byte for byte", len(due - recorded), at_most=0)
    target(f"the listener's memory over its {before[0] / 1e6:.0f} MB before", after[0] / before[0], at_most=1.1)
    target(f"the workers' memory over their {before[1] / 1e6:.0f} MB before", after[1] / before[1], at_most=1.1)
    target(f"open files beyond the {before[2]} before", after[2] - before[2], at_most=0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        soak(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 0)
    finish()
