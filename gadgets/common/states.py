"""What stock gadgets need to be true of their input, and which step makes it so."""

import numpy as np

from mrdnode.core import Acquisitions, Frame, FrameSeries, Message, Scan, State

# Around the edge of k-space at 0.5, and into its corners. The other usual units lie a factor of two or more away.
_REACH_CYCLES_PER_PIXEL = (0.4, 0.75)


def _is_converted(message: Message, scan: Scan) -> bool | None:
    frame = message.all_views() if isinstance(message, FrameSeries) else message
    if not isinstance(frame, Frame):
        return None
    sampling = scan.sampling(frame.encoding_number)
    if frame.trajectory is None:
        return None if sampling.cartesian else False
    least, most = _REACH_CYCLES_PER_PIXEL
    return bool(sampling.demodulated and not sampling.mirrored and least < np.abs(frame.trajectory).max() < most)


def _is_centred(message: Message, scan: Scan) -> bool | None:
    if not isinstance(message, Acquisitions):
        return None
    centred = (message.headers["center_sample"] == message.data.shape[2] // 2).all()
    return bool(centred and scan.sampling(message.encoding_number).demodulated)


CYCLES_PER_PIXEL = State(
    "a trajectory in cycles per pixel, with the vendor's sign",
    "put 'trajectory_units' before the step that makes frames",
    _is_converted,
)
CENTRED = State(
    "readouts with the echo in their middle", "put 'asymmetric_echo' before the step that makes frames", _is_centred
)
WITH_REFERENCE = State("frames with their reference lines", "put 'reference_lines' after 'frames'")
