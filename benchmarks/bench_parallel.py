"""PARS and CG-SENSE: accuracy, the worth of interpolated weights, and speed beside the scanner and `bart pics`."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from measure import DATA, finish, heading, row, seconds, target

import bart
import numpy as np
from emulated import Emulated, images_of
from figures import draw

from mrdnode.node import reconstruct
from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.calibration import centre_images, nyquist_radius
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.coils.sensitivities import unit_length
from mrdnode.toolbox.images.metrics import best_scale, nrmse
from mrdnode.toolbox.pars.frames import Options, Synthesiser
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views

SHAPE, VIEWS, TR_S = (1, 128, 128), 32, 3e-3
CHAINS = ("gridding", "pars", "cg-sense")
FORMS: dict[str, tuple[str, dict[str, Any]]] = {
    "gridding": ("gridding", {}),
    "published PARS": ("pars", {"pars__maps": "composite", "pars__weighting": "none"}),
    "pars": ("pars", {}),
    "plain CG-SENSE": ("cg-sense", {"cg_sense__damping": 0, "cg_sense__smoothing": 0}),
    "cg-sense": ("cg-sense", {}),
}


def accuracy(scan: Emulated) -> dict[str, Array]:
    heading(f"Parallel imaging, 128², 8 coils, {VIEWS} spokes: NRMSE")
    truth, panels = scan.truth[0].data[0, 0], {}
    for chain in CHAINS:
        image = images_of(scan.run(chain))[0].data[0, 0]
        panels[chain] = image * best_scale(image, truth)
        row(chain, f"{nrmse(image, truth):.3f}")
    for key, value in (("maps", "composite"), ("weighting", "support"), ("weighting", "none")):
        row(f"pars, {key} {value}", f"{scan.score('pars', **{f'pars__{key}': value}).nrmse:.3f}")
    target("pars", nrmse(panels["pars"], truth), at_most=0.03)
    return panels | {"truth": truth}


def patient() -> dict[str, Array]:
    heading("Parallel imaging with noise, unequal delays and a head wider than the image, 34 golden spokes: NRMSE")
    spokes = {"kind": "radial", "matrix": 128, "fov_mm": 140, "views": 34, "order": "golden"}
    delays = {"gradient_delay_us": [3, 1, 0]}
    scan = Emulated("radial", sequence=spokes, subject__lipid=0, imperfections=delays, receiver__noise=3e-3)
    truth, panels = scan.truth[0].data[0, 0], {}
    for name, (chain, settings) in FORMS.items():
        image = images_of(scan.run(chain, **settings))[0].data[0, 0]
        panels[name] = image * best_scale(image, truth)
        row(name, f"{nrmse(image, truth):.3f}")
    return panels | {"truth": truth}


def real() -> dict[str, Array]:
    heading("Parallel imaging, a real scan of 29 spokes: correlation with CG-SENSE of 69")
    reference = reconstruct(DATA / "raw" / "radial-phantom-69.h5", "cg-sense")[0].data[0, 0]
    panels = {}
    for chain, least in zip(CHAINS, (0, 0.92, 0.95), strict=True):
        result = reconstruct(DATA / "raw" / "radial-phantom-29.h5", chain)
        panels[chain] = result[0].data[0, 0] * best_scale(result[0].data[0, 0], reference)
        correlation = np.corrcoef(panels[chain].ravel(), reference.ravel())[0, 1]
        target(chain, correlation, at_least=least) if least else row(chain, f"{correlation:.3f}")
    row("gradient delay", result.notes[-1])
    return panels | {"69 spokes": reference}


def speed(scan: Emulated, folder: Path) -> None:
    heading("PARS, speed at that size")
    readouts, truth = scan.readouts, scan.truth[0].data[0]
    assert readouts.trajectory is not None
    views, results = Views(readouts.trajectory, readouts.data), []
    for name, options in {
        "solved everywhere": Options(radial_acceleration=1, angular_acceleration=1),
        "interpolated": Options(),
    }.items():
        synthesiser = Synthesiser(views, SHAPE, options)
        gridder = Gridder(synthesiser.trajectory, SHAPE, synthesiser.density)
        error = nrmse(root_sum_of_squares(gridder(synthesiser(views.data))), truth)
        results.append((seconds(partial(Synthesiser, views, SHAPE, options), 5), error))
        row(f"weights {name}", f"{results[-1][0] * 1e3:.0f} ms, NRMSE {error:.4f}")
    target("solved everywhere over interpolated: time", results[0][0] / results[1][0], at_least=10)
    target("interpolated over solved everywhere: error", results[1][1] / results[0][1], at_most=1.1)
    frame_s = _frame_s(scan)
    target(
        f"a later frame, {frame_s * 1e3:.0f} ms, over its scan time at a TR of 3 ms", frame_s / VIEWS / TR_S, at_most=1
    )
    if not bart.INSTALLED:
        return row("bart pics", "not installed")
    low = centre_images(views, SHAPE, 1.2 * nyquist_radius(views.trajectory, SHAPE[2]))
    level = root_sum_of_squares(low)
    maps = bart.save(folder / "maps", unit_length(low) * (level > 0.05 * level.max()))
    arguments, errors = ("-t", *bart.save_scan(folder, *views, SHAPE[2]), maps, folder / "out"), {}
    for iterations in (10, 15, 20, 30, 45, 70):
        bart.run("pics", "-i", iterations, *arguments)
        errors[iterations] = nrmse(np.abs(bart.load(folder / "out")), truth[0])
    # Where it never reaches our error, it is timed to within a tenth of its own best.
    iterations = min(count for count in errors if errors[count] <= max(error, 1.1 * min(errors.values())))
    pics_s = seconds(partial(bart.run, "pics", "-i", iterations, *arguments), 3)
    row(f"bart pics, {iterations} iterations, given the maps", f"{pics_s * 1e3:.0f} ms, NRMSE {errors[iterations]:.4f}")
    return target("bart pics over a later frame", pics_s / frame_s, at_least=10)


def _frame_s(scan: Emulated) -> float:
    """Through the whole chain, from the message stream to the image."""
    readouts = scan.readouts
    few, many = ([readouts.relabelled(repetition=frame) for frame in range(count)] for count in (1, 41))
    return (seconds(partial(scan.run, "pars", many), 3) - seconds(partial(scan.run, "pars", few), 3)) / 40


def before_hypr() -> None:
    heading("PARS before HYPR, vessel tree, 128², 8 coils, 13 spokes a frame: NRMSE, curve error")
    scan = Emulated("golden-angle", receiver__coils=8, sequence__frames=40, sequence__tr_ms=30)
    for chain in ("gridding", "pars", "hypr", "pars-hypr"):
        result = scan.score(chain)
        row(chain, f"{result.nrmse:.2f}  {result.curve_error:.2f}")


def main() -> None:
    scan = Emulated("radial", sequence__views=VIEWS, subject__lipid=0, receiver={"noise": 1e-4, "noise_readouts": 0})
    draw("parallel", [accuracy(scan), *([real()] if DATA.is_dir() else [])])
    draw("parallel-patient", [patient()])
    with tempfile.TemporaryDirectory() as folder:
        speed(scan, Path(folder))
    before_hypr()


if __name__ == "__main__":
    main()
    finish()
