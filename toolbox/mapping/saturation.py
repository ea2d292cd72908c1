"""T1 after a perfect saturation, S = A · (1 - exp(-TS / T1)), as in SASHA. Chow et al., MRM 71:2082 (2014)."""

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.mapping.relaxometry import T1_RANGE_MS, Fit, best_match

_MEDIAN_OF_NORMAL = 0.6745  # of its absolute values
_IN_PLANE = np.ones((1, 3, 3), bool)
_CONNECTED = np.pad(_IN_PLANE, ((1, 1), (0, 0), (0, 0)))  # `label` wants three along every axis.


def fit_saturation(magnitudes: Array, times_ms: Array) -> Fit:
    """Of `magnitudes[step, z, y, x]`."""
    return best_match(magnitudes, lambda t1: 1 - np.exp(-times_ms / t1), T1_RANGE_MS)


def t1_deviation_ms(fit: Fit, magnitudes: Array, times_ms: Array) -> Array:
    """The standard deviation of each pixel's T1, from the median of its own residuals.

    The least residual is left out, since the fit has taken it up. Kellman, Arai and Xue, JCMR 15:56 (2013).
    """
    noise = np.median(np.sort(np.abs(fit.residuals), axis=0)[1:], axis=0) / _MEDIAN_OF_NORMAL
    ratios = times_ms[:, None, None, None] / fit.values
    by_amplitude = 1 - np.exp(-ratios)
    amplitude = np.sum(by_amplitude * magnitudes, axis=0) / np.sum(by_amplitude**2, axis=0)
    by_t1 = amplitude * np.exp(-ratios) * ratios / fit.values
    # Only the part of the change with T1 that a change of amplitude cannot mimic tells of T1.
    information = np.sum(by_t1**2, axis=0) - np.sum(by_t1 * by_amplitude, axis=0) ** 2 / np.sum(by_amplitude**2, axis=0)
    return np.asarray(noise / np.sqrt(np.maximum(information, 1e-30)))


def small_patches(mask: Array, most_px: int) -> Array:
    """The connected patches of `mask[z, y, x]`, within each plane, that have no more than so many pixels."""
    labels = scipy.ndimage.label(mask, _CONNECTED)[0]
    return np.asarray(mask & (np.bincount(labels.ravel())[labels] <= most_px))


def filled(values: Array, holes: Array) -> Array:
    """`values[z, y, x]`, with its `holes` closed from the rim inwards, by the mean of neighbours that are not 0."""
    values, holes = np.where(holes, 0, values), holes.copy()
    while True:
        total, count = (
            scipy.ndimage.convolve(each, _IN_PLANE * 1.0, mode="constant") for each in (values, (values != 0) * 1.0)
        )
        if not (rim := holes & (count > 0)).any():
            return values
        values[rim], holes[rim] = total[rim] / count[rim], False
