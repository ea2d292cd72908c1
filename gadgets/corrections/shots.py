"""Which readouts of a frame share a pose, and which navigators belong to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrdnode.core import DataError, Frame, Navigators, Scan
from mrdnode.core.encoding import STEPS
from mrdnode.core.standard import Array
from mrdnode.gadgets.corrections.timing import across_lines, echo_trains
from mrdnode.toolbox.corrections.samples import Samples
from mrdnode.toolbox.trajectories.spokes import as_spokes

_MOST_GROUPS, _LEAST_SPOKES = (
    32,
    8,
)  # Spokes are taken together, since one alone shows neither a turn nor a shift across it.
_PAUSE = 4  # times the usual time between readouts
_LEAST_LINES = 4
# Each shot must come so near to the centre, where the search for its pose begins.
_NEAR_CYCLES, _NEAR_CYCLES_PER_PIXEL = 24, 0.2
_MOST_CYCLES_PER_PIXEL = 0.75


class Shots(NamedTuple):
    numbers: Array  # [readout], from 0 in the order of time
    source: str  # in words
    loose: bool = False  # whether their borders are a guess

    @property
    def total(self) -> int:
        return int(self.numbers.max()) + 1


def shots_of(frame: Frame, samples: Samples, readouts: int | None) -> Shots:
    counted, segments = np.arange(len(frame)), frame.idx["segment"].astype(int)
    if readouts:
        return Shots(counted // readouts, "as set")
    gaps = np.diff(frame.headers["acquisition_time_stamp"].astype(int))
    if len(gaps) and _are_shots(by_pauses := _counted(gaps > _PAUSE * max(np.median(gaps), 1))):
        return Shots(by_pauses, "by the pauses between them")
    if _are_shots(by_segments := _counted(np.diff(segments) != 0)):
        return Shots(by_segments, "by idx.segment")
    if np.ptp(segments) > 1 and _are_shots(by_echoes := _counted(np.diff(segments) < 0)):
        return Shots(by_echoes, "by the echoes that idx.segment counts")
    if (across := across_lines(samples)) is not None:
        if samples.shape[0] == 1 and _are_shots(by_passes := echo_trains(frame, across)):
            return Shots(by_passes, "by their passes through k-space")
    elif samples.shape[0] == 1 and not as_spokes(samples.trajectory):
        return Shots(counted, "one for each readout")
    groups = int(np.clip(len(frame) // _LEAST_SPOKES, 1, _MOST_GROUPS))
    return Shots(counted * groups // len(frame), "as equal parts of the scan", loose=True)


def _counted(begins: Array) -> Array:
    return np.concatenate([[0], np.cumsum(begins)])


def _are_shots(numbers: Array) -> bool:
    return bool(numbers[-1] and np.median(np.bincount(numbers)) >= _LEAST_LINES)


def why_data_cannot_tell(samples: Samples, shots: Shots) -> str | None:
    """The data show motion only where shots overlap, in k-space or through the coils."""
    if shots.total < 2:
        return "the frame is one shot"
    across, cycles = across_lines(samples), samples.trajectory * samples.shape[::-1][: samples.trajectory.shape[2]]
    if across is not None and samples.data.shape[1] == 1:
        return "the lines of one coil fit any motion"
    if (across is not None or as_spokes(samples.trajectory)) and np.median(np.bincount(shots.numbers)) < _LEAST_LINES:
        return f"a shot has fewer than {_LEAST_LINES} lines"
    near = (np.linalg.norm(cycles, axis=2) < _NEAR_CYCLES) & (
        np.linalg.norm(samples.trajectory, axis=2) < _NEAR_CYCLES_PER_PIXEL
    )
    in_bands = (
        across is not None and samples.shape[0] == 1 and np.mean(np.diff(shots.numbers[np.argsort(across)]) != 0) < 0.5
    )
    if in_bands or not np.bincount(shots.numbers, near.any(axis=1)).all():
        return "the shots do not interleave around the centre of k-space"
    return None


def navigator_groups(blocks: Sequence[Navigators]) -> list[Navigators]:
    """Navigators that follow each other directly are one shot's."""
    if not blocks:
        return []
    joined = Navigators.join(blocks)
    return list(joined.runs(joined.numbers - np.arange(len(joined))))


def navigated_shots(frame: Frame, groups: list[Navigators], leading: bool) -> tuple[Shots, list[Navigators]]:
    """A readout belongs to the group before it if navigators are `leading`, and else to the one after."""
    after = np.searchsorted([group.numbers[0] for group in groups], frame.numbers)
    used, numbers = np.unique(np.clip(after - leading, 0, len(groups) - 1), return_inverse=True)
    return Shots(numbers, "by their navigators"), [groups[each] for each in used]


def navigator_samples(groups: list[Navigators], samples: Samples, scan: Scan) -> Samples:
    """One readout for each group, on the grid of the frame's `samples`."""
    dimensions = samples.trajectory.shape[2]
    paths = [_path_per_mm(group, scan)[:, :dimensions] * samples.voxel_mm[::-1][:dimensions] for group in groups]
    if len(groups) < 2:
        raise DataError("too few navigators: the frame has one, and motion shows only between two")
    # Lone navigators that take turns at the central lines differ only in their counter.
    lines = {tuple(group.idx[STEPS[1]].tolist()) for group in groups}
    cycling = groups[0].trajectory is None and 1 < len(lines) < len(groups) / 2
    if cycling or any(path.shape != paths[0].shape or not np.allclose(path, paths[0], atol=1e-4) for path in paths):
        raise DataError("too few navigators repeat one path through k-space, so the shots cannot be compared")
    inside = np.abs(paths[0]).max(axis=1) < 0.5
    if not inside.any() or not np.ptp(paths[0][inside], axis=0).any():
        raise DataError("the navigators do not move within the image's k-space, so they show no position")
    data = np.stack([np.hstack(list(group.data))[:, inside] for group in groups])
    trajectory = np.repeat(paths[0][None, inside], len(groups), axis=0).astype(np.float32)
    return Samples(trajectory, data, np.ones(trajectory.shape[:2], np.float32), samples.shape, samples.voxel_mm)


def _path_per_mm(group: Navigators, scan: Scan) -> Array:
    """`[sample of any readout, (kx, ky, kz)]`, with the sign in space of the images."""
    sampling, (readouts, _, length) = scan.sampling(group.encoding_number), group.data.shape
    encoding, k = sampling.encoding, np.zeros((readouts, length, 3))
    if group.trajectory is not None and group.trajectory.shape[2] > 1 and group.trajectory.any():
        columns = min(group.trajectory.shape[2], 3)
        k[..., :columns] = group.trajectory[..., :columns]
        if not np.isfinite(k).all():
            raise DataError("a navigator's trajectory includes NaN or infinity")
        guess = np.ones(3) if np.abs(k).max() < _MOST_CYCLES_PER_PIXEL else 1 / np.array(encoding.recon.shape[::-1])
        k *= scan.known.trajectory_scales.get(group.encoding_number, guess) / np.array(encoding.recon.voxel_mm[::-1])
    elif sampling.cartesian:
        k[..., 0] = (np.arange(length) - group.headers["center_sample"][:, None].astype(int)) / encoding.encoded.fov_mm[
            2
        ]
        for axis, step in enumerate(STEPS):
            # Writers leave anything in the counter of a lone navigator, and mean the centre.
            if np.ptp(steps := group.idx[step].astype(int)):
                centre = encoding.limits[step].centre_or(encoding.encoded.shape[axis] // 2)
                k[..., 2 - axis] = (steps - centre)[:, None] / encoding.encoded.fov_mm[axis]
    else:
        raise DataError("the navigators carry no trajectory, so their direction is unknown")
    return (-k if sampling.mirrored else k).reshape(-1, 3)
