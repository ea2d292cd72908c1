"""Composites, and the frames that they constrain."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field

from mrdnode.core import DataError, FrameSeries, Gadget, Image, Scan
from mrdnode.gadgets.gridding import trajectory_of
from mrdnode.toolbox import hypr
from mrdnode.toolbox.coils import divided, root_sum_of_squares
from mrdnode.toolbox.gridding import Gridder
from mrdnode.toolbox.spokes import as_spokes


class Composite(Gadget):
    """Reconstruct one low-noise image per cardiac phase from the views of every heartbeat."""

    threshold: float = Field(0.05, ge=0, lt=1, description="Zero pixels below this fraction of the peak.")

    def process(self, all_series: Iterator[FrameSeries], scan: Scan) -> Iterator[FrameSeries]:
        for series in all_series:
            views = series.all_views()
            coil_images = Gridder(trajectory_of(views, scan), scan.encoding(views.encoding_number).recon.shape)(
                views.data
            )
            image = root_sum_of_squares(coil_images)
            composite = hypr.suppress_background(image, self.threshold)
            yield replace(series, composite=composite, coil_maps=divided(coil_images, image))


class Hypr(Gadget):
    """Weight the composite by each frame's own views."""

    guard: float = Field(0.02, gt=0, lt=1, description="Never divide by less than this fraction of a profile's peak.")

    def process(self, all_series: Iterator[FrameSeries], scan: Scan) -> Iterator[Image]:
        for series in all_series:
            if series.composite is None or series.coil_maps is None:
                raise DataError("the frames have no composite; put 'composite' before this step")
            for frame in series.frames:
                spokes = as_spokes(trajectory_of(frame, scan))
                if spokes is None or not spokes.evenly_sampled:
                    raise DataError("HYPR needs straight, evenly sampled spokes through the centre of k-space")
                pixels = hypr.original(frame.data, spokes, series.composite, series.coil_maps, self.guard)
                yield Image.from_readouts(pixels, frame.headers, scan.encoding(frame.encoding_number).recon)
