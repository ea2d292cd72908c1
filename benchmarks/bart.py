"""Runs BART's tools on arrays. Its axes are ours reversed."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

from mrdnode.toolbox.arrays import Array

INSTALLED = shutil.which("bart") is not None


def save(path: Path, array: Array) -> str:
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
    np.ascontiguousarray(array, np.complex64).tofile(path.with_suffix(".cfl"))
    return str(path)


def load(path: Path) -> Array:
    shape = [int(size) for size in re.findall(r"\d+", path.with_suffix(".hdr").read_text().splitlines()[1])]
    return np.fromfile(path.with_suffix(".cfl"), np.complex64).reshape(shape[::-1]).squeeze()


def save_scan(folder: Path, trajectory: Array, data: Array, size: int) -> tuple[str, str]:
    """The files of a 2D trajectory `[view, sample, 2]` and its data `[view, coil, sample]`."""
    padded = np.pad(trajectory * size, ((0, 0), (0, 0), (0, 1)))
    return save(folder / "k", padded), save(folder / "data", data.swapaxes(0, 1)[..., None])


def run(*arguments: object) -> None:
    subprocess.run(["bart", *map(str, arguments)], check=True, capture_output=True)
