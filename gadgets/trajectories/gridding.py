"""Non-Cartesian readouts to coil images."""

from collections.abc import Iterator

from pydantic import Field

from mrdnode.core import Frame, Gadget, Image, Scan
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import FilledFrame, trajectory_of
from mrdnode.toolbox.trajectories.density import density_weights
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.spokes import as_spokes


class Grid(Gadget):
    """Grid each frame, on any 2D or 3D trajectory, to complex coil images on the recon space."""

    needs = (CYCLES_PER_PIXEL,)

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Image]:
        gridder = None
        for frame in frames:
            recon = scan.encoding(frame.encoding_number).recon
            trajectory = trajectory_of(frame, scan)
            if len(frame) == 1 and frame.idx["repetition"][0] == 1 and as_spokes(trajectory):
                scan.warn("each repetition is a single spoke; gather them with --set frames.views=N")
            if gridder is None or not gridder.fits(trajectory, recon.shape):
                if isinstance(frame, FilledFrame):
                    density = frame.density
                else:
                    density = density_weights(trajectory, recon.shape[-trajectory.shape[2] :], signed=True)
                gridder = Gridder(trajectory, recon.shape, density)
            image = Image.from_readouts(gridder(frame.data), frame.headers, recon).with_maps(frame.maps)
            yield image.edited(meta=frame.meta) if isinstance(frame, FilledFrame) else image


class GridVolumes(Gadget):
    """Grid the frames of 3D encoding spaces, and leave 2D ones to later steps."""

    needs = (CYCLES_PER_PIXEL,)

    series_too: bool = Field(False, description="Grid the 2D frames as well, in place of HYPR.")

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Frame | Image]:
        for frame in frames:
            flat = scan.encoding(frame.encoding_number).recon.shape[0] == 1
            yield from [frame] if flat and not self.series_too else Grid().process(iter([frame]), scan)
