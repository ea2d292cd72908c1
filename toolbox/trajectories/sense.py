"""CG-SENSE: the regularised least-squares image from any trajectory. Pruessmann et al., MRM 46:638 (2001)."""

import math
from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import Diagonal, FiniteDifferences, Identity, Sensitivities
from mrdnode.toolbox.solvers import conjugate_gradients
from mrdnode.toolbox.trajectories.gridding import Gridder

_LEAST_PRIOR_VARIANCE = 0.05  # Of the brightest pixel's, so that what the guess misses can still appear.
# The damping is this many times the noise variance over the squared peak, up to a limit at which it begins to blur.
_DAMPING, _MOST_DAMPING = 30, 0.05
# In standard deviations of the noise. The error changes little from a third of this weight to twice it.
_VARIATION, _ROUNDING = 0.15, 0.5
_TOLERANCE = 1e-4  # The NUFFT is no more accurate than this.


class CgSense:
    """Minimises `Σ weights · |Nufft(maps · x) - data|² + damping · Σ |x - guess|² / variance + λ Σ |∇x|² / edges`.

    What the data leave open is filled from `guess`, a low-resolution image of the object. The prior variance follows
    its brightness, so corrections go mostly where there is tissue and noise does not grow in the background.

    The last term is total variation, by one step of lagged diffusivity (Vogel and Oman, SIAM J Sci Comput 17:227,
    1996): the first half of the iterations goes without it, and `edges` is `|∇x|` of their result.
    """

    def __init__(self, trajectory: Array, shape: Sequence[int]) -> None:
        self.gridder = Gridder(trajectory, shape)
        # Where readouts are far apart, a sample stands for more of k-space than the one cell that it can speak for.
        self.gridder.weights = np.minimum(self.gridder.weights, 1)
        self._normal = self.gridder.nufft.H @ self.gridder.weighting @ self.gridder.nufft

    def __call__(
        self,
        data: Array,
        maps: Array,
        guess: Array,
        iterations: int,
        noise_variance: float,
        damping: float = 1,
        smoothing: float = 1,
    ) -> Array:
        """The image `[z, y, x]`, from `data[readout, coil, sample]` and `maps[coil, z, y, x]`.

        `damping` and `smoothing` scale the two penalties, whose weights follow from the noise.
        """
        peak, noise = float(np.abs(guess).max()), math.sqrt(noise_variance)
        if not peak:
            return guess
        # The unknown is the correction to the guess, in units of the prior's standard deviation.
        deviation = np.sqrt(np.maximum(np.abs(guess) / peak, _LEAST_PRIOR_VARIANCE))
        coils = Sensitivities(maps * deviation)
        ridge = min(damping * _DAMPING * noise_variance / peak**2, _MOST_DAMPING)
        normal = coils.H @ self._normal @ coils + ridge * Identity(guess.shape)
        unexplained = coils.H(self.gridder(data - self.gridder.nufft(maps * guess)))
        smoothed = iterations // 2 if smoothing and noise else 0
        correction = conjugate_gradients(normal, unexplained, iterations - smoothed, _TOLERANCE)
        image = np.asarray(guess + deviation * correction)
        if not smoothed:
            return image
        differences, prior = FiniteDifferences(guess.shape), Diagonal(deviation)
        edges = np.hypot(np.linalg.norm(differences(image / noise), axis=0), _ROUNDING)
        roughness = differences.H @ Diagonal(smoothing * _VARIATION / edges[None]) @ differences
        unexplained -= normal(correction) + prior(roughness(image))
        correction = conjugate_gradients(normal + prior @ roughness @ prior, unexplained, smoothed, _TOLERANCE)
        return np.asarray(image + deviation * correction)
