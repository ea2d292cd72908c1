"""Corrections for radial scans."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from mrdnode.core import Frame, FrameSeries, Gadget, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import views_of
from mrdnode.toolbox.hypr.stack import is_stack
from mrdnode.toolbox.trajectories.extent import central_plane
from mrdnode.toolbox.trajectories.gradient_delay import delayed, estimate_delays
from mrdnode.toolbox.trajectories.spokes import as_spokes, needs_oversampling, oversampled

_MOST_TRIES = 8  # Frames. If none of so many can tell the delays, later ones will not either.


class GradientDelay(Gadget):
    """Move spokes to where the gradients really put them. Other trajectories pass unchanged.

    The delays are estimated once per encoding space, from the first frame that has enough spokes, and are applied only
    if they clearly make the spokes agree where they cross.
    """

    needs = (CYCLES_PER_PIXEL,)

    samples: float | tuple[float, float] | None = Field(
        None,
        description="How late the echo is, in samples: one value, or along x and y. Set it if the estimate leaves "
        "streaks or shading; 0 turns correction off.",
    )

    def process(self, messages: Iterator[Frame | FrameSeries], scan: Scan) -> Iterator[Frame | FrameSeries]:
        known: dict[int, Array | None] = {}
        tries = _MOST_TRIES * max(len(scan.header.encoding), 1)
        for message in messages:
            frames = [message] if isinstance(message, Frame) else message.frames
            number = frames[0].encoding_number
            if known.get(number) is None and tries:
                known[number], tries = self._delays(Frame.join(frames[:16]), scan), tries - 1
            if (delays := known.get(number)) is not None and delays.any():
                frames = [
                    replace(frame, trajectory=delayed(views_of(frame, scan).trajectory, delays)) for frame in frames
                ]
            yield frames[0] if isinstance(message, Frame) else replace(message, frames=frames)

    def _delays(self, frame: Frame, scan: Scan) -> Array | None:
        trajectory, data = central_plane(views_of(frame, scan), scan.encoding(frame.encoding_number).recon.shape[0])
        if self.samples is not None:
            along = np.resize(self.samples, 2)
            return np.diag([*along, along.mean()][: trajectory.shape[2]]) if as_spokes(trajectory) else None
        delays = estimate_delays(trajectory, data)
        if delays is not None and delays.any():
            axes = f" ({delays[0, 0]:.2f} along x, {delays[1, 1]:.2f} along y)" if delays[0, 0] != delays[1, 1] else ""
            scan.note(f"corrected a gradient delay of {np.diag(delays).mean():.2f} samples{axes}")
        return delays


class OversampleSpokes(Gadget):
    """Interpolate spokes that were not oversampled; gridded as they are, they brighten the corners of the image."""

    needs = (CYCLES_PER_PIXEL,)

    def process(self, messages: Iterator[Frame | FrameSeries], scan: Scan) -> Iterator[Frame | FrameSeries]:
        for message in messages:
            frames = [message] if isinstance(message, Frame) else message.frames
            shape, k = scan.encoding(frames[0].encoding_number).recon.shape, views_of(frames[0], scan).trajectory
            if needs_oversampling(k[..., :2] if is_stack(k, shape[0]) else k, max(shape[1:])):
                frames = [_oversampled(frame, scan) for frame in frames]
            yield frames[0] if isinstance(message, Frame) else replace(message, frames=frames)


def _oversampled(frame: Frame, scan: Scan) -> Frame:
    trajectory, data = oversampled(*views_of(frame, scan))
    centres, dwell_us = frame.headers["center_sample"], frame.headers["sample_time_us"]
    return replace(frame, trajectory=trajectory).edited(data, center_sample=2 * centres, sample_time_us=dwell_us / 2)
