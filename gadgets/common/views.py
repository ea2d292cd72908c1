"""Frames on a trajectory, as the arrays that the toolbox takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mrdnode.core import Acquisitions, DataError, Frame, Scan
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import Array
from mrdnode.toolbox.trajectories.extent import enclosing_shape
from mrdnode.toolbox.trajectories.reprojection import reprojected
from mrdnode.toolbox.trajectories.views import Views


@dataclass(frozen=True, eq=False)
class FilledFrame(Frame):
    """A frame with synthesised readouts, which are empty where the acquired ones are dense enough."""

    density: Array  # [readout, sample], for gridding; zero where a sample is empty
    extent: tuple[int, ...]  # (z, y, x), the matrix that holds all the tissue; no smaller than the recon space
    meta: Mapping[str, MetaValue]  # for its image


def trajectory_of(block: Acquisitions, scan: Scan) -> Array:
    """The trajectory, once `trajectory_units` has been over it."""
    shape = scan.encoding(block.encoding_number).recon.shape
    scan.limits.require_coils(block.data.shape[1], shape, "reconSpace.matrixSize", copies=1)  # Its images follow.
    dimensions = 2 if shape[0] == 1 else 3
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
    data, empty = frame.data.copy(), (frame.density == 0) & ~frame.data.any(axis=1)
    if empty.any():
        data.swapaxes(1, 2)[empty] = reprojected(views_of(frame, scan), frame.density, frame.extent, empty)
    return Frame.join([frame.edited(data)])


def tissue_extent(views: Views, shape: Sequence[int], noise_variance: float, scan: Scan) -> tuple[int, ...]:
    """The matrix that a model of `views` needs. Tissue that it left out would streak across the image."""
    extent = enclosing_shape(views, shape, noise_variance)
    if extent != tuple(shape):
        scan.note("tissue reaches beyond the field of view, so a larger one is modelled and then cropped")
    return extent
