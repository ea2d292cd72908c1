"""Non-Cartesian readouts to coil images."""

from collections.abc import Iterator

from mrdnode.core import Acquisitions, DataError, Frame, Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.toolbox.gridding import Gridder


class Grid(Gadget):
    """Grid each frame, on any 2D or 3D trajectory, to complex coil images on the recon space."""

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Image]:
        gridder = None
        for frame in frames:
            recon = scan.encoding(frame.encoding_number).recon
            trajectory = trajectory_of(frame, scan)
            if gridder is None or not gridder.fits(trajectory, recon.shape):
                gridder = Gridder(trajectory, recon.shape)
            yield Image.from_readouts(gridder(frame.data), frame.headers, recon)


def trajectory_of(block: Acquisitions, scan: Scan) -> Array:
    """The trajectory, once `trajectory_units` has been over it."""
    dimensions = 2 if scan.encoding(block.encoding_number).recon.shape[0] == 1 else 3
    if block.trajectory is None or block.trajectory.shape[2] != dimensions:
        raise DataError(f"it has no {dimensions}D trajectory; put 'trajectory_units' before this step")
    return block.trajectory
