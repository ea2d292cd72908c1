"""Radial PARS: k-space in, k-space out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from pydantic import Field

from mrdnode.core import Frame, FrameSeries, Gadget, Scan
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import FilledFrame, views_of
from mrdnode.toolbox.hypr.stack import is_stack
from mrdnode.toolbox.pars.frames import CannotFill, Filler, Options

_TRAJECTORIES_KEPT = 16


class Pars(Gadget):
    """Add the spokes or spiral interleaves that a frame lacks, from the neighbouring samples of all coils.

    Acquired samples are kept, and none is made inside the Nyquist radius. Weights are kept for later frames of the same
    slice and trajectory. A frame that cannot be calibrated passes unchanged, with a warning.
    """

    needs = (CYCLES_PER_PIXEL,)

    formulation: Literal["kspace", "image"] = Field(
        "kspace", description="How the equations are built. Both give the same weights; `kspace` is faster."
    )
    maps: Literal["centre", "composite"] = Field(
        "centre",
        description="Divide the low-resolution coil images by their own root sum of squares, or as published by the "
        "whole frame's.",
    )
    weighting: Literal["object", "support", "none"] = Field("object", description="Where errors count in the image.")
    readouts: int = Field(2, ge=2, le=8, multiple_of=2, description="Width of the neighbourhood in angle; 3 in 3D.")
    samples: int = Field(3, ge=1, le=9, description="Width of the neighbourhood in radius, in Nyquist steps.")
    radial_acceleration: int = Field(
        24, ge=1, description="Solve at every so many samples, or sooner where a gap widens by over a Nyquist step."
    )
    angular_acceleration: int = Field(
        2, ge=1, description="Solve in every so many gaps of one width, up to 19° apart; 2D only."
    )
    ridge: float | None = Field(
        None, ge=1e-5, description="Tikhonov's factor over the mean diagonal. By default, the noise over the signal."
    )
    refresh: int | None = Field(None, ge=1, description="Calibrate again after the weights have served so many frames.")

    def process(self, messages: Iterator[Frame | FrameSeries], scan: Scan) -> Iterator[Frame | FrameSeries]:
        options = Options(**self.model_dump(exclude={"refresh"}))
        slices: dict[tuple[int, ...], dict[bytes, tuple[Filler, int]]] = {}

        def filled(frame: Frame) -> Frame:
            views = views_of(frame, scan)
            known = slices.setdefault((frame.encoding_number, int(frame.idx["slice"][0]), views.data.shape[1]), {})
            filler, uses = known.pop(key := views.trajectory.tobytes(), (None, 0))
            if filler is None or uses == self.refresh:
                shape = scan.encoding(frame.encoding_number).recon.shape
                if frame.maps is not None and is_stack(views.trajectory, shape[0]):
                    scan.note("PARS calibrates a stack of stars plane by plane, and does not use the coil maps")
                try:
                    filler, uses = Filler(views, shape, options, frame.maps), 0
                except CannotFill as reason:
                    scan.warn(f"{reason}, so the frames are left undersampled")
                    return frame
            known[key] = (filler, uses + 1)
            if len(known) > _TRAJECTORIES_KEPT:
                del known[next(iter(known))]
            # New readouts go beside their parents, so the middle of the frame stays where it was in time.
            order = filler.parents.argsort(kind="stable")
            rows = filler.parents[order]
            data, trajectory, density = (
                part[order] for part in (filler(views.data), filler.trajectory, filler.density)
            )
            return FilledFrame(frame.headers[rows], data, trajectory, frame.numbers[rows], density).with_coils_of(frame)

        for message in messages:
            yield (
                filled(message)
                if isinstance(message, Frame)
                else replace(message, frames=list(map(filled, message.frames)))
            )
