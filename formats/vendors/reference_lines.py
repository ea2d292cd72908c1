"""Finds the reference lines (ACS) of a scan that does not flag them, from which lines it has."""

import numpy as np

from mrdnode.core.standard import Array, Flag, bits

_LEAST_LINES = 6  # A shorter run is chance, and too small for a GRAPPA kernel.


def reference_flags(sampled: Array, centre: tuple[int, int]) -> Array:
    """A readout's flags for each of `sampled[z, y]`. The full block around `centre` calibrates, if there are gaps."""
    flags, (z, y) = np.zeros(sampled.shape, np.uint64), centre
    partitions, lines = (np.flatnonzero(sampled.any(axis=axis)) for axis in (1, 0))
    if not sampled[z, y] or sampled[partitions[0] : partitions[-1] + 1, lines[0] : lines[-1] + 1].mean() > 0.75:
        return flags  # An elliptical shutter leaves π/4.
    box, growing = np.array([z, z + 1, y, y + 1]), True
    while growing:
        growing = False
        for step in np.diag([-1, 1, -1, 1]):
            low_z, high_z, low_y, high_y = wider = box + step
            inside = wider.min() >= 0 and high_z <= sampled.shape[0] and high_y <= sampled.shape[1]
            if inside and sampled[low_z:high_z, low_y:high_y].all():
                box, growing = wider, True
    if box[3] - box[2] >= _LEAST_LINES:
        flags[box[0] : box[1], box[2] : box[3]] = bits(Flag.CALIBRATION_AND_IMAGING)
    return flags
