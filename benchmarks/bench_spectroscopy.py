"""HYPR spectroscopy beside gridding, its cost at the patent's size, and the accuracy of parameter maps."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

from measure import MRDNODE, finish, heading, process_cost, row, target

import numpy as np
import scipy.ndimage
from emulated import Emulated, images_of
from figures import draw

from mrdnode.core import Acquisitions
from mrdnode.core.standard import ACQUISITION_HEADER
from mrdnode.formats.sinks import open_sink
from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.images.metrics import best_scale, nrmse

TRUE_VALUES = {
    "t2": [220, 100, 75, 170, 35],
    "t1": [1600, 1500, 830, 1900, 450],
    "adc": [2000, 1800, 700, 1100, 400],
    "velocity": [45, -20],
}
# Fat 15 times NAA, and a shim error of ±15 Hz across the brain.
LIKE_A_PATIENT = {"subject__lipid": 0.3, "imperfections__b0_gradient_hz_per_mm": [0.15, 0.1, 0]}
TITLES = {"none": "gridding", "all-echo": "as published", "bands": "default"}


def _maps(scan: Emulated, composite: str) -> tuple[Array, list[float]]:
    """A peak that was not found counts as a map of zeros."""
    images = images_of(scan.run(spectral_hypr__composite=composite))
    found = {str(image.meta["Metabolite"]): image.data[0, 0] for image in images}
    truth = np.array([image.data[0, 0] for image in scan.truth])
    maps = np.array([found.get(str(image.meta["Metabolite"]), 0 * truth[0]) for image in scan.truth])
    errors = [nrmse(ours, true) if ours.any() else 1.0 for ours, true in zip(maps, truth, strict=True)]
    return maps * (best_scale(maps, truth) if found else 1), errors


def _compared(label: str, settings: dict[str, Any]) -> tuple[Emulated, dict[str, tuple[Array, list[float]]]]:
    scan = Emulated("spectroscopy", **settings)
    results = {kind: _maps(scan, kind) for kind in TITLES}
    texts = [f"{kind} " + " ".join(f"{error:.3f}" for error in errors) for kind, (_, errors) in results.items()]
    row(label, ";  ".join(texts))
    return scan, results


def accuracy() -> None:
    heading("Spectroscopy, 32², 256 echo times: NRMSE of NAA, Cr and Cho")
    scan, results = _compared("4 views, noise 0.002, fat and a poor shim", {"receiver__noise": 2e-3, **LIKE_A_PATIENT})
    draw(
        "spectroscopy",
        [
            {f"{truth.meta['Metabolite']}, {TITLES[kind]}": maps[at] for kind, (maps, _) in results.items()}
            | {"truth": truth.data[0, 0]}
            for at, truth in enumerate(scan.truth)
        ],
    )
    ratios = []
    for views, noise in ((4, 2e-4), (2, 2e-4), (1, 2e-4), (4, 2e-3), (2, 2e-3), (4, 6e-3)):
        _, results = _compared(f"{views} views, noise {noise:g}", {"sequence__views": views, "receiver__noise": noise})
        ratios.append(sum(results["bands"][1]) / sum(results["none"][1]))
        if (views, noise) == (4, 2e-4):
            target("the worst map", max(results["bands"][1]), at_most=0.07)
    target("default over gridding, at worst", max(ratios), at_most=1.2)
    target("default over gridding, in the most noise", ratios[-1], at_most=0.75)


def parameters() -> None:
    heading("Parameter maps of the tubes: the worst region's relative error")
    for name, values in TRUE_VALUES.items():
        scan = Emulated(name)
        (image,), labels = images_of(scan.run(name)), images_of(scan.truth, 100)[0].data[0]
        middle = len(labels) // 2
        inner = [scipy.ndimage.binary_erosion(labels[middle] == label + 1) for label in range(len(values))]
        means = [image.data[0, middle][region].mean() for region in inner]
        target(name, np.abs(np.divide(means, values) - 1).max(), at_most=0.05)


def patents_size(folder: Path, size: int = 64, echoes: int = 500, views: int = 200, tr_s: float = 0.52) -> None:
    """Emulating so long a scan takes too long, so a ball of three metabolites is written in closed form."""
    heading(f"Spectroscopy, {size}³, {echoes} echo times × {views} views, 4 coils")
    small = Emulated("spectroscopy-3d", sequence={"kind": "radial-3d", "matrix": size, "views": 1, "dummies": 1})
    small.header.sequenceParameters.TE = times_ms = [2.0 + echo for echo in range(echoes)]
    limits = small.header.encoding[0].encodingLimits
    limits.contrast = type(limits.kspace_encoding_step_1)(minimum=0, maximum=echoes - 1, center=0)
    limits.kspace_encoding_step_1.maximum = views - 1
    rng, radii = np.random.default_rng(0), (np.arange(2 * size) - size) / (2 * size)
    q = np.maximum(np.abs(radii) * size / 3, 1e-3)
    ball = (np.sinc(2 * q) - np.cos(2 * np.pi * q)) / q**2 * np.exp(1j * np.arange(4))[:, None]
    with open_sink(folder / "raw.h5") as write:
        write(small.with_header([])[0])
        for echo, time_ms in enumerate(times_ms):
            directions = rng.normal(size=(views, 1, 3))
            trajectory = radii[:, None] * directions / np.linalg.norm(directions, axis=2, keepdims=True)
            level = np.exp((2j * np.pi * 127.7 * (np.array([2.01, 3.03, 3.2]) - 4.7) - 6) * time_ms / 1e3).sum()
            data = level * ball + 0.01 * rng.normal(size=(views, 4, 4 * size)).view(complex)
            headers = np.zeros(views, ACQUISITION_HEADER)
            headers["idx"]["contrast"], headers["idx"]["kspace_encode_step_1"] = echo, np.arange(views)
            write(Acquisitions(headers, data, trajectory, np.arange(views)).edited(center_sample=size))
    cost = process_cost(MRDNODE, "recon", folder / "raw.h5", "-o", folder / "maps.h5", stderr=subprocess.DEVNULL)
    target("peak memory in GB", cost.peak_bytes / 1e9, at_most=4)
    target(
        f"{cost.seconds:.0f} s over the scan's time at a TR of {tr_s} s",
        cost.seconds / (echoes * views * tr_s),
        at_most=1,
    )


if __name__ == "__main__":
    accuracy()
    parameters()
    with tempfile.TemporaryDirectory() as scratch:
        patents_size(Path(scratch))
    finish()
