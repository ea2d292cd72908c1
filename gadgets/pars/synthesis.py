"""Radial PARS: k-space in, k-space out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import Frame, FrameSeries, Gadget, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.misfit import check_fit, checked_weights
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import FilledFrame, tissue_extent, views_of
from mrdnode.toolbox.coils.calibration import noise_variance
from mrdnode.toolbox.hypr.stack import is_stack
from mrdnode.toolbox.pars.frames import CannotCalibrate, Options, Synthesiser
from mrdnode.toolbox.trajectories.reprojection import reprojected
from mrdnode.toolbox.trajectories.views import Views

_TRAJECTORIES_KEPT = 16  # For each slice: enough for the usual interleaved orders, at a few megabytes each.


class Pars(Gadget):
    """Add the spokes or spiral interleaves that a frame lacks, from the neighbouring samples of all coils.

    Acquired samples are kept, and none is made inside the Nyquist radius. Weights are kept for later frames of the same
    slice and trajectory. A frame that cannot be calibrated passes unchanged, with a warning. Tissue beyond the field
    of view is modelled where spokes show it, and the step warns if the image of a filled frame misses the data.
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
    weighting: Literal["object", "support", "none"] = Field(
        "object",
        description="Where aliasing is suppressed: by the object's brightness, evenly over its support, or "
        "everywhere. `object` gives the least noise.",
    )
    readouts: int = Field(
        2,
        ge=2,
        le=8,
        multiple_of=2,
        description="Acquired readouts that a new one is made from; always 3 in 3D. More leave a little less "
        "aliasing, and are slower.",
    )
    samples: int = Field(
        3,
        ge=1,
        le=9,
        description="Samples taken from each of those, a Nyquist step apart. More leave less aliasing, and are slower.",
    )
    radial_acceleration: int = Field(
        24,
        ge=1,
        description="Solve at every so many samples, or sooner where a gap widens by over a Nyquist step. Fewer are "
        "slower and a little more exact.",
    )
    angular_acceleration: int = Field(
        2,
        ge=1,
        description="Solve in every so many gaps of one width, up to 19° apart; 2D only. Fewer are slower and a "
        "little more exact.",
    )
    ridge: float | None = Field(
        None,
        ge=1e-5,
        description="Regularisation, as noise power over signal power. More gives less noise and more streaks. By "
        "default it is measured at each radius.",
    )
    refresh: int | None = Field(
        None,
        ge=1,
        description="Calibrate again after so many frames. Set it if streaks grow as the patient or the coils move.",
    )

    def process(self, messages: Iterator[Frame | FrameSeries], scan: Scan) -> Iterator[Frame | FrameSeries]:
        options = Options(**self.model_dump(exclude={"refresh"}))
        slices: dict[tuple[int, ...], dict[bytes, tuple[Synthesiser, float, int]]] = {}

        def filled(frame: Frame) -> Frame:
            views = views_of(frame, scan)
            known = slices.setdefault((frame.encoding_number, int(frame.idx["slice"][0]), views.data.shape[1]), {})
            synthesiser, noise, uses = known.pop(key := views.trajectory.tobytes(), (None, 0.0, 0))
            if synthesiser is None or uses == self.refresh:
                shape, noise = scan.encoding(frame.encoding_number).recon.shape, noise_variance(views)
                if frame.maps is not None and is_stack(views.trajectory, shape[0]):
                    scan.note("PARS calibrates a stack of stars plane by plane, and does not use the coil maps")
                try:
                    extent = tissue_extent(views, shape, noise, scan)
                    synthesiser, uses = Synthesiser(views, extent, options, frame.maps), 0
                except CannotCalibrate as reason:
                    scan.warn(f"{reason}, so the frames are left undersampled")
                    return frame
            known[key] = (synthesiser, noise, uses + 1)
            if len(known) > _TRAJECTORIES_KEPT:
                del known[next(iter(known))]
            return _filled(frame, views, synthesiser, noise, scan)

        for message in messages:
            yield (
                filled(message)
                if isinstance(message, Frame)
                else replace(message, frames=list(map(filled, message.frames)))
            )


def _filled(frame: Frame, views: Views, synthesiser: Synthesiser, noise: float, scan: Scan) -> FilledFrame:
    filled = Views(synthesiser.trajectory, synthesiser(views.data))
    residual = check_fit(views, _expected(filled, views, synthesiser), synthesiser.shape, noise, scan)
    # New readouts go beside their parents, so the middle of the frame stays where it was in time.
    order = synthesiser.parents.argsort(kind="stable")
    rows = synthesiser.parents[order]
    return FilledFrame(
        frame.headers[rows],
        filled.data[order],
        filled.trajectory[order],
        frame.numbers[rows],
        synthesiser.density[order],
        synthesiser.shape,
        residual.meta,
    ).with_coils_of(frame)


def _expected(filled: Views, acquired: Views, synthesiser: Synthesiser) -> Array:
    """The image of all readouts, projected back onto the acquired samples that are checked."""
    checked = checked_weights(acquired.trajectory, synthesiser.shape) > 0
    wanted = np.pad(checked, ((0, len(filled.data) - len(checked)), (0, 0)))
    expected = np.zeros_like(acquired.data)
    expected.swapaxes(1, 2)[checked] = reprojected(filled, synthesiser.density, synthesiser.shape, wanted)
    return expected
