"""BART's arrays: complex floats in `.cfl`, the first dimension fastest, and their sizes in `.hdr`."""

import math
from pathlib import Path

from mrdnode.core.errors import DataError
from mrdnode.formats.vendors.raw_file import RawFile
from mrdnode.formats.vendors.recognition import CFL_HEADER
from mrdnode.formats.vendors.side_files import side_file

DIMENSIONS = 16
COIL = 3
# BART's own: TE, COEFF, TIME, TIME2, SLICE and AVG.
DIMENSION_OF = {"contrast": 5, "set": 6, "repetition": 10, "phase": 11, "slice": 13, "average": 14}
NOISE_ENDING, TRAJECTORY_ENDING = "_noise", "_traj"  # of the names of arrays that go with a k-space
_HEADER_BYTES = 4096


def header_text(sizes: list[int]) -> str:
    return f"{CFL_HEADER.decode()}\n{' '.join(map(str, sizes))}\n"


def sizes_of(file: RawFile) -> list[int]:
    """Along all dimensions."""
    path = side_file(file.path, f"{file.path.stem}.hdr", "its dimensions")
    with path.open("rb") as header:
        words = header.read(_HEADER_BYTES).partition(CFL_HEADER)[2].lstrip().partition(b"\n")[0].split()
    if not words or not all(word.isdigit() and int(word) for word in words) or set(words[DIMENSIONS:]) - {b"1"}:
        raise DataError(f"{path} does not give the dimensions of a BART array")
    sizes = [*map(int, words), *[1] * DIMENSIONS][:DIMENSIONS]
    if file.size != 8 * math.prod(sizes):
        raise file.misfit(8 * math.prod(sizes), path.name)
    return sizes


def companion(path: Path, ending: str) -> Path:
    return path.with_name(f"{path.stem}{ending}.cfl")
