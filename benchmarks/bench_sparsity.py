"""Compressed sensing with no tuning, beside `bart pics` at its best weight."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from measure import DATA, MRDNODE, finish, heading, process_cost, row, target

import bart
import numpy as np
from emulated import Emulated, images_of

import mrdnode
from mrdnode.core import Acquisitions
from mrdnode.core.encoding import STEPS
from mrdnode.core.standard import Array
from mrdnode.formats.mrd.wire import HeaderXml
from mrdnode.formats.sinks import open_sink
from mrdnode.formats.sources import open_source
from mrdnode.toolbox.images.metrics import nrmse

_WEIGHTS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05)
_ITERATIONS = (30, 60, 120)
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


def race(
    name: str, ours: Path, chain: str, truth: Array, ecalib: Callable[[], None], pics: Callable[[float, int], Array]
) -> None:
    """BART is timed at its best weight, for the fewest iterations that reach our error, or else the most."""
    output = ours.with_name("images.npy")
    cost = process_cost(MRDNODE, "recon", ours, "-o", output, "-c", chain, "--force", stderr=subprocess.DEVNULL)
    error = nrmse(np.load(output).reshape(truth.shape), truth)
    row(f"{name}: {chain}", f"{cost.seconds:.1f} s, {cost.peak_bytes / 1e9:.1f} GB, NRMSE {error:.3f}")
    if not bart.INSTALLED:
        return
    start_s = time.perf_counter()
    ecalib()
    ecalib_s = time.perf_counter() - start_s
    weight = min(_WEIGHTS[::2], key=lambda each: nrmse(pics(each, _ITERATIONS[0]), truth))
    for iterations in _ITERATIONS:
        start_s = time.perf_counter()
        theirs = nrmse(pics(weight, iterations), truth)
        theirs_s = ecalib_s + time.perf_counter() - start_s
        if theirs <= error:
            break
    target(
        f"  BART, {iterations} rounds to {theirs:.3f}, {theirs_s:.0f} s, over ours", theirs_s / cost.seconds, at_least=4
    )


def volume(folder: Path) -> None:
    sequence = {"kind": "cartesian", "matrix": [64, 96], "fov_mm": [192, 216], "thickness_mm": 200, "partitions": 80}
    scan = Emulated("cartesian-3d", sequence=sequence | {"tr_ms": 12}, receiver={"noise": 3e-4, "noise_readouts": 0})
    readouts = scan.readouts
    z, y = (readouts.idx[step].astype(int) - size // 2 for step, size in zip(STEPS, (80, 96), strict=True))
    chances = 0.7 / (1 + (np.hypot(z, y) / 14) ** 2)
    kept = (np.random.default_rng(0).random(len(z)) < chances) | (np.maximum(abs(z), abs(y)) <= _ACS_LINES // 2)
    (raw := folder / "volume.stream").write_bytes(scan.stream([readouts[kept]]))
    kspace = bart.save(folder / "kspace", mrdnode.run(raw, "cs", until="fill_kspace")[0].data)

    def pics(weight: float, iterations: int) -> Array:
        bart.run("pics", "-l1", "-r", weight, "-i", iterations, kspace, folder / "maps", folder / "image")
        return np.abs(bart.load(folder / "image"))

    ecalib = partial(bart.run, "ecalib", "-m1", "-r", _ACS_LINES, kspace, folder / "maps")
    race(f"64 × 96 × 80, 8 coils, 1 line in {1 / kept.mean():.1f}", raw, "cs", scan.truth[0].data[0], ecalib, pics)


def radial_series(folder: Path, size: int = 128, frames: int = 20) -> None:
    sequence = {"kind": "radial", "matrix": size, "fov_mm": 320, "order": "golden", "views": 13, "tr_ms": 50}
    subject = {"kind": "chest", "bolus": True, "heart_motion": 0, "breathing_motion": 0, "fat_ppm": 4.7}
    receiver = {"noise": 1e-3, "noise_readouts": 0}
    scan = Emulated("radial", sequence=sequence | {"frames": frames}, subject=subject, receiver=receiver)
    (raw := folder / "series.stream").write_bytes(scan.stream())
    read = mrdnode.read(raw)
    assert read.trajectory is not None
    pooled = bart.save_scan(folder, read.trajectory, read.data, size)
    k = np.pad(read.trajectory * size, ((0, 0), (0, 0), (0, 1)))
    # BART's time is its eleventh axis.
    k_file = bart.save(folder / "k-t", k.reshape(frames, *[1] * 7, -1, *k.shape[1:]))
    by_frame = read.data.reshape(frames, -1, *read.data.shape[1:]).swapaxes(1, 2)
    data_file = bart.save(folder / "data-t", by_frame.reshape(frames, *[1] * 6, *by_frame.shape[1:], 1))

    def ecalib() -> None:
        bart.run("nufft", "-i", "-d", f"{size}:{size}:1", *pooled, folder / "coils")
        bart.run("fft", "-u", 3, folder / "coils", folder / "gridded")
        bart.run("ecalib", "-m1", folder / "gridded", folder / "maps")

    def pics(weight: float, iterations: int) -> Array:
        files = (k_file, data_file, folder / "maps", folder / "image")
        bart.run("pics", "-R", f"T:1024:0:{weight}", "-i", iterations, "-t", *files)
        return np.abs(bart.load(folder / "image"))

    truth = np.array([image.data[0, 0] for image in images_of(scan.truth)])
    race(f"{size}², 8 coils, {frames} frames of 13 spokes", raw, "cs-dynamic", truth, ecalib, pics)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        heading("Compressed sensing of thinned real scans: our NRMSE over BART's best")
        for file, accelerations in SCANS.items():
            for factor in accelerations:
                beside_bart(file, factor, Path(scratch))
        heading("Compressed sensing from file to file")
        volume(Path(scratch))
        radial_series(Path(scratch))
    finish()
