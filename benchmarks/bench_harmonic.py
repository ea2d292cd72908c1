"""The harmonic model: accuracy on clean and on noisy, uneven scans, the worth of the time warp, and speed."""

import time
from typing import Any

from measure import DATA, finish, heading, row, target

import numpy as np
from emulated import Emulated, images_of
from figures import draw

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.images.metrics import best_scale, moving_nrmse

_INSTANTS = 60
_RAT: dict[str, Any] = {
    "subject": {"kind": "image", "file": str(DATA / "anatomy" / "rat-heart-cine.npy")},
    "sequence__matrix": [96, 96],
    "sequence__fov_mm": [290, 290],
}


def snapshots(scan: Emulated, **settings: Any) -> tuple[Array, Array, list[float], float]:
    """Some snapshots, the truth at their instants, the fundamentals, and the time taken."""
    start_s = time.perf_counter()
    results = scan.run("harmonic", **settings)
    time_s, images = time.perf_counter() - start_s, images_of(results)
    images = [images[at] for at in np.random.default_rng(0).permutation(len(images))[:_INSTANTS]]
    truth = np.array([scan.scan.truth_at(int(image.header["acquisition_time_stamp"])) for image in images])
    found_hz: Any = images_of(results, 750)[0].meta["Fundamentals_Hz"]
    return np.array([image.data[0] for image in images]), truth, found_hz, time_s


def error(scan: Emulated, **settings: Any) -> float:
    return moving_nrmse(*snapshots(scan, **settings)[:2])


def steady(size: int, coils: int) -> None:
    heading(f"Harmonic model, {size}², {coils} coils, 60 passes: NRMSE of moving pixels")
    scan = Emulated("free-breathing", sequence__matrix=[size, size], receiver__coils=coils)
    images, truth, found_hz, time_s = snapshots(scan)
    average = np.broadcast_to(truth.mean(axis=0), truth.shape)
    row("time average", f"{moving_nrmse(average, truth):.3f}")
    for key, value in (
        ("motion_model__method", "prediction"),
        ("motion_model__method", "refined"),
        ("harmonic_fit__domain", "k-t"),
    )[2 * (size > 64) :]:
        row(value, f"{error(scan, **{key: value}):.3f}")
    target("default", moving_nrmse(images, truth), at_most=0.04)
    target("error of the fundamentals in Hz", np.abs(np.subtract(found_hz, [15.4 / 60, 71 / 60])).max(), at_most=0.002)
    target(f"{time_s:.1f} s over the scan's time", time_s / scan.scan.duration_s, at_most=1)


def orders() -> None:
    heading("Harmonic model, 64², other orders: NRMSE of moving pixels")
    for order in ("linear", "zigzag"):
        row(order, f"{error(Emulated('free-breathing', sequence__order=order)):.3f}")
    for order in ("linear", "golden"):
        spokes = {"kind": "radial", "matrix": 64, "views": 100, "frames": 40, "tr_ms": 10, "order": order}
        row(f"radial, {order}", f"{error(Emulated('free-breathing', sequence=spokes)):.3f}")


def uneven() -> None:
    heading("Harmonic model, real R-R intervals: NRMSE of moving pixels")
    ticks = np.load(DATA / "physiology" / "ticks-since-trigger.npy").astype(int)
    intervals_ms = (2.5 * ticks[:-1][np.diff(ticks) < 0][1:]).tolist()
    for name, settings in (("chest", {}), ("real rat heart", _RAT)):
        scan = Emulated("free-breathing", physiology__rr_intervals_ms=intervals_ms, **settings)
        plain, warped = (
            error(scan, motion_model__warp=warp, motion_model__aperiodic="never", snapshots__interval_ms=200)
            for warp in ("never", "auto")
        )
        target(f"{name}: warped {warped:.3f} over plain {plain:.3f}", warped / plain, at_most=0.5)
        row(f"{name}: default", f"{error(scan, snapshots__interval_ms=200):.3f}")


def patient(name: str, **settings: Any) -> dict[str, Array]:
    heading(f"Harmonic model, {name} with noise, uneven breaths and ectopic beats: NRMSE of moving pixels")
    physiology = {"rr_variation": 0.06, "ectopic_beats": 0.05, "breath_variation": 0.2}
    scan = Emulated("free-breathing", physiology=physiology, receiver__noise=0.001, **settings)
    published = snapshots(scan, motion_model__method="prediction", snapshots__interval_ms=200)[0]
    images, truth, *_ = snapshots(scan, snapshots__interval_ms=200)
    average = np.broadcast_to(truth.mean(axis=0), truth.shape)
    row("time average", f"{moving_nrmse(average, truth):.3f}")
    row("prediction", f"{moving_nrmse(published, truth):.3f}")
    target("default", moving_nrmse(images, truth), at_most=0.055)
    shown = np.abs(truth - average).sum(axis=(1, 2, 3)).argmax()
    one_pass = images_of(scan.run("cartesian"))[0].data[0, 0]
    panels = {"one pass, Fourier": one_pass, "as published": published[shown, 0], "default": images[shown, 0]}
    return {title: image * best_scale(image, truth[shown, 0]) for title, image in panels.items()} | {
        "truth": truth[shown, 0]
    }


if __name__ == "__main__":
    steady(64, 4)
    steady(192, 8)
    orders()
    rows = [patient("the chest")]
    if DATA.is_dir():
        uneven()
        rows.append(patient("a real rat heart", **_RAT))
    draw("harmonic", rows)
    finish()
