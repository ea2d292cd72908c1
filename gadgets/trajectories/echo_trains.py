"""The correction of echo-planar lines that carry a trajectory, as under Pulseq."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrdnode.core import Frame, Gadget, Scan
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import views_of
from mrdnode.toolbox.trajectories.echo_trains import Mismatch, Train, aligned, as_train, estimate_mismatch, is_zigzag

_GHOST = "they are placed as designed, so a gradient delay shows as a ghost at half the field of view"


class AlignEchoTrains(Gadget):
    """Remove the ghost of parallel lines that are read in both directions (EPI). Other trajectories pass unchanged.

    The shift and the phase between the directions are found once for each slice, from its first frame, and are applied
    only if they clearly make the image more compact.
    """

    needs = (CYCLES_PER_PIXEL,)

    def process(self, frames: Iterator[Frame], scan: Scan) -> Iterator[Frame]:
        known: dict[tuple[int, ...], Mismatch | None] = {}
        for frame in frames:
            trajectory, data = views_of(frame, scan)
            train = as_train(trajectory[..., :2], max(scan.encoding(frame.encoding_number).recon.shape[1:]))
            if train is not None:
                key = (
                    frame.encoding_number,
                    *frame.idx[["slice", "contrast"]][0].item(),
                    *np.sign(train.along.round(3)),
                )
                if key not in known:
                    known[key] = _mismatch(train, frame, scan)
                if (mismatch := known[key]) and any(mismatch):
                    trajectory, data = aligned(train, mismatch, trajectory, data)
                    frame = replace(frame, trajectory=trajectory, data=data)
            elif is_zigzag(trajectory[len(trajectory) // 2, :, :2]):
                scan.warn(f"each readout holds several lines in opposite directions, as in EPI; {_GHOST}")
            yield frame


def _mismatch(train: Train, frame: Frame, scan: Scan) -> Mismatch | None:
    trajectory, data = views_of(frame, scan)
    in_a_plane = not np.ptp(trajectory[..., 2:], axis=(0, 1)).any()
    found = estimate_mismatch(train, trajectory[..., :2], data) if in_a_plane else None
    if found is None:
        scan.warn(f"lines run in opposite directions, as in EPI, but are in 3D or not sampled alike; {_GHOST}")
    elif any(found):
        scan.note(
            f"aligned the forward and reversed lines, which lay {abs(found.shift) / train.step:.2f} steps of k-space "
            f"and {abs(found.phase):.2f} rad apart",
            "echo trains",
        )
    return found
