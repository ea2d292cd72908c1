"""Works out the encoding of a Pulseq file from its waveforms."""

from collections.abc import Callable, Sequence

import numpy as np

from mrdnode.core import Space
from mrdnode.core.errors import ChainError
from mrdnode.core.standard import Array
from mrdnode.emulator.player import Readout
from mrdnode.emulator.sequences.base import Layout
from mrdnode.emulator.survey import Survey

_USUAL_FOV_MM = 256.0
_LARGEST_MATRIX = 1024


def infer_layout(survey: Survey, fov_mm: Sequence[float] | None, note: Callable[[str], None]) -> Layout:
    first = survey.examples[0]
    step_per_m = float(np.linalg.norm(np.diff(first.k_per_m, axis=0), axis=1).max(initial=0))
    if _repeats(survey.examples, step_per_m):
        note("one image covers k-space several times; to keep echoes or frames apart, label them with ECO or REP")
    if fov_mm is None:
        fov_mm = (_USUAL_FOV_MM,) * 3
        note(f"the file defines no FOV; {_USUAL_FOV_MM:g} mm is assumed")
    fov = np.array(fov_mm)
    slab = first.excitation and first.excitation.slab
    kz_per_m = np.concatenate([readout.k_per_m[:, 2] for readout in survey.examples])
    flat = np.ptp(kz_per_m) * fov[0] < 500
    fov[0] = slab.thickness_mm if flat and slab else fov[0]
    shape = np.maximum(2 * np.round(survey.reach_per_m[::-1] * fov / 1e3 + 0.01), 1).astype(int)
    shape[0] = 1 if flat else shape[0]
    if shape.max() > _LARGEST_MATRIX:
        raise ChainError(
            f"the readouts reach {survey.reach_per_m.max():.4g}/m, which is a matrix of {shape.max()}; "
            "is the file's FOV right, and is every readout excited by a pulse marked as an excitation?"
        )
    recon = Space(tuple(shape.tolist()), tuple(fov.tolist()))
    if _are_spokes(survey.examples, step_per_m):
        return Layout("radial", recon, recon)
    if not step_per_m or any(np.ptp(each.k_per_m[:, 1:], axis=0).max() > 0.1 * step_per_m for each in survey.examples):
        return Layout("other", recon, recon)
    centres = [_centre_counter(survey.examples, label, axis, fov[2 - axis]) for label, axis in (("LIN", 1), ("PAR", 2))]
    if (
        centres[0] is None
        or centres[1] is None
        or not all(_even_as_labelled(each, step_per_m) for each in survey.examples)
    ):
        note("the lines are Cartesian, but no labels match their gradients; the trajectory places them")
        return Layout("other", recon, recon)
    samples = 2 * max(first.centre, len(first.k_per_m) - 1 - first.centre)
    encoded = Space((*recon.shape[:2], samples), (*recon.fov_mm[:2], 1e3 / step_per_m))
    return Layout("cartesian", encoded, recon, recon.shape[1], centres[0], centres[1])


def _repeats(readouts: Sequence[Readout], step_per_m: float) -> bool:
    """Whether there are at least two readouts for each path through k-space, in either direction."""
    ends = np.round(np.array([each.k_per_m[[0, -1]] for each in readouts]) / (step_per_m or 1) * [0.25, 2, 2] + 0.25)
    paths = {(each.labels.get("AVG"), *sorted(map(tuple, pair))) for each, pair in zip(readouts, ends, strict=True)}
    return 2 * len(paths) <= len(readouts)


def _are_spokes(readouts: Sequence[Readout], step_per_m: float) -> bool:
    directions = []
    for readout in readouts:
        path = readout.k_per_m - [0, 0, readout.k_per_m[0, 2] * (np.ptp(readout.k_per_m[:, 2]) < 1e-3)]
        directions.append((path[-1] - path[0]) / (np.linalg.norm(path[-1] - path[0]) or 1))
        if np.linalg.norm(np.cross(path, directions[-1]), axis=1).max() > step_per_m / 2:
            return False
    return bool(np.linalg.matrix_rank(np.array(directions), 1e-3) > 1)


def _centre_counter(readouts: Sequence[Readout], label: str, axis: int, fov_mm: float) -> int | None:
    """The label's value at k = 0, if it rises by one with each line."""
    lines: Array = np.array([readout.k_per_m[0, axis] * fov_mm / 1e3 for readout in readouts])
    offsets = np.array([readout.labels.get(label, 0) for readout in readouts]) - lines
    return int(np.floor(offsets.mean() + 0.55)) if np.ptp(offsets) < 0.05 and offsets.min() > -0.5 else None


def _even_as_labelled(readout: Readout, step_per_m: float) -> bool:
    steps = np.diff(readout.k_per_m[:, 0]) * (-1 if readout.labels.get("REV") else 1)
    return bool(np.abs(steps / step_per_m - 1).max() < 0.01)
