"""A running node on loopback: its intake, many clients, many scans, and what a cluster gains."""

import multiprocessing
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from measure import MRDNODE, finish, heading, row, seconds, target

import numpy as np
import psutil
from emulated import Emulated, images_of

from mrdnode.core import Message
from mrdnode.core.farming import Share
from mrdnode.core.scan import Known
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.sockets import Address
from mrdnode.node.client import exchange
from mrdnode.node.cluster import open_cluster


@contextmanager
def node(folder: Path, settings: str = "") -> Iterator[tuple[Address, psutil.Process]]:
    (folder / "node.yaml").write_text(f"port: 0\nnoise_folder: noise\n{settings}")
    with subprocess.Popen(
        [MRDNODE, "serve", "--config", folder / "node.yaml"], stderr=subprocess.PIPE, text=True
    ) as process:
        assert process.stderr
        address = Address.parse(next(line for line in process.stderr if "listening" in line).split()[-1])
        threading.Thread(target=process.stderr.read, daemon=True).start()
        try:
            yield address, psutil.Process(process.pid)
        finally:
            process.terminate()


def _swallow(listener: socket.socket) -> None:
    buffer = bytearray(2**20)
    while True:
        with listener.accept()[0] as connection:
            while connection.recv_into(buffer):
                pass


def _sent_s(address: tuple[str, int], parts: list[bytes]) -> float:
    """Until the last byte has been taken."""
    with socket.create_connection(address) as connection:
        start_s = time.perf_counter()
        for part in parts:
            connection.sendall(part)
        time_s = time.perf_counter() - start_s
        connection.shutdown(socket.SHUT_WR)
        while connection.recv(2**20):
            pass
    return time_s


def intake(address: Address) -> None:
    heading("The node's intake of 16-channel readouts, while it reconstructs them")
    scan = Emulated("cartesian", sequence__matrix=[256, 128], receiver__coils=16)
    messages = [
        wire.ConfigName("cartesian"),
        *scan.with_header([scan.readouts.relabelled(repetition=n) for n in range(50)]),
    ]
    parts = [*map(wire.encode, messages), wire.CLOSE]
    with socket.create_server(("127.0.0.1", 0)) as listener:
        (sink := multiprocessing.Process(target=_swallow, args=[listener], daemon=True)).start()
        bare_s, ours_s = (min(_sent_s(to, parts) for _ in range(5)) for to in (listener.getsockname(), address))
        sink.kill()
    size_gb = sum(map(len, parts)) / 1e9
    target(f"{size_gb / ours_s:.2f} GB/s over a bare copy's {size_gb / bare_s:.2f}", bare_s / ours_s, at_least=1 / 3)


def endurance(address: Address, process: psutil.Process) -> None:
    heading("The node: 8 clients at once, and 200 scans in a row")
    scans = [Emulated("cartesian", seed, receiver__coils=4) for seed in range(8)]
    expected = [images_of(scan.run("cartesian"))[0].data for scan in scans]

    def is_right(number: int) -> bool:
        replies = list(exchange(address, [wire.ConfigName("cartesian"), *scans[number % 8].with_header()], 60))
        return bool(np.allclose(images_of(replies)[0].data, expected[number % 8], 1e-4, 1e-3))

    def held() -> tuple[int, int]:
        time.sleep(1)
        family = [process, *process.children()]
        return sum(each.memory_info().rss for each in family), sum(each.num_fds() for each in family)

    with ThreadPoolExecutor(8) as pool:
        right = sum(pool.map(is_right, range(40)))
    before, start_s = held(), time.perf_counter()
    right += sum(map(is_right, range(200)))
    row("a small scan, from connection to close", f"{(time.perf_counter() - start_s) / 200 * 1e3:.0f} ms")
    after = held()
    target("wrong images", 240 - right, at_most=0)
    target(f"memory over the {before[0] / 1e6:.0f} MB before the 200", after[0] / before[0], at_most=1.05)
    target("further descriptors", after[1] - before[1], at_most=0)


def transfer() -> None:
    heading("A Dask cluster on loopback: a share that goes there and back")
    scan = Emulated("cartesian", sequence__matrix=[256, 128], receiver__coils=16)
    large: list[Message] = [scan.readouts.edited(scan.readouts.data + number) for number in range(8)]
    with open_cluster(None, 2) as cluster:
        empty_s, large_s = (
            seconds(
                partial(lambda share: list(cluster.farm()(Share.run, [share])), Share([], scan.header, Known(), each)),
                3,
            )
            for each in ([], large)
        )
    row("empty", f"{empty_s * 1e3:.0f} ms")
    row("per MB", f"{(large_s - empty_s) / sum(each.nbytes for each in large) * 1e9:.1f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, node(Path(scratch)) as (where, running):
        intake(where)
        endurance(where, running)
    transfer()
    finish()
