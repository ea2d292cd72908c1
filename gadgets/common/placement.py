"""Where the lines of a Cartesian frame lie in k-space."""

import numpy as np

from mrdnode.core import Acquisitions, Flag, KSpace, Scan
from mrdnode.core.encoding import STEPS
from mrdnode.core.limits import COILS_AT_ONCE
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.counters import without_wild_counters
from mrdnode.toolbox import scratch
from mrdnode.toolbox.cartesian import shots

_FARTHEST_PEAK = 0.2  # of the matrix, from k = 0; a poor shim or a long echo time moves it less
_LEAST_PEAK_TO_MEDIAN = 4.0  # of the lines, in power. Any object wider than a few pixels is far above it.
_MOST_MISMATCH = 1.5  # Shots that agree have under 1.3.


def kspace_of(
    frame: Acquisitions, scan: Scan, centre: tuple[int, ...] | None = None, on_disk: bool | None = None
) -> KSpace:
    """`centre` has the counters of the partition and the line at k = 0; by default, see `centre_of`.

    By default the k-space lies on disk if the frame does.
    """
    frame = without_wild_counters(frame, scan)
    encoding, centre = scan.encoding(frame.encoding_number), centre or centre_of(frame, scan)
    (z, depth), (y, height) = (_positions(frame, axis, centre[axis], scan) for axis in (0, 1))
    _, coils, samples = frame.data.shape
    shape, places = (coils, depth, height, samples), z * height + y
    hits = np.bincount(places, minlength=depth * height).reshape(depth, height)
    on_disk = scratch.is_on_disk(frame.data) if on_disk is None else on_disk
    held_coils = COILS_AT_ONCE if on_disk else coils
    scan.limits.require_coils(held_coils, shape[1:], "encodedSpace.matrixSize and the lines' counters")
    if not on_disk and np.array_equal(places, np.arange(hits.size)):
        data = np.moveaxis(frame.data.reshape(depth, height, coils, samples), 2, 0)
    else:
        data = scratch.zeros(shape, on_disk)
        _place(frame.data, places, data.reshape(coils, -1, samples))
    if hits.max() > len(np.unique(frame.idx["average"])):
        scan.warn("some lines were acquired more than once with the same counters; they are averaged")
    columns = slice(int(frame.headers["discard_pre"].max()), samples - int(frame.headers["discard_post"].max()))
    fov_z_mm = encoding.encoded.fov_mm[0] if depth > 1 else encoding.recon.fov_mm[0]
    fov_mm = (fov_z_mm, encoding.encoded.fov_mm[1], samples * encoding.encoded.voxel_mm[2])
    return KSpace(data, hits > 0, columns, fov_mm, frame.headers, frame.numbers, centre).with_coils_of(frame)


def _place(readouts: Array, places: Array, lines: Array) -> None:
    """Each of the empty `lines[coil, line, x]` becomes the mean of the readouts whose place it is."""
    order, hits = np.argsort(places, kind="stable"), np.bincount(places)
    for piece in scratch.pieces(readouts):
        rows = order[piece]
        if hits.max() == 1:
            lines[:, places[rows]] = readouts[rows].swapaxes(0, 1)
        else:
            for row in rows:
                lines[:, places[row]] += readouts[row] / np.float32(hits[places[row]])


def centre_of(frame: Acquisitions, scan: Scan) -> tuple[int, ...]:
    """The scan's own centre, unless that is missing or the frame's strongest line shows it to be wrong."""
    return tuple(_centre(frame, axis, scan) for axis in (0, 1))


def _centre(frame: Acquisitions, axis: int, scan: Scan) -> int:
    encoding, name = scan.encoding(frame.encoding_number), STEPS[axis]
    steps, size, limit = frame.idx[name].astype(int), encoding.encoded.shape[axis], encoding.limits[name]
    centre = limit.centre_or(size // 2)
    if np.ptp(steps) <= size // 2:
        return centre
    strongest = _strongest(frame, steps)
    if abs(strongest - centre) <= 1:
        return centre
    covered = np.ptp(steps) + np.diff(np.unique(steps), prepend=-1).max() - 1
    if limit.centre != centre and covered < size - 1 - size // 16:
        scan.warn(f"the header gives no centre for {name}; the strongest line is taken for it")
        return strongest
    # Some headers give the lines of a partial Fourier scan as the encoded matrix, with the centre in their middle.
    whole = 2 * max(strongest - steps.min(), steps.max() + 1 - strongest)
    wanted = encoding.encoded.fov_mm[axis] / encoding.recon.voxel_mm[axis]
    if wanted > size + 3 and abs(whole - wanted) <= 2 and abs(strongest - centre) > size / 20:
        scan.warn(
            f"the header puts k = 0 at {name} {centre}, but the scan looks like partial Fourier around {strongest}"
        )
        return strongest
    if abs(strongest - centre) > _FARTHEST_PEAK * size + 1 and not _is_flat(frame, steps):
        scan.warn(
            f"k = 0 should be at {name} {centre}, but the strongest line is {strongest}; if the header is wrong, use "
            f"--header encoding.encodingLimits.{name.replace('encode', 'encoding')}.center={strongest}",
            f"peak of {name}",
        )
    return centre


def _line_powers(frame: Acquisitions, steps: Array) -> Array:
    """The largest sample near the echo, for each value of a counter."""
    middle = frame.data.shape[2] // 2
    peaks = _peaks(frame, slice(max(middle - 8, 0), middle + 9)) ** 2
    powers = np.zeros(steps.max() + 1)
    np.maximum.at(powers, steps, peaks)
    return powers


def _peaks(frame: Acquisitions, samples: slice) -> Array:
    """Each readout's largest magnitude among these samples."""
    peaks = [np.abs(frame.data[rows, :, samples]).max(axis=(1, 2)) for rows in scratch.pieces(frame.data)]
    return np.concatenate(peaks, dtype=float)


def _strongest(frame: Acquisitions, steps: Array) -> int:
    return int(_line_powers(frame, steps).argmax())


def _is_flat(frame: Acquisitions, steps: Array) -> bool:
    powers = _line_powers(frame, steps)[np.unique(steps)]
    return bool(powers.max() < _LEAST_PEAK_TO_MEDIAN * np.median(powers))


def warn_of_spokes(frame: Acquisitions, scan: Scan) -> None:
    """Lines that all have the same strong echo in their middle were not phase encoded."""
    steps, samples = frame.idx[STEPS[1]].astype(int), frame.data.shape[2]
    views, partitions = len(np.unique(steps)), len(np.unique(frame.idx[STEPS[0]]))
    if views < 16 or samples < 48 or len(frame) < views * partitions or not _is_flat(frame, steps):
        return
    edges = _peaks(frame, slice(samples // 8, samples // 4))
    if np.median(_line_powers(frame, steps)[steps]) > 25 * np.median(edges) ** 2 > 0:
        scan.warn(
            "every line has an echo as strong as the central one, as spokes do, but they are placed as Cartesian "
            "lines; give their angles with --trajectory"
        )


def warn_of_shots(frame: Acquisitions, scan: Scan) -> None:
    """Interleaved EPI shots, or the two directions of one, ghost if they differ in phase."""
    sampling = scan.sampling(frame.encoding_number)
    if not (sampling.kind == "epi" or sampling.both_ways):
        return
    strongest = frame.idx[np.abs(frame.data[..., frame.data.shape[2] // 2]).sum(axis=1).argmax()]
    plane = frame[(frame.idx[STEPS[0]] == strongest[STEPS[0]]) & (frame.idx["average"] == strongest["average"])]
    acquired = plane.idx[STEPS[1]].astype(int)
    steps, rows = np.unique(acquired, return_index=True)
    if len(steps) < 2 or np.ptp(np.diff(steps)):
        return
    count = int(np.median(np.abs(np.diff(acquired))) // (steps[1] - steps[0]))
    if count > 1 and shots.mismatch(plane.data[rows], count) > _MOST_MISMATCH:
        scan.warn(
            f"the {count} interleaved shots of this EPI disagree, as after motion under diffusion gradients; "
            "no stock chain aligns them, so the image has ghosts",
            "shots",
        )
    elif count == 1 and sampling.kind != "epi" and shots.mismatch(plane.data[rows], 2) > _MOST_MISMATCH:
        scan.warn(
            "lines read in opposite directions disagree, and no phase-correction echoes (flag 24) align them, "
            "so the image has a ghost at half the field of view"
        )


def warn_of_low_gain(frame: Acquisitions, scan: Scan) -> None:
    """Siemens takes central lines at a lower gain, and its converter flags them but drops the factors."""
    low = frame.flagged(Flag.SURFACE_COIL_CORRECTION)
    if not low.any():
        return
    steps, samples = frame.idx[STEPS[1]].astype(int), frame.data.shape[2]
    beside = ~low & (np.abs(steps[:, None] - np.unique(steps[low])).min(axis=1) <= 4)
    # Far along the readout, neighbouring lines have much the same power.
    outer = np.abs(np.arange(samples) - samples // 2) > samples // 4
    levels = [np.linalg.norm(frame.data[rows][..., outer], axis=(1, 2)).mean() for rows in (low, beside) if rows.any()]
    if len(levels) == 2 and not 0.7 * levels[1] < levels[0] < 1.6 * levels[1]:
        scan.warn(
            "lines with flag 29 differ in gain from their neighbours, and the converter has dropped Siemens' "
            "RawDataCorrection factors; reconstruct the .dat file itself"
        )


def _positions(frame: Acquisitions, axis: int, centre: int, scan: Scan) -> tuple[Array, int]:
    """Each readout's index along z or y, and the length of that axis."""
    encoding, name = scan.encoding(frame.encoding_number), STEPS[axis]
    steps, size = frame.idx[name].astype(int), encoding.encoded.shape[axis]
    if axis == 0 and encoding.recon.shape[0] == 1 and np.ptp(steps) == 0:
        return np.zeros_like(steps), 1
    offsets = steps - centre
    indices = offsets + size // 2
    overhang = max(-indices.min(), indices.max() + 1 - size)
    if overhang <= 0:
        return indices, size
    problem = f"{name} runs from {steps.min()} to {steps.max()}, outside the encoded matrix of {size}"
    if np.ptp(steps) >= size:
        scan.warn(f"{problem}; the lines beyond the recon matrix are left out", topic=name)
    elif overhang > 2 and abs(_strongest(frame, steps) - centre) <= 2:
        scan.note(f"the encoded matrix counts only the acquired {name} of a partial Fourier scan, and was widened")
    else:
        scan.warn(f"{problem} around its declared centre; the lines are shifted to fit", topic=name)
        return indices - min(indices.min(), 0) - max(indices.max() - size + 1, 0), size
    size = int(2 * max(-offsets.min(), offsets.max() + 1))
    return offsets + size // 2, size
