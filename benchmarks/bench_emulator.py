"""The emulator: its time against a scanner's, its error against other simulators, and its speed against MRzero's.

MRDNODE_MRZERO_PYTHON names a Python that has `MRzeroCore`. It brings PyTorch, so it is best kept apart.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import DATA, MRDNODE, finish, heading, process_cost, row, seconds, target

import numpy as np
from pulseq_cases import REFERENCES, jemris_error, misfit, reference_error

from mrdnode.emulator.protocol import load_protocol
from mrdnode.emulator.pulseq import events
from mrdnode.emulator.scan import EmulatedScan

_PULSEQ = DATA / "pulseq"
_PEER = os.environ.get("MRDNODE_MRZERO_PYTHON", sys.executable)
_PEER_THRESHOLDS = (1e-2, 1e-3, 1e-4, 1e-5)  # for the states that it follows
_FAR_SLOWER = 3


def mrdnode(*arguments: object) -> None:
    subprocess.run([MRDNODE, *map(str, arguments), "--force"], check=True, capture_output=True)


def stock_protocols(folder: Path) -> None:
    heading("Emulator")
    for name in ("gated-mra", "gated-dsa"):
        duration_s = EmulatedScan(load_protocol(name), name).duration_s
        taken_s = seconds(partial(mrdnode, "scan", name, "-o", folder / "raw.h5"), 1)
        target(f"{name}, 256², 8 coils: time over the scan's {duration_s:.0f} s", taken_s / duration_s, at_most=1)


def pulseq_files(folder: Path) -> None:
    heading("Pulseq files on the brain, 8 coils, as whole processes")
    raw = folder / "raw.h5"
    for file in sorted(_PULSEQ.glob("*.seq")):
        taken_s = seconds(partial(mrdnode, "scan", file, "-o", raw), 1)
        taken_s += seconds(partial(mrdnode, "recon", raw, "-o", folder / "images.h5"), 1)
        target(f"{file.name}: seconds to scan and reconstruct", taken_s, at_most=30)
    for file in sorted((_PULSEQ / "public").glob("*.seq")):
        cost = process_cost(MRDNODE, "scan", file, "-o", raw, "--force", stderr=subprocess.DEVNULL)
        target(f"{file.name}: seconds", cost.seconds, at_most=60)
        target(f"{file.name}: GB", cost.peak_bytes / 1e9, at_most=2)


def from_the_file(file: Path) -> None:
    events.parsed.cache_clear()
    reference_error(file)


def against_mrzero(file: Path, our_error: float, out: Path) -> tuple[float, float]:
    """Its seconds and ours. Its threshold falls until it is as close as we are, or else far slower."""
    our_s = seconds(partial(from_the_file, file), 2)
    for threshold in _PEER_THRESHOLDS:
        command = (_PEER, Path(__file__).with_name("mrzero.py"), file, threshold, out)
        peer_s = float(subprocess.check_output(list(map(str, command))).split()[-1])
        peer_error = misfit(np.load(out), np.load(file)["signal"])
        if peer_error <= our_error or peer_s > _FAR_SLOWER * our_s:
            break
    row("  from the file to the signal", f"{our_s:.3f} s; MRzero {peer_s:.3f} s, at {peer_error:.2%}")
    return peer_s, our_s


def references(folder: Path) -> None:
    heading("Against other simulators")
    has_peer = not subprocess.run([_PEER, "-c", "import MRzeroCore"], capture_output=True).returncode
    times_s = []
    for name in REFERENCES:
        file = _PULSEQ / "reference" / f"{name}.npz"
        target(f"{name}: % from MRzero's signal", 100 * (error := reference_error(file)), at_most=1)
        if has_peer:
            times_s.append(against_mrzero(file, error, folder / "peer.npy"))
    target("EPI: % from JEMRIS's signal", 100 * jemris_error(_PULSEQ / "reference"), at_most=2)
    if has_peer:
        peer_s, our_s = np.sum(times_s, axis=0)
        target("MRzero's time for all of them, over ours", peer_s / our_s, at_least=1)
    else:
        row("Speed against MRzero", "skipped: MRDNODE_MRZERO_PYTHON names no Python with MRzeroCore")


def main(folder: Path) -> None:
    stock_protocols(folder)
    if _PULSEQ.is_dir():
        pulseq_files(folder)
        references(folder)
    else:
        row("Pulseq files", f"none in {_PULSEQ}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    finish()
