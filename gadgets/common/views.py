"""Frames on a trajectory, as the arrays that the toolbox takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrdnode.core import Acquisitions, DataError, Frame, Scan
from mrdnode.core.standard import Array
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views, resample


@dataclass(frozen=True, eq=False)
class FilledFrame(Frame):
    """A frame with synthesised readouts, which are empty where the acquired ones are dense enough."""

    density: Array  # [readout, sample], for gridding; zero where a sample is empty


def trajectory_of(block: Acquisitions, scan: Scan) -> Array:
    """The trajectory, once `trajectory_units` has been over it."""
    dimensions = 2 if scan.encoding(block.encoding_number).recon.shape[0] == 1 else 3
    if block.trajectory is None or block.trajectory.shape[2] != dimensions:
        raise DataError(f"it has no {dimensions}D trajectory; put 'trajectory_units' before this step")
    return block.trajectory


def views_of(block: Acquisitions, scan: Scan) -> Views:
    return Views(trajectory_of(block, scan), block.data)


def frames_as_views(frames: Sequence[Frame], scan: Scan) -> list[Views]:
    """All with the same number of samples."""
    joined, ends = views_of(Frame.join(frames), scan), np.cumsum([len(frame) for frame in frames])[:-1]
    return list(map(Views, np.split(joined.trajectory, ends), np.split(joined.data, ends)))


def whole_views(frame: Frame, scan: Scan) -> Frame:
    """For methods that need whole projections: empty samples are read off the frame's own image."""
    if not isinstance(frame, FilledFrame):
        return frame
    trajectory = trajectory_of(frame, scan)
    gridder = Gridder(trajectory, scan.encoding(frame.encoding_number).recon.shape, frame.density)
    (expected,) = resample(gridder(frame.data), [trajectory])
    expected += resample(gridder(frame.data - expected), [trajectory])[0]
    return Frame.join([frame.edited(np.where(frame.data.any(axis=1, keepdims=True), frame.data, expected))])
