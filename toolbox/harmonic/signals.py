"""Motion signals: navigators, physiological waveforms or the centre of spokes, as a few real channels."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from mrdnode.toolbox.arrays import Array

_COMPONENTS = 8  # Breath and heart take two or three each; at a usual SNR the rest are noise.
_MEDIAN_OF_SQUARED_NORMAL = 0.455


class MotionSignal(NamedTuple):
    """Real signals that follow the motion."""

    times_s: Array
    values: Array  # [time, channel]
    nuisance: Array | None = None  # [time, column]: known regressors that are not motion, such as a spoke's angle

    @classmethod
    def compressed(cls, times_s: Array, samples: Array) -> Self:
        """The principal components of the changes in complex `samples[time, ...]`, by a randomised SVD."""
        flat = np.ascontiguousarray(samples.reshape(len(samples), -1), complex).view(float)
        flat = flat - flat.mean(axis=0)
        modes = np.random.default_rng(0).normal(size=(flat.shape[1], 2 * _COMPONENTS))
        for _ in range(3):
            modes = np.linalg.qr(flat.T @ (flat @ modes))[0]
        left, strengths, _ = np.linalg.svd(flat @ modes, full_matrices=False)
        return cls(times_s, (left * strengths)[:, :_COMPONENTS])


def on_one_clock(signals: Sequence[MotionSignal]) -> tuple[Array, Array]:
    """Even times, and all channels `[channel, time]` at them."""
    start_s, end_s = min(signal.times_s.min() for signal in signals), max(signal.times_s.max() for signal in signals)
    times_s = np.linspace(start_s, end_s, max(len(np.unique(signal.times_s)) for signal in signals))
    return times_s, np.array([np.interp(times_s, at_s, channel) for at_s, values, _ in signals for channel in values.T])


def spectrum(signals: Sequence[MotionSignal]) -> tuple[Array, Array]:
    """Frequencies, and the energy of a sinusoid at each."""
    times_s, channels = on_one_clock(signals)
    size, window = scipy.fft.next_fast_len(8 * len(times_s)), np.hanning(len(times_s))
    powers = np.sum(np.abs(scipy.fft.rfft(channels * window, size)) ** 2, axis=0) * 2 * len(window) / window.sum() ** 2
    return scipy.fft.rfftfreq(size, times_s[1] - times_s[0]), powers


def noise_variances(values: Array) -> Array:
    """`[channel]` of `values[time, channel]`, from the upper half of its spectrum, where motion has little power."""
    fast = scipy.fft.dct(values, axis=0, norm="ortho")[len(values) // 2 :]
    return np.asarray(np.median(fast**2, axis=0) / _MEDIAN_OF_SQUARED_NORMAL)
