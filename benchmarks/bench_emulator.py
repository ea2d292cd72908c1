"""The emulator as a whole process, against the time that a scanner would take."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

from measure import DATA, MRDNODE, finish, heading, row, seconds, target

from mrdnode.emulator.protocol import load_protocol
from mrdnode.emulator.scan import EmulatedScan


def mrdnode(*arguments: object) -> None:
    subprocess.run([MRDNODE, *map(str, arguments), "--force"], check=True, capture_output=True)


def main(folder: Path) -> None:
    heading("Emulator")
    raw = folder / "raw.h5"
    for name in ("gated-mra", "gated-dsa"):
        duration_s = EmulatedScan(load_protocol(name), name).duration_s
        taken_s = seconds(partial(mrdnode, "scan", name, "-o", raw), 1)
        target(f"{name}, 256², 8 coils: time over the scan's {duration_s:.0f} s", taken_s / duration_s, at_most=1)
    files = sorted((DATA / "pulseq").glob("*.seq"))
    if not files:
        row("Pulseq files", f"none in {DATA / 'pulseq'}")
    for file in files:
        taken_s = seconds(partial(mrdnode, "scan", file, "-o", raw), 1)
        taken_s += seconds(partial(mrdnode, "recon", raw, "-o", folder / "images.h5"), 1)
        target(f"{file.name}: seconds to scan and reconstruct", taken_s, at_most=30)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    finish()
