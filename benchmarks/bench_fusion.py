"""Fusion: each rule's accuracy, its speed at 256 × 256 × 128, and its memory."""

import time
import tracemalloc
from collections.abc import Iterator
from typing import Any

from measure import DATA, finish, heading, row, target

import numpy as np
from emulated import Emulated, images_of
from figures import draw

from mrdnode.core import Image, Scan
from mrdnode.core.standard import IMAGE_HEADER
from mrdnode.gadgets.fusion.fuse import Fuse
from mrdnode.node.report.score import score
from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.images.metrics import best_scale

IMAGE_RULES: tuple[Any, ...] = ("one-view", "square-root", "minimum", "normalised", "iterative")
NOISY = 2e-4  # ten times the protocol's


def accuracy(title: str, scan: Emulated, shown: int) -> dict[str, Array]:
    """Each rule's scores, and panels of frame `shown`: the first view as gridded, and MIPs along its rays."""
    heading(f"Fusion, {title}, two views 60° apart, 12 spokes a frame: NRMSE, curve error")
    truth, mips = images_of(scan.truth, 50)[shown].data[0].max(axis=0), {}
    for rule in (*IMAGE_RULES, "fit"):
        results = images_of(scan.run("fusion", fuse__rule=rule))
        result, mip = score(results, scan.truth), results[shown].data[0].max(axis=0)
        row(rule, f"{result.nrmse:.2f}  {result.curve_error:.2f}")
        mips[rule] = mip * best_scale(mip, truth)
    target("default: curve error", result.curve_error or np.inf, at_most=0.10)
    views = images_of(scan.run("fusion", grid_volumes__series_too=True, fuse__rule="one-view"), 800)
    gridded = [view for view in views if view.header["slice"] == 0][shown].data[0, 0]
    return {
        "a view, gridded": gridded * truth.max() / gridded.max(),
        "published: square-root": mips["square-root"],
        "iterative": mips["iterative"],
        "default: fit": mips["fit"],
        "truth": truth,
    }


def _large_scene(frames: int) -> Iterator[Image]:
    """Sixty winding vessels, which fill about 2% of the volume, seen from the front and the side."""
    rng, volume = np.random.default_rng(0), np.zeros((128, 256, 256), np.float32)
    for _ in range(60):
        path = rng.uniform(0.2, 0.8, 3) * volume.shape + np.cumsum(np.cumsum(rng.normal(0, 0.03, (200, 3)), 0), 0)
        for z, y, x in np.clip(path, 2, np.array(volume.shape) - 4).astype(int):
            volume[z - 2 : z + 3, y - 2 : y + 3, x - 2 : x + 3] = 1

    def placed(pixels: Array, order: list[int], fov_mm: tuple[int, ...], **fields: int) -> Image:
        axes = dict(zip(("read_dir", "phase_dir", "slice_dir"), np.eye(3)[order], strict=True))
        return Image(pixels, np.zeros((), IMAGE_HEADER)).edited(field_of_view=fov_mm, **axes, **fields)  # type: ignore[arg-type]

    yield placed(volume[None], [0, 1, 2], (256, 256, 128), image_series_index=1)
    views = ((volume.sum(axis=0), [0, 1, 2]), (np.pad(volume.sum(axis=2).T, ((0, 0), (64, 64))), [2, 1, 0]))
    for frame in range(frames):
        for number, (image, order) in enumerate(views):
            yield placed(image[None, None] * (1 + frame), order, (256, 256, 300), slice=number, repetition=frame)


def _volumes(rule: Any, frames: int) -> Iterator[Image]:
    return (image for image in Fuse(rule=rule).process(_large_scene(frames), Scan(None)) if image.series == 0)


def speed() -> None:
    heading("Fusion, 256 × 256 × 128: volumes a second")
    for rule in IMAGE_RULES:
        start_s = time.perf_counter()
        times_s = [time.perf_counter() for _ in _volumes(rule, 65)]
        name = f"{rule}, after {times_s[0] - start_s:.1f} s to prepare and register"
        target(name, 64 / (times_s[-1] - times_s[0]), at_least=10 if rule == "iterative" else 30)
    peaks = []
    for frames in (32, 320):
        tracemalloc.start()
        assert sum(1 for _ in _volumes("minimum", frames)) == frames
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    target(f"peak memory of 320 frames over that of 32 ({peaks[0] / 1e6:.0f} MB)", peaks[1] / peaks[0], at_most=1.05)


if __name__ == "__main__":
    accuracy("vessel trees", Emulated("projections"), 10)
    draw("fusion", [accuracy("noisy vessel trees", Emulated("projections", receiver__noise=NOISY), 10)])
    if DATA.is_dir():
        head = {"kind": "image", "file": str(DATA / "anatomy" / "head-angiogram.nii.gz"), "bolus": True}
        accuracy("real head angiogram", Emulated("projections", subject=head, receiver__noise=1e-5), 12)
    speed()
    finish()
