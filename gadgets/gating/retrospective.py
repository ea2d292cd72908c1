"""Resamples the readouts of a retrospectively gated cine to the cardiac phases that its header asks for."""

from collections.abc import Sequence

import numpy as np

from mrdnode.core import Calibration, Readouts, Scan
from mrdnode.core.standard import Array
from mrdnode.toolbox.gating.retrospective import Cycles, cycle_weights, widest_gap
from mrdnode.toolbox.gating.sorting import Sorting

_IMAGE = ("set", "slice", "contrast")
_LINE = (*_IMAGE, "kspace_encode_step_2", "kspace_encode_step_1")
_LEAST_VISITS = 3  # A line that is read less often in a beat has no time course to interpolate.
_WIDEST_GAP_VISITS = 3.0  # A line may miss a visit or two, as it does around a trigger, and still be followed.


def with_reference_lines(
    readouts: Readouts, references: Sequence[Calibration], scan: Scan
) -> tuple[Readouts, list[Calibration]]:
    """Reference lines that are read through the beat, as the others are, join them; a separate scan stays apart.

    Left apart, they would come into the image at the phase that the scanner counted, which is no longer the image's.
    """
    sampling = scan.sampling(readouts.encoding_number)
    if sampling.separate_reference or not references or not sampling.cartesian:
        return readouts, list(references)
    joined = Calibration.join(references)
    if np.median([len(rows) for rows in _rows_by_label(_lines(joined))]) < _LEAST_VISITS:
        return readouts, list(references)
    merged = Readouts.join([readouts, joined])
    return merged[np.unique(merged.numbers, return_index=True)[1]], []


def resampled(
    readouts: Readouts, cycles: Cycles, accepted: Array, phases: int, tick_ms: float, scan: Scan
) -> tuple[Readouts, Sorting]:
    """Phase p lies at p / `phases` of the cycle, and its trigger time is that part of its image's mean beat."""
    lines = _rows_by_label(_lines(readouts))
    visits = float(np.median([np.bincount(cycles.beats[rows]).max() for rows in lines]))
    if visits >= _LEAST_VISITS:
        scan.note(f"retrospective gating: each line is interpolated from about {visits:.0f} to {phases} phases")
        rows, data = _interpolated(readouts, lines, cycles, accepted, phases, visits, scan)
        result, numbers = readouts[rows].edited(data), np.tile(np.arange(phases), len(lines))
        sorting = Sorting(cycles.beats[rows], numbers + 0.5, np.ones(len(rows), bool))
    else:
        scan.note(f"retrospective gating: readouts do not repeat within a beat, so they are binned to {phases} phases")
        rows, result = np.arange(len(readouts)), readouts.edited()
        sorting = Sorting(cycles.beats, (cycles.places * phases + 0.5) % phases, accepted)
    beat_ms = np.zeros(len(readouts))
    for image in _rows_by_label(np.column_stack([readouts.idx[name] for name in _IMAGE])):
        beat_ms[image] = cycles.lengths_ms[_preferably(image, accepted)].mean()
    result.headers["physiology_time_stamp"][:, 0] = np.round(sorting.phases / phases * beat_ms[rows] / tick_ms)
    return result, sorting


def _interpolated(
    readouts: Readouts, lines: Sequence[Array], cycles: Cycles, accepted: Array, phases: int, visits: float, scan: Scan
) -> tuple[Array, Array]:
    """For each line and phase, the nearest readout's row and the samples. Averages and beats are fitted together."""
    # Twice the highest harmonic that both the visits and the phases can hold, which thus passes by 94%.
    cutoff = min(visits, phases)
    widest = max(_WIDEST_GAP_VISITS / visits, 1 / phases)
    shape = (len(lines), phases, *readouts.data.shape[1:])
    scan.limits.require(shape, f"interpolating to {phases} cardiac phases (RetroGatedImages, or `phases`)", copies=1)
    data = np.empty(shape, np.complex64)
    nearest, borrowed, gapped = [], 0, 0
    for number, rows in enumerate(lines):
        if accepted[rows].any() and widest_gap(cycles.places[rows[accepted[rows]]]) <= widest:
            rows = rows[accepted[rows]]
        else:
            borrowed += not accepted[rows].all()
            gapped += widest_gap(cycles.places[rows]) > widest
        places = cycles.places[rows]
        data[number] = np.tensordot(cycle_weights(places, phases, cutoff), readouts.data[rows], 1)
        nearest.append(rows[np.abs((places - np.arange(phases)[:, None] / phases + 0.5) % 1 - 0.5).argmin(axis=1)])
    if borrowed:
        scan.warn(f"{borrowed} of {len(lines)} lines were not read again after their beat was rejected, so it is used")
    if gapped:
        scan.warn(f"{gapped} of {len(lines)} lines were read in only part of the cardiac cycle, so phases may ghost")
    return np.concatenate(nearest), data.reshape(-1, *data.shape[2:])


def _preferably(rows: Array, accepted: Array) -> Array:
    return np.asarray(rows[accepted[rows]]) if accepted[rows].any() else rows


def _lines(readouts: Readouts | Calibration) -> Array:
    """`[readout, column]`: equal rows for readouts of one image that sample the same points of k-space."""
    columns = [readouts.idx[name] for name in _LINE]
    if readouts.trajectory is not None:
        columns += list(np.round(readouts.trajectory[:, [0, -1]].reshape(len(readouts), -1).T, 5) + 0.0)
    return np.column_stack(columns)


def _rows_by_label(labels: Array) -> list[Array]:
    _, ranks, counts = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
    return np.split(np.argsort(ranks.ravel(), kind="stable"), np.cumsum(counts)[:-1])
