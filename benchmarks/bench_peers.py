"""Whole processes and whole reconstructions beside BART and SigPy, and the time to start."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import MRDNODE, finish, heading, process_cost, row, seconds, target

import bart
import numpy as np
import sigpy.mri
from emulated import Emulated, images_of

from mrdnode.formats.sinks import open_sink
from mrdnode.toolbox.coils.calibration import centre_images, nyquist_radius
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.coils.sensitivities import unit_length
from mrdnode.toolbox.images.metrics import nrmse
from mrdnode.toolbox.trajectories.density import density_weights
from mrdnode.toolbox.trajectories.views import Views

_ITERATIONS = (5, 7, 10, 15, 20, 30, 45, 70)


def run(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


def start() -> None:
    heading("Starting")
    ours_s, theirs_s = (
        seconds(partial(run, *each)) for each in ([MRDNODE, "--help"], [sys.executable, "-c", "import numpy, h5py"])
    )
    target(f"--help, {ours_s:.2f} s, over importing numpy and h5py", ours_s / theirs_s, at_most=2)


def file_to_file(folder: Path, frames: int = 10) -> None:
    heading(f"File to file: {frames} frames of 402 spokes × 512 samples × 16 coils to 256²")
    scan = Emulated("radial", sequence__matrix=256, sequence__views=402, receiver={"coils": 16, "noise_readouts": 0})
    readouts = scan.readouts
    assert readouts.trajectory is not None
    with open_sink(folder / "raw.h5") as write:
        for message in scan.with_header([readouts.relabelled(repetition=frame) for frame in range(frames)]):
            write(message)
    command = (MRDNODE, "recon", folder / "raw.h5", "-o", folder / "out.h5", "-c", "gridding", "--force")
    cold = process_cost(
        *command, env={**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache")}, stderr=subprocess.DEVNULL
    )
    ours_s = seconds(partial(run, *command), 3)
    row("mrdnode: the first run after installing, later ones", f"{cold.seconds:.1f} s, {ours_s:.2f} s")
    if not bart.INSTALLED:
        return row("BART", "not installed")
    weighted = readouts.data * density_weights(readouts.trajectory, (256, 256))[:, None]
    trajectory, _ = bart.save_scan(folder, readouts.trajectory, weighted, 256)
    data = bart.save(folder / "data", np.broadcast_to(weighted.swapaxes(0, 1)[..., None], (frames, 1, 16, 402, 512, 1)))

    def with_bart() -> None:
        bart.run("nufft", "-a", "-d", "256:256:1", trajectory, data, folder / "coils")
        bart.run("rss", 8, folder / "coils", folder / "out")

    theirs_s = seconds(with_bart, 1)
    return target(f"bart nufft -a and bart rss, {theirs_s:.1f} s, over ours", theirs_s / ours_s, at_least=4)


def cg_sense(folder: Path) -> None:
    """The peers are given our coil maps, and are timed to our error or else to within a tenth of their own best."""
    heading("CG-SENSE, 256², 8 coils, 64 spokes")
    scan = Emulated(
        "radial",
        sequence__matrix=256,
        sequence__views=64,
        subject__lipid=0,
        receiver={"noise": 1e-4, "noise_readouts": 0},
    )
    truth, readouts = scan.truth[0].data[0, 0], scan.readouts
    assert readouts.trajectory is not None
    error, ours_s = (
        nrmse(images_of(scan.run("cg-sense"))[0].data[0, 0], truth),
        seconds(partial(scan.run, "cg-sense"), 5),
    )
    row("mrdnode, the whole chain with its coil maps", f"{ours_s * 1e3:.0f} ms, NRMSE {error:.4f}")
    views = Views(readouts.trajectory, readouts.data)
    low = centre_images(views, (1, 256, 256), 1.2 * nyquist_radius(views.trajectory, 256))
    maps = unit_length(low) * (root_sum_of_squares(low) > 0.05 * root_sum_of_squares(low).max())
    files = ("-t", *bart.save_scan(folder, *views, 256), bart.save(folder / "maps", maps), folder / "out")

    def pics(iterations: int) -> object:
        bart.run("pics", "-i", iterations, *files)
        return bart.load(folder / "out")

    def with_sigpy(iterations: int) -> object:
        options = {"coord": views.trajectory[..., ::-1] * 256, "max_iter": iterations, "show_pbar": False}
        return sigpy.mri.app.SenseRecon(views.data.swapaxes(0, 1), maps[:, 0], **options).run()

    for name, peer in {"SigPy": with_sigpy, **({"bart pics": pics} if bart.INSTALLED else {})}.items():
        errors = {count: nrmse(np.abs(np.asarray(peer(count))), truth) for count in _ITERATIONS}
        count = min(count for count in errors if errors[count] <= max(error, 1.1 * min(errors.values())))
        theirs_s = seconds(partial(peer, count), 1)
        target(
            f"{name}, {count} iterations to {errors[count]:.4f}, {theirs_s:.1f} s, over ours",
            theirs_s / ours_s,
            at_least=3,
        )


if __name__ == "__main__":
    start()
    with tempfile.TemporaryDirectory() as scratch:
        file_to_file(Path(scratch))
        cg_sense(Path(scratch))
    finish()
