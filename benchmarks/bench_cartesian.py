"""Cartesian scans of clinical size beside the first release; a live cine's delay; a volume larger than its memory."""

import compileall
import os
import queue
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from measure import DATA, MRDNODE, Cost, finish, heading, process_cost, row, target

import numpy as np

from mrdnode.core import Acquisitions, Flag, Image
from mrdnode.formats.mrd import wire
from mrdnode.formats.sources import open_source

REPOSITORY, RELEASE = Path(__file__).parents[1], "335ea79"
# The scan: Gadgetron's config, our own chain, and how many times faster than the release that config must be.
SCANS = {
    "full-2d": ("default.xml", "cartesian", 2),
    "grappa-2d": ("Generic_Cartesian_Grappa.xml", "grappa", 5),
    "realtime-cine": ("Generic_Cartesian_Grappa_RealTimeCine.xml", "grappa", 13),
    "grappa-3d": ("Generic_Cartesian_Grappa.xml", "grappa", 1.5),
}
_FRAME_S = 0.125  # 36 lines at a TR of 3.5 ms
_CALIBRATED_AFTER = 40  # frames; by then the backlog from the calibration has cleared


def installed_release(folder: Path) -> dict[str, str]:
    """The environment in which `mrdnode` is the release, on the same libraries."""
    subprocess.run(["git", "clone", "--quiet", "--no-checkout", REPOSITORY, folder / "source"], check=True)
    subprocess.run(["git", "-C", folder / "source", "checkout", "--quiet", RELEASE], check=True)
    install = ["install", "--quiet", "--no-deps", "--target", str(folder / "release"), str(folder / "source")]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    environment = {**os.environ, "PYTHONPATH": str(folder / "release")}
    where = "import mrdnode.node; print(mrdnode.node.__file__)"
    assert str(folder) in subprocess.check_output([sys.executable, "-c", where], env=environment, text=True)
    return environment


def cost(stream: Path, chain: str, environment: dict[str, str] | None = None) -> Cost:
    with stream.open("rb") as raw:
        command = (MRDNODE, "recon", "-", "-o", "-", "-c", chain)
        return process_cost(*command, stdin=raw, stderr=subprocess.DEVNULL, env=environment)


def beside_the_release(stream: Path, release: dict[str, str]) -> None:
    config, chain, factor = SCANS[stream.stem]
    rounds = 7 if stream.stem == "full-2d" else 1
    # They take turns, so that a busy spell of the machine falls on both.
    turns = [(cost(stream, config), cost(stream, config, release), cost(stream, config)) for _ in range(rounds)]
    ours, theirs = min(min(turn[::2]) for turn in turns), min(turn[1] for turn in turns)
    times = f"{ours.seconds:.2f} s, {ours.peak_bytes / 1e9:.1f} GB; release {theirs.seconds:.1f} s"
    target(f"{stream.stem}: {times}", theirs.seconds / ours.seconds, at_least=factor)
    if stream.stem == "grappa-3d":
        target("  its peak memory in GB", ours.peak_bytes / 1e9, at_most=2.7)
    own = cost(stream, chain)
    row(f"  our own chain, {chain}", f"{own.seconds:.1f} s, {own.peak_bytes / 1e9:.1f} GB")


def live_delay(stream: Path, chain: str) -> None:
    """Through pipes, from a frame's last readout to its image."""
    with open_source(stream) as source:
        header = wire.HeaderXml(source.xml or b"")
        readouts = Acquisitions.join([each for each in source.messages if isinstance(each, Acquisitions)])
    noise = readouts.flagged(Flag.NOISE)
    lines = readouts[~noise]
    command = [MRDNODE, "recon", "-", "-o", "-", "-c", chain]
    with subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as node:
        assert node.stdin
        arrivals_s, sent_s = queue.SimpleQueue[float](), []

        def listen() -> None:
            for message in wire.Decoder(node.stdout.readinto, "the node's output"):  # type: ignore[union-attr]
                if isinstance(message, Image) and message.is_main:
                    arrivals_s.put(time.perf_counter())

        listener = threading.Thread(target=listen, daemon=True)
        listener.start()
        node.stdin.write(wire.encode(header) + wire.encode(readouts[noise]))
        for frame in lines.runs(lines.idx["phase"]):
            for rows in np.array_split(np.arange(len(frame)), 4):
                time.sleep(_FRAME_S / 4)
                node.stdin.write(wire.encode(frame[rows]))
            sent_s.append(time.perf_counter())
        node.stdin.write(wire.CLOSE)
        delays_ms = [1e3 * (arrivals_s.get(timeout=60) - each) for each in sent_s][_CALIBRATED_AFTER:]
        listener.join()
    name = f"{chain}: median {statistics.median(delays_ms):.0f} ms; 95th percentile in ms"
    target(name, float(np.percentile(delays_ms, 95)), at_most=100)


def in_pieces(stream: Path, folder: Path) -> None:
    memory_gb = 0.3
    heading(f"grappa-3d, whose k-space has 0.39 GB, in {memory_gb} GB")
    pixels = []
    for name, limit in {"without a limit": (), "in pieces": ("--memory-gb", memory_gb)}.items():
        output = folder / "volume.stream"
        taken = process_cost(MRDNODE, "recon", stream, "-o", output, "--force", *limit, stderr=subprocess.DEVNULL)
        row(name, f"{taken.seconds:.1f} s, {taken.peak_bytes / 1e9:.2f} GB with the program")
        with open_source(output) as source:
            pixels.append({image.series: image.data for image in source.messages if isinstance(image, Image)})
    whole, pieced = pixels
    target("pixels that differ", sum(int(np.sum(whole[series] != pieced[series])) for series in whole), at_most=0)


def main(folder: Path, wanted: list[str]) -> None:
    # pip compiles what it installs, but not an editable checkout.
    for layer in ("api", "conformance", "core", "formats", "gadgets", "node", "toolbox"):
        compileall.compile_dir(REPOSITORY / layer, quiet=1)
    release = installed_release(folder)
    for name in wanted:
        write = [sys.executable, str(DATA.parent / "scenes" / "score.py"), "clinical", name, "--keep", str(folder)]
        subprocess.run(write, check=True)
        stream = folder / f"{name}.stream"
        heading(f"{name}, stream to stream: the time of release {RELEASE} over ours")
        beside_the_release(stream, release)
        if name == "realtime-cine":
            heading("The same cine, live: from a frame's last readout to its image")
            for chain in ("grappa_cpu.xml", "grappa"):
                live_delay(stream, chain)
        if name == "grappa-3d":
            in_pieces(stream, folder)
        stream.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), [name for name in sys.argv[1:] if name in SCANS] or list(SCANS))
    finish()
