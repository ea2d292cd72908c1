"""What a fitted harmonic model leaves in the lines of k-space: noise, a rhythm that it missed, or other motion."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.harmonic.amplitudes import Line
from mrdnode.toolbox.harmonic.model import BREATH_BELOW_HZ

_MOST_LINES = 16  # at the centre, where motion stands highest above the noise; and as many at the edge
_NOISE_MARGIN = 1.2  # The noise is known to a few per cent, and damping leaves a little signal on purpose.
_LEAST_CHANGE = 1e-3  # of the lines' power; a change under 3% in amplitude is small whatever share of it is missed
_RHYTHMS_HZ = (0.1, 3.5)  # from a slow breath to a heart at 210 a minute
_LEAST_PROMINENCE = 2.5  # of a peak over the mean of the periodogram; motion without a rhythm reaches about 1.7


class Misfit(NamedTuple):
    noise_variance: float  # of a complex sample
    share: float  # of the variance in time of the central lines: what is neither fitted nor noise
    heart_hz: float | None  # a rhythm in the residual that is too fast for a breath
    heart_share: float  # like `share`, of that rhythm alone

    @classmethod
    def of(cls, data: Array, changes: Array, residuals: Array, times_s: Array, lines: Sequence[Line]) -> Self:
        """The arrays are `[readout, coil, sample]`. `changes` is the data less anything that is constant in time."""
        by_radius = sorted((line for line in lines if len(line.rows) > 1), key=lambda line: line.radius)
        if not by_radius:
            return cls(0.0, 0.0, None, 0.0)
        count = int(np.clip(len(by_radius) // 6, 1, _MOST_LINES))
        central, outer = by_radius[:count], by_radius[-count:]
        # Moving edges are in few places along a readout, so the median does not see them.
        noise = float(np.median(_variances(residuals, outer)))
        left, changing = (float(_variances(each, central).mean()) for each in (residuals, changes))
        power = np.mean([np.mean(np.abs(data[line.rows]) ** 2) for line in central])
        motion = max(changing - noise, 0) + _LEAST_CHANGE * float(power) or 1
        heart_hz, of_left = _heartbeat(residuals, times_s, central)
        return cls(noise, max(left - _NOISE_MARGIN * noise, 0) / motion, heart_hz, of_left * left / motion)


def _variances(values: Array, lines: Sequence[Line]) -> Array:
    """`[sample]`: over the passes, as a mean of lines and coils."""
    return np.asarray(np.mean([np.var(values[line.rows], axis=0, ddof=1) for line in lines], axis=(0, 1)))


def _heartbeat(residuals: Array, times_s: Array, lines: Sequence[Line]) -> tuple[float | None, float]:
    """The peak of the lines' summed periodogram Σ |Σₚ r(tₚ) exp(−2πi f tₚ)|², and its share of their variance."""
    hz = np.arange(*_RHYTHMS_HZ, 0.25 / max(float(np.ptp(times_s)), 1))
    powers, flat = np.zeros(len(hz)), 0.0
    for line in lines:
        values = residuals[line.rows].reshape(len(line.rows), -1).astype(complex)
        values -= values.mean(axis=0)
        gram, waves = (values @ values.conj().T).real, np.exp(2j * np.pi * np.outer(hz, times_s[line.rows]))
        powers += np.sum(waves @ gram * waves.conj(), axis=1).real
        flat += np.trace(gram)
    best, slow = powers.argmax(), powers[hz < BREATH_BELOW_HZ].max()
    # A fixed order of lines repeats each peak at the rate of the passes, and then a breath looks like a heart.
    if powers[best] <= max(_LEAST_PROMINENCE * flat, 1.5 * slow):
        return None, 0.0
    return float(hz[best]), float(2 * (powers[best] / flat - 1) / np.mean([len(line.rows) for line in lines]))
