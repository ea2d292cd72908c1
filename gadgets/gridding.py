"""Non-Cartesian readouts to coil images."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, DataError, Frame, Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.toolbox.gridding import Gridder
from mrdnode.toolbox.spokes import as_spokes
from mrdnode.toolbox.views import Views, resample


@dataclass(frozen=True, eq=False)
class FilledFrame(Frame):
    """A frame with synthesised readouts, which are empty where the acquired ones are dense enough."""

    density: Array  # [readout, sample], for gridding; zero where a sample is empty


class Grid(Gadget):
    """Grid each frame, on any 2D or 3D trajectory, to complex coil images on the recon space."""

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Image]:
        gridder = None
        for frame in frames:
            recon = scan.encoding(frame.encoding_number).recon
            trajectory = trajectory_of(frame, scan)
            if len(frame) == 1 and frame.idx["repetition"][0] == 1 and as_spokes(trajectory):
                scan.warn("each repetition is a single spoke; gather them with --set frames.views=N")
            if gridder is None or not gridder.fits(trajectory, recon.shape):
                gridder = Gridder(trajectory, recon.shape, frame.density if isinstance(frame, FilledFrame) else None)
            yield Image.from_readouts(gridder(frame.data), frame.headers, recon)


class GridVolumes(Gadget):
    """Grid the frames of 3D encoding spaces, and leave 2D ones to later steps."""

    series_too: bool = Field(False, description="Grid the 2D frames as well, in place of HYPR.")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Frame | Image]:
        for frame in frames:
            flat = scan.encoding(frame.encoding_number).recon.shape[0] == 1
            yield from [frame] if flat and not self.series_too else Grid().process(iter([frame]), scan)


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
