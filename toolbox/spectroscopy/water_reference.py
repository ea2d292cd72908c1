"""What a voxel's FID without water suppression gives: the level of its water, and the phase of the eddy currents."""

import numpy as np

from mrdnode.toolbox.arrays import Array

_FIT_S = (0.001, 0.012)  # After the receiver's filter has settled, and while one rate describes the decay.


def water_level(fid: Array, times_s: Array) -> float:
    """The amplitude at time zero, by a straight line through the logarithm of the early magnitudes."""
    first, last = np.searchsorted(times_s - times_s[0], _FIT_S)
    early = slice(first, max(last, first + 3))
    magnitudes = np.maximum(np.abs(fid[early]), np.finfo(np.float32).tiny)
    return float(np.exp(np.polyfit(times_s[early], np.log(magnitudes), 1)[1]))


def without_eddy_currents(fid: Array, water: Array) -> Array:
    """Less the phase of `water` at each time, which all lines share. Klose, MRM 14:26 (1990)."""
    return np.asarray(fid * np.exp(-1j * np.angle(water[: len(fid)])), np.complex64)
