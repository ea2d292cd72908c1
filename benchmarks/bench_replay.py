"""Reading HDF5, and how time and memory grow with the length of a scan."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import MRDNODE, finish, heading, process_cost, seconds, target

from emulated import Emulated

from mrdnode.core import Message
from mrdnode.core.standard import ismrmrd
from mrdnode.formats.sinks import open_sink
from mrdnode.formats.sources import open_source


def repeated(scan: Emulated, frames: int, path: Path) -> Path:
    def messages() -> Iterator[Message]:
        yield from scan.with_header([])
        readouts = scan.readouts
        yield from (readouts.relabelled(repetition=frame) for frame in range(frames))

    with open_sink(path, force=True) as write:
        for message in messages():
            write(message)
    return path


def reading(folder: Path) -> None:
    heading("Reading HDF5: readouts of 16 channels × 512 samples")
    scan = Emulated("cartesian", sequence__matrix=[256, 128], receiver__coils=16)
    path = repeated(scan, 16, folder / "raw.h5")

    def ours() -> int:
        with open_source(path) as source:
            return sum(1 for _ in source.messages)

    with ismrmrd.Dataset(str(path), mode="r") as file:
        count = file.number_of_acquisitions()
        theirs_s = seconds(lambda: [file.read_acquisition(number) for number in range(count)], 1)
    ours_s = seconds(ours)
    target(f"ismrmrd.Dataset over our {ours_s / count * 1e6:.0f} µs a readout", theirs_s / ours_s, at_least=30)


def growth(folder: Path) -> None:
    """Even the shorter scans must be long enough to fill the queues between gadgets."""
    heading("Ten times the frames, 128², 8 coils, as whole processes: time and peak memory over the shorter scan's")
    spokes = Emulated("radial", sequence__views=32)
    for chain, scan, frames in (
        ("cartesian", Emulated("cartesian", receiver__coils=8), 50),
        ("gridding", spokes, 200),
        ("pars", spokes, 200),
        ("hypr", spokes, 100),
    ):
        short, long = (
            process_cost(
                MRDNODE,
                "recon",
                repeated(scan, count, folder / "raw.h5"),
                "-o",
                folder / "out.h5",
                "-c",
                chain,
                "--force",
                stderr=subprocess.DEVNULL,
            )
            for count in (frames, 10 * frames)
        )
        target(f"{chain}: {long.seconds:.1f} s", long.seconds / short.seconds, at_most=12)
        target(f"{chain}: {long.peak_bytes / 1e6:.0f} MB", long.peak_bytes / short.peak_bytes, at_most=1.1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        reading(Path(scratch))
        growth(Path(scratch))
    finish()
