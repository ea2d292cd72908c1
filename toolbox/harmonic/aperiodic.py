"""What does not repeat: a drift, breaths of uneven depth, an ectopic beat.

Such motion has a continuous spectrum, with far more frequencies than there are passes. But their amplitudes are tied
together, because the subject looks the same whenever the motion signal does. So a few smooth functions of that signal
span them: its kernel principal components (Schölkopf et al., Neural Computation 10:1299, 1998). The linear ones among
them are the temporal subspace of Liang's partially separable model (ISBI 2007).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft
import scipy.interpolate
import scipy.ndimage
import scipy.spatial

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.harmonic.signal_fit import SignalFit
from mrdnode.toolbox.harmonic.signals import MotionSignal, noise_variances, on_one_clock

_BINS_AVERAGED = 41  # gives a power spectrum to a fifth
_OVERSUBTRACTION = 1.5  # so that 49 in 50 bins of plain noise are removed whole
# Less is not worth modelling: 3% of the motion in amplitude, or what filtered noise can reach by chance.
_LEAST_SHARE, _LEAST_OVER_NOISE = 1e-3, 0.05
_FAINT_CHANNEL = 1e-3  # of the variance; fainter channels are mostly noise, and are raised no further
_LANDMARKS = 320  # instants that stand for all in the kernel (Nyström's method); ten for each component
_MOST_TERMS = 16  # The fit drops the weak ones, and seldom keeps ten.
_LEAST_EIGENVALUE = 1e-7  # of the largest; smaller ones are rounding


@dataclass(frozen=True, eq=False)
class Aperiodic:
    """Orthogonal functions of time. A term is two of like strength, each of variance ½ like a cosine and a sine."""

    times_s: Array  # evenly spaced
    waves: Array  # [time, term, 2]
    shares: Array  # [term]: of the variance, a priori

    @classmethod
    def none(cls) -> Self:
        return cls(np.arange(2.0), np.zeros((2, 0, 2)), np.zeros(0))

    @classmethod
    def of(cls, fit: SignalFit) -> Self:
        """Eigenfunctions of exp(−‖s(t) − s(u)‖² / 2V), for the denoised motion signal s and its total variance V."""
        times_s, channels = on_one_clock(
            [
                MotionSignal(left.times_s, repeating + drift + denoised(left.values))
                for left, repeating, drift in zip(fit.residuals, fit.repeating, fit.drifts, strict=True)
            ]
        )
        # Halfway to whitening, so that a breath that is faint beside the heart still counts, but noise does not.
        variances = channels.var(axis=1)
        states = channels.T / (variances + (_FAINT_CHANNEL * variances.sum() or 1)) ** 0.25
        states /= np.sqrt(states.var(axis=0).sum()) or 1
        # At random, since a stride could keep in step with the heart.
        landmarks = np.random.default_rng(0).permutation(len(states))[:_LANDMARKS]
        kernel = np.exp(-0.5 * scipy.spatial.distance.cdist(states, states[landmarks], "sqeuclidean"))
        eigenvalues, vectors = np.linalg.eigh(kernel[landmarks])
        sound = eigenvalues > _LEAST_EIGENVALUE * eigenvalues[-1]
        features = kernel @ (vectors[:, sound] / np.sqrt(eigenvalues[sound]))
        waves, strengths, _ = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
        count = min(len(strengths) // 2, _MOST_TERMS)
        powers = np.sum(strengths[: 2 * count].reshape(count, 2) ** 2, axis=1)
        pairs = waves[:, : 2 * count].reshape(len(waves), count, 2)
        return cls(times_s, pairs * np.sqrt(len(waves) / 2), powers / powers.sum())

    def __len__(self) -> int:
        return len(self.shares)

    def only(self, terms: Array) -> "Aperiodic":
        return Aperiodic(self.times_s, self.waves[:, terms], self.shares[terms])

    def basis(self, times_s: Array) -> Array:
        """`[time, column]` at any instants. The first and the last value hold beyond the motion signal."""
        if not len(self):
            return np.zeros((len(times_s), 0))
        spline = scipy.interpolate.CubicSpline(self.times_s, self.waves.reshape(len(self.times_s), -1))
        return np.asarray(spline(np.clip(times_s, self.times_s[0], self.times_s[-1])))

    @property
    def bandwidths_hz(self) -> Array:
        """`[term]`: twice the root-mean-square frequency, which holds most of the power."""
        slopes = np.diff(self.waves, axis=0) / (self.times_s[1] - self.times_s[0])
        return np.asarray(np.sqrt(np.sum(slopes**2, axis=2).mean(axis=0)) / np.pi)


def denoised(values: Array) -> Array:
    """A Wiener filter for each channel of `values[time, channel]`, made from its own spectrum."""
    spectrum = scipy.fft.dct(values, axis=0, norm="ortho")
    powers = scipy.ndimage.uniform_filter1d(spectrum**2, _BINS_AVERAGED, axis=0)
    excess = np.maximum(powers - _OVERSUBTRACTION * noise_variances(values), 0)
    return np.asarray(scipy.fft.idct(spectrum * excess / np.where(excess, powers, 1), axis=0, norm="ortho"))


def leaves_motion(fit: SignalFit) -> bool:
    """Whether the motion signal holds more than the fit's cycles and noise."""
    rest = sum(
        np.sum((drift + denoised(left.values)) ** 2) for left, drift in zip(fit.residuals, fit.drifts, strict=True)
    )
    return bool(rest > max(_LEAST_SHARE * fit.total, _LEAST_OVER_NOISE * fit.noise))
