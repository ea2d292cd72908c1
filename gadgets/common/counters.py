"""Counters that lie far from all others, and that would blow k-space up."""

import numpy as np

from mrdnode.core import Acquisitions, Scan
from mrdnode.core.encoding import STEPS

_WIDEST_GAP = 64  # lines; in a larger matrix, its own size


def without_wild_counters(frame: Acquisitions, scan: Scan) -> Acquisitions:
    """Leave out the lines that a gap wider than the whole matrix parts from most of the frame."""
    encoding = scan.encoding(frame.encoding_number)
    for axis, name in enumerate(STEPS):
        steps, size = frame.idx[name].astype(int), encoding.encoded.shape[axis]
        widest = max(size, encoding.recon.shape[axis], _WIDEST_GAP)
        if np.ptp(steps) <= widest:
            continue
        taken = np.unique(steps)
        starts = taken[1:][np.diff(taken) > widest]
        clusters = np.searchsorted(starts, steps, side="right")
        wild = clusters != np.bincount(clusters).argmax()
        if wild.any():
            scan.warn(
                f"readout {frame.numbers[wild][0]} has {name} {steps[wild][0]}, far outside the encoded matrix of "
                f"{size}; such readouts are left out ({wild.sum()} of this image's {len(frame)})",
                f"wild {name}",
            )
            frame = frame[~wild]
    return frame
