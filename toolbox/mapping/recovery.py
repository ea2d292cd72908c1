"""T1 from the recovery after a saturation or an inversion: S = |A - B · exp(-TI / T1)|.

Magnitudes are `[step, ...]`, in any order of their times. The depth B / A is 1 after a perfect saturation and 2 after a
perfect inversion. Leaving it free takes up a poor pulse and a short TR. Barral et al., MRM 64:1057 (2010).
"""

from dataclasses import dataclass

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.mapping.relaxometry import T1_RANGE_MS, Fit, best_match

# With three times a free depth fits either sign of the smallest magnitude exactly, so the pulse is taken as perfect.
FEWEST_TIMES_FOR_DEPTH = 4

_LEAST_INVERSION_DEPTH = 1.2  # A saturation that overshoots by 10° reaches 1.17.


@dataclass(frozen=True)
class Recovery(Fit):
    depths: Array

    @property
    def look_locker_t1_ms(self) -> Array:
        """T1 = T1* · (B / A - 1), where readout pulses hasten recovery. Deichmann and Haase, JMR 96:608 (1992)."""
        return np.asarray(np.clip(self.values * (self.depths - 1), 0, T1_RANGE_MS[1]))


def fit_recovery(magnitudes: Array, times_ms: Array, inverted: bool) -> Recovery:
    """After an inversion the signal passes zero just before or just after its least magnitude: both are tried."""
    if not inverted:
        return _signed_fit(magnitudes, times_ms, np.ones(1), 1)
    null_ms, along = times_ms[magnitudes.argmin(axis=0)], _along_steps(times_ms, magnitudes)
    early, late = (
        _signed_fit(magnitudes, times_ms, np.where(negative, np.float32(-1), np.float32(1)), 2)
        for negative in (along < null_ms, along <= null_ms)
    )
    is_early = np.sum(early.residuals**2, axis=0) <= np.sum(late.residuals**2, axis=0)
    return Recovery(
        np.where(is_early, early.values, late.values),
        np.where(is_early, early.residuals, late.residuals),
        early.spare_steps,
        np.where(is_early, early.depths, late.depths),
    )


def is_inverted(magnitudes: Array, times_ms: Array) -> bool:
    """Whether most of these pixels, which should all hold tissue, start well below zero."""
    inversion = fit_recovery(magnitudes, times_ms, True)
    if len(np.unique(times_ms)) >= FEWEST_TIMES_FOR_DEPTH:
        return bool(np.median(inversion.depths) > _LEAST_INVERSION_DEPTH)
    return bool(np.sum(inversion.residuals**2) < np.sum(fit_recovery(magnitudes, times_ms, False).residuals ** 2))


def _along_steps(times_ms: Array, signals: Array) -> Array:
    return times_ms.reshape(-1, *[1] * (signals.ndim - 1))


def _signed_fit(magnitudes: Array, times_ms: Array, signs: Array, perfect_depth: float) -> Recovery:
    signals = magnitudes * signs
    if len(np.unique(times_ms)) < FEWEST_TIMES_FOR_DEPTH:
        fit = best_match(signals, lambda t1: 1 - perfect_depth * np.exp(-times_ms / t1), T1_RANGE_MS)
        return Recovery(fit.values, fit.residuals * signs, fit.spare_steps, np.full_like(fit.values, perfect_depth))

    def centred_decays(t1_ms: Array) -> Array:
        decays = np.exp(-times_ms / t1_ms)
        return np.asarray(decays - decays.mean(axis=1, keepdims=True))

    # Taking the mean from both the signals and the curves takes A out of the fit.
    centred = signals - signals.mean(axis=0)
    fit = best_match(centred, centred_decays, T1_RANGE_MS)
    decays = np.exp(-_along_steps(times_ms, signals) / fit.values)
    b = -np.mean(centred * decays, axis=0) / (decays.var(axis=0) + 1e-300)
    a = signals.mean(axis=0) + b * decays.mean(axis=0)
    return Recovery(fit.values, fit.residuals * signs, fit.spare_steps - 1, b / np.where(a == 0, np.inf, a))
