"""One parameter at each pixel, by least squares on magnitudes `[step, z, y, x]` of unknown amplitude."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.spectroscopy.lineshapes import peak_at

Curves = Callable[[Array], Array]  # from values `[n, 1]` to signals `[n, step]`

# Wider than any tissue's or phantom's. A pixel beyond them gets the bound.
T1_RANGE_MS, _T2_RANGE_MS, _ADC_RANGE_UM2_PER_S = (20, 10_000), (1, 5000), (10, 10_000)

_TRIALS = 200  # They lie 3 to 4% apart, and a parabola between them is right to 0.1%.
_PIXELS_AT_ONCE = 2**14  # Their matches with all trials take 26 MB.


@dataclass(frozen=True)
class Fit:
    values: Array  # [z, y, x]
    residuals: Array  # [step, z, y, x]: the magnitudes less the model
    spare_steps: int  # beyond the model's unknowns; without any, every model fits


def best_match(signals: Array, curves_of: Curves, bounds: tuple[float, float]) -> Fit:
    """The p within `bounds` that minimises |signals - A · curve(p)|², where A is free.

    That is the p whose curve, at unit length, has the largest product with the signals (variable projection). All
    are tried on a logarithmic grid, so there is no start value and no local minimum.
    """

    def unit_curves(values: Array) -> Array:
        curves = curves_of(values[:, None])
        return np.asarray(curves / (np.linalg.norm(curves, axis=1, keepdims=True) + 1e-300))

    logarithms = np.linspace(np.log(bounds[0]), np.log(bounds[1]), _TRIALS)
    trials, flat = unit_curves(np.exp(logarithms)), signals.reshape(len(signals), -1)
    values, residuals = np.empty(flat.shape[1]), np.empty(flat.shape, np.float32)
    for start in range(0, flat.shape[1], _PIXELS_AT_ONCE):
        part = slice(start, start + _PIXELS_AT_ONCE)
        values[part] = np.exp(peak_at(np.abs(trials @ flat[:, part]), logarithms))
        curves = unit_curves(values[part]).T
        residuals[:, part] = flat[:, part] - curves * np.sum(curves * flat[:, part], axis=0)
    return Fit(values.reshape(signals.shape[1:]), residuals.reshape(signals.shape), len(signals) - 2)


def t2_ms(signals: Array, echo_times_ms: Array) -> Fit:
    """S = A · exp(-TE / T2). Gradient echoes give T2*."""
    return best_match(signals, lambda t2: np.exp((echo_times_ms.min() - echo_times_ms) / t2), _T2_RANGE_MS)


def variable_flip_t1_ms(signals: Array, flips_deg: Array, tr_ms: float) -> Fit:
    """The spoiled steady state, S = A · sin(flip) / (1 - cos(flip) · exp(-TR / T1)). Fram et al., MRI 5:201 (1987)."""
    flips = np.radians(flips_deg)
    return best_match(signals, lambda t1: np.sin(flips) / (1 - np.cos(flips) * np.exp(-tr_ms / t1)), T1_RANGE_MS)


def adc_um2_per_s(signals: Array, b_values_s_per_mm2: Array) -> Fit:
    """The apparent diffusion coefficient: S = A · exp(-b · ADC). Le Bihan et al., Radiology 161:401 (1986)."""
    beyond_least = b_values_s_per_mm2 - b_values_s_per_mm2.min()
    return best_match(signals, lambda adc: np.exp(-beyond_least * adc * 1e-6), _ADC_RANGE_UM2_PER_S)


def velocity(reference: Array, encoded: Array, venc: float) -> Fit:
    """Phase contrast of complex signals: v = venc / π · arg Σ encoded · conj(reference), in the unit of `venc`.

    Speeds beyond `venc` wrap round. The model is that encoding leaves the magnitude alone. Moran, MRI 1:197 (1982).
    """
    phases = np.angle(np.sum(encoded.astype(complex) * reference.conj(), axis=0))
    halves = (np.abs(reference) - np.abs(encoded)) / 2
    return Fit(phases / np.pi * venc, np.concatenate([halves, -halves]), len(halves))
