"""One parameter at each pixel, from signals `[step, z, y, x]` of unknown amplitude."""

from collections.abc import Callable

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.spectroscopy.lineshapes import peak_at

_TRIALS = 200
_PIXELS_AT_ONCE = 2**14


def best_match(signals: Array, curves_of: Callable[[Array], Array], low: float, high: float) -> Array:
    """The least-squares value between `low` and `high`. `curves_of` takes values `[trial, 1]` to `[trial, step]`."""
    logarithms = np.linspace(np.log(low), np.log(high), _TRIALS)
    curves = curves_of(np.exp(logarithms)[:, None])
    curves /= np.linalg.norm(curves, axis=1, keepdims=True) + 1e-300
    flat = signals.reshape(len(signals), -1)
    parts = (flat[:, start : start + _PIXELS_AT_ONCE] for start in range(0, flat.shape[1], _PIXELS_AT_ONCE))
    found = np.concatenate([peak_at(curves @ part, logarithms) for part in parts])
    return np.asarray(np.exp(found)).reshape(signals.shape[1:])


def t2_ms(signals: Array, echo_times_ms: Array) -> Array:
    return best_match(signals, lambda t2: np.exp((echo_times_ms.min() - echo_times_ms) / t2), 1, 5000)


def t1_ms(signals: Array, flips_deg: Array, tr_ms: float) -> Array:
    flips = np.radians(flips_deg)
    return best_match(signals, lambda t1: np.sin(flips) / (1 - np.cos(flips) * np.exp(-tr_ms / t1)), 20, 10_000)


def adc_um2_per_s(signals: Array, b_values_s_per_mm2: Array) -> Array:
    return best_match(
        signals, lambda adc: np.exp((b_values_s_per_mm2.min() - b_values_s_per_mm2) * adc * 1e-6), 10, 10_000
    )


def velocity(reference: Array, encoded: Array, venc: float) -> Array:
    """From complex signals, in the unit of `venc`, at which their phases differ by half a turn."""
    return np.asarray(np.angle(np.sum(encoded.astype(complex) * reference.conj(), axis=0)) / np.pi * venc)
