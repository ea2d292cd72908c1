"""Each stock chain at a clinical size, in a warm process of its own: time, delay and memory."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from measure import finish, heading, target

from emulated import Emulated

from mrdnode.core import Acquisitions, Image, Message
from mrdnode.formats.sources import open_source
from mrdnode.node.catalogue import Catalogue
from mrdnode.node.pipeline import Pipeline
from mrdnode.node.server.worker import warm_up

_SQUARE = {"sequence__matrix": [256, 256], "sequence__fov_mm": [320, 320]}
_MOST_TIME = {"pars-hypr": 0.8}  # over the scan's. It is the heaviest chain that streams, and needs room to catch up.
# The chains, the protocol, its changes, and the same in words. All have 8 coils.
SCANS: list[tuple[str, str, dict[str, Any], str]] = [
    ("cartesian auto", "cartesian", _SQUARE, "256²"),
    ("grappa", "accelerated", _SQUARE, "256²"),
    ("water-fat", "water-fat", _SQUARE, "256²"),
    ("cine", "cine", {}, "stock protocol"),
    (
        "gridding cg-sense",
        "radial",
        {"sequence__matrix": 256, "sequence__views": 128, "sequence__frames": 6, "sequence__tr_ms": 5},
        "256², 128 spokes",
    ),
    (
        "pars hypr pars-hypr",
        "golden-angle",
        {"sequence__views": 32, "sequence__frames": 60, "sequence__tr_ms": 5, "sequence__order": "interleaved"},
        "128², 32 spokes",
    ),
    ("gated-hypr", "gated-mra", {}, "256², 10 spokes"),
    ("gated-hypr-dsa", "gated-dsa", {}, "256², 10 spokes"),
    ("spectroscopy spectroscopic-imaging", "spectroscopy", {}, "32², 256 echoes"),
    *((name, name, {"sequence__matrix": 128}, "128²") for name in ("t2", "t1", "adc", "velocity", "t2-velocity")),
    ("harmonic", "free-breathing", {"sequence__matrix": [128, 128]}, "128², 60 passes"),
    ("fusion", "projections", {}, "80 × 88 × 56"),
]


def run(chain: str, path: str, readouts: int) -> None:
    """The last readout is held back until the chain is idle, as it would be if it kept up with a scanner."""
    pipeline, waited_s, last_s = Pipeline.named(chain, Catalogue()), 0.0, 0.0
    warm_up(Catalogue())

    def paced(messages: Iterator[Message]) -> Iterator[Message]:
        nonlocal waited_s, last_s
        for message in messages:
            if isinstance(message, Acquisitions) and message.numbers[-1] == readouts - 1:
                yield message[:-1]
                while not waited_s:
                    before_s = time.process_time()
                    time.sleep(0.05)
                    waited_s = 0.05 * (time.process_time() - before_s < 0.005)
                message, last_s = message[-1:], time.perf_counter()
            yield message

    with open_source(path) as source:
        start_s, results = (
            time.perf_counter(),
            pipeline.start(replace(source, messages=paced(source.messages), live=True)).results,
        )
        end_s = max(time.perf_counter() for result in results if isinstance(result, Image))
    peak_kib = next(line.split()[1] for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    print(end_s - start_s - waited_s, max(end_s - last_s, 0), peak_kib)


def main(path: Path, wanted: list[str]) -> None:
    heading("Stock chains: size, scan time, delay after the last readout, peak memory; time over the scan's")
    for chains, protocol, settings, size in SCANS:
        if wanted and not set(wanted) & set(chains.split()):
            continue
        scan = Emulated(protocol, receiver__coils=8, **settings)
        path.write_bytes(scan.stream())
        blocks = [item for item in scan.messages if isinstance(item, Acquisitions)]
        for chain in chains.split():
            printed = subprocess.check_output(
                [sys.executable, __file__, "--run", chain, path, str(sum(map(len, blocks)))]
            )
            time_s, delay_s, peak_kib = map(float, printed.split())
            facts = f"{size:17}{scan.scan.duration_s:5.0f} s{delay_s:6.2f} s{peak_kib / 1e3:5.0f} MB"
            target(f"{chain[:14]:15}{facts}", time_s / scan.scan.duration_s, at_most=_MOST_TIME.get(chain, 1))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run(sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch) / "raw.stream", [name for name in sys.argv[1:] if name != "--draw"])
        finish()
