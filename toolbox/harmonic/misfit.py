"""What a fitted harmonic model leaves in the lines of k-space: noise, a rhythm that it missed, or other motion."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.harmonic.amplitudes import Line
from mrdnode.toolbox.harmonic.model import BREATH_BELOW_HZ

_MOST_LINES = 16  # at the centre, where motion stands highest above the noise; and as many at the edge
_NOISE_MARGIN = 1.5  # A right model fitted to noisy passes is that far off in a pass that it has not seen.
_STRIPS = 8  # about an organ each, so that a bright heart does not hide a blurred diaphragm
# A strip that hardly moves is judged against these shares of the mean strip's motion, and of the lines' power.
_LEAST_OF_MEAN, _LEAST_CHANGE = 0.25, 1e-3
_RHYTHMS_HZ = (0.1, 3.5)  # from a slow breath to a heart at 210 a minute
_LEAST_PROMINENCE = 2.5  # of a peak over the mean of the periodogram; motion without a rhythm reaches about 1.7


class Misfit(NamedTuple):
    noise_variance: float  # of a complex sample
    share: float  # of the variance in time, in the worst strip across the readout: what is neither fitted nor noise
    heart_hz: float | None  # a rhythm in the residual that is too fast for a breath
    heart_share: float  # that rhythm's share of the central lines' variance

    @classmethod
    def of(cls, changes: Array, residuals: Array, power: float, times_s: Array, lines: Sequence[Line]) -> Self:
        """From profiles `[readout, coil, x]`, and the data's mean `power`. `changes` may keep what is constant."""
        by_radius = sorted((line for line in lines if len(line.rows) > 1), key=lambda line: line.radius)
        if not by_radius:
            return cls(0.0, 0.0, None, 0.0)
        count = int(np.clip(len(by_radius) // 6, 1, _MOST_LINES))
        central, outer = by_radius[:count], by_radius[-count:]
        # Moving edges are in few places along a readout, so the median does not see them.
        noise = float(np.median(_variances(residuals, outer).mean(axis=0)))
        left, changing = (_variances(each, by_radius) for each in (residuals, changes))
        excess, motion = _in_strips(left) - _NOISE_MARGIN * noise, np.maximum(_in_strips(changing) - noise, 0)
        least = _LEAST_OF_MEAN * motion.mean() + _LEAST_CHANGE * power or 1
        heart_hz, of_left = _heartbeat(changes, residuals, times_s, central)
        heart_share = of_left * left[:count].mean() / (changing[:count].mean() or 1)
        return cls(noise, float(np.max(excess / (motion + least), initial=0)), heart_hz, float(heart_share))


def _in_strips(variances: Array) -> Array:
    profile = variances.mean(axis=0, dtype=float)
    return np.array([strip.mean() for strip in np.array_split(profile, min(_STRIPS, len(profile)))])


def _variances(values: Array, lines: Sequence[Line]) -> Array:
    """`[line, x]`: over the passes, as a mean of the coils."""
    return np.array([np.var(values[line.rows], axis=0, ddof=1).mean(axis=0) for line in lines])


def _heartbeat(changes: Array, residuals: Array, times_s: Array, lines: Sequence[Line]) -> tuple[float | None, float]:
    """The rate of a fast rhythm in the residuals, if there is one, and its share of their variance."""
    bin_hz = 1 / max(float(np.ptp(times_s)), 1)
    hz = np.arange(*_RHYTHMS_HZ, bin_hz / 4)
    powers = _periodogram(residuals, times_s, lines, hz)
    # A fixed order of lines repeats each peak at the rate of the passes, and then a breath looks like a heart.
    if powers.max() <= max(_LEAST_PROMINENCE, 1.5 * powers[hz < BREATH_BELOW_HZ].max()):
        return None, 0.0
    # A harmonic of the breath nearby takes up one flank of the peak, so the rate is read from the data themselves.
    near_hz = hz[powers.argmax()] + bin_hz * np.linspace(-1, 1, 65)
    heart_hz = near_hz[_periodogram(changes, times_s, lines, near_hz).argmax()]
    return float(heart_hz), float(2 * (powers.max() - 1) / np.mean([len(line.rows) for line in lines]))


def _periodogram(profiles: Array, times_s: Array, lines: Sequence[Line], hz: Array) -> Array:
    """Σ |Σₚ y(tₚ) exp(−2πi f tₚ)|² over lines, coils and places, for passes p. Noise gives 1."""
    powers, flat = np.zeros(len(hz)), 0.0
    for line in lines:
        values = profiles[line.rows].reshape(len(line.rows), -1).astype(complex)
        values -= values.mean(axis=0)
        gram, waves = (values @ values.conj().T).real, np.exp(2j * np.pi * np.outer(hz, times_s[line.rows]))
        powers += np.sum(waves @ gram * waves.conj(), axis=1).real
        flat += np.trace(gram)
    return powers / (flat or 1)
