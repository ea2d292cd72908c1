"""Frequencies by block linear prediction: equations 10 and 11 of US 6,088,611."""

import numpy as np
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

from mrdnode.toolbox.arrays import Array

_HIGHEST_HZ = 8.0  # six harmonics of a heart; decimating to this lets the predictor span whole breaths
_MOST_ORDER = 160  # 8 s at the decimated rate, or two breaths
_MOST_LINES = 24  # their 49 amplitudes are about what 60 passes can settle
_NEAR_CIRCLE = 0.01  # A root further from the unit circle dies away within 5 s, so it is no steady motion.
_LEAST_SHARE = 1e-4  # of the power: 1% in amplitude


def prediction_roots(signals: Array, order: int) -> Array:
    """The roots of the one polynomial that predicts each of `signals[set, time]` from its last `order` samples.

    Solves Σₚ βₚ s[j + p] = −s[j + order] for all sets and all j by least squares. A root is exp(iω Δt).
    """
    rows = sliding_window_view(signals, order + 1, axis=1).reshape(-1, order + 1)
    betas = np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=1e-7)[0]
    return np.roots([1, *betas[::-1]])


def predicted_frequencies_hz(signals: Array, rate_hz: float) -> Array:
    """Of the roots near the unit circle, the strongest. `signals[set, time]` are real, and sampled at `rate_hz`."""
    step = max(int(rate_hz / (2.5 * _HIGHEST_HZ)), 1)
    if step > 1:
        taps = scipy.signal.firwin(8 * step + 1, 1 / step)
        signals = scipy.signal.fftconvolve(signals, taps[None], "valid", axes=1)[:, ::step]
    roots = prediction_roots(signals, min(signals.shape[1] // 3, _MOST_ORDER))
    angles = np.angle(roots[np.abs(np.abs(roots) - 1) < _NEAR_CIRCLE])
    angles = angles[angles > 2 * np.pi / signals.shape[1]]
    waves = np.exp(1j * np.outer(np.arange(signals.shape[1]), [*angles, *-angles, 0]))
    powers = np.sum(np.abs(np.linalg.lstsq(waves, signals.T, rcond=1e-3)[0][: len(angles)]) ** 2, axis=1)
    strongest = np.argsort(-powers)[: min(np.sum(powers > _LEAST_SHARE * powers.sum()), _MOST_LINES)]
    return np.asarray(angles[strongest] * rate_hz / step / (2 * np.pi))
