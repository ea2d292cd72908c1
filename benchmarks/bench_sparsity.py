"""Compressed sensing with no tuning, beside `bart pics` at its best weight."""

import tempfile
from pathlib import Path

from measure import DATA, finish, heading, row, target

import bart
import numpy as np

import mrdnode
from mrdnode.core import Acquisitions
from mrdnode.core.standard import Array
from mrdnode.formats.mrd.wire import HeaderXml
from mrdnode.formats.sinks import open_sink
from mrdnode.formats.sources import open_source
from mrdnode.toolbox.images.metrics import nrmse

_WEIGHTS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05)
_ACS_LINES = 20
# The other sign would turn our images against BART's.
_AS_BART = {"route.spatial_sign": "ignore"}
SCANS = {"twix/gre.dat": (2, 3), "real/water-fat-chest.h5": (2, 3)}  # with their accelerations


def variable_density(size: int, acceleration: float) -> Array:
    """Which lines are kept."""
    distances = np.abs(np.arange(size) - size // 2)
    kept = distances < _ACS_LINES / 2
    chances = ~kept / (1 + (6 * distances / size) ** 2)
    count = round(size / acceleration) - kept.sum()
    kept[np.random.default_rng(0).choice(size, count, replace=False, p=chances / chances.sum())] = True
    return np.asarray(kept)


def thinned(path: Path, acceleration: float, output: Path) -> Path:
    """Of the first contrast."""
    with open_source(path) as source, open_sink(output, force=True) as write:
        readouts = Acquisitions.join([each for each in source.messages if isinstance(each, Acquisitions)])
        lines = readouts.idx["kspace_encode_step_1"]
        write(HeaderXml(source.xml or b""))
        write(readouts[variable_density(lines.max() + 1, acceleration)[lines] & (readouts.idx["contrast"] == 0)])
    return output


def beside_bart(name: str, acceleration: float, folder: Path) -> None:
    whole = mrdnode.reconstruct(DATA / name, "cartesian", settings=_AS_BART)[0].data.squeeze()
    raw = thinned(DATA / name, acceleration, folder / "raw.h5")
    ours = nrmse(mrdnode.reconstruct(raw, "cs", settings=_AS_BART)[0].data.squeeze(), whole)
    if not bart.INSTALLED:
        return row(f"{name}, 1 line in {acceleration}", f"{ours:.3f}; BART is not installed")
    kspace = bart.save(folder / "kspace", mrdnode.run(raw, "cs", until="fill_kspace")[0].data)
    bart.run("ecalib", "-m1", "-r", _ACS_LINES, kspace, folder / "maps")
    errors = []
    for weight in _WEIGHTS:
        bart.run("pics", "-l1", "-r", weight, "-i", 100, kspace, folder / "maps", folder / "image")
        errors.append(nrmse(np.abs(bart.load(folder / "image")), whole))
    return target(f"{name}, 1 in {acceleration}: {ours:.3f} over {min(errors):.3f}", ours / min(errors), at_most=1.05)


if __name__ == "__main__":
    heading("Compressed sensing of thinned real scans: our NRMSE over BART's best")
    with tempfile.TemporaryDirectory() as scratch:
        for file, accelerations in SCANS.items():
            for factor in accelerations:
                beside_bart(file, factor, Path(scratch))
    finish()
