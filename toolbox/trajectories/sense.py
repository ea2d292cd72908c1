"""CG-SENSE: the least-squares image from any trajectory. Pruessmann et al., MRM 46:638 (2001)."""

from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import Identity, Sensitivities
from mrdnode.toolbox.solvers import conjugate_gradients
from mrdnode.toolbox.trajectories.gridding import Gridder

_LEAST_PRIOR_VARIANCE = 0.05  # Of the brightest pixel's, so that what the guess misses can still appear.
# The damping is this many times the noise variance over the squared peak, up to a limit at which it begins to blur.
_DAMPING, _MOST_DAMPING = 100, 0.05
_TOLERANCE = 1e-4  # The NUFFT is no more accurate than this.


class CgSense:
    """Minimises `Σ weights · |Nufft(maps · x) - data|² + damping · Σ |x - guess|² / variance` on one trajectory.

    What the data leave open is filled from `guess`, a low-resolution image of the object. The prior variance follows
    its brightness, so corrections go mostly where there is tissue and noise does not grow in the background.
    """

    def __init__(self, trajectory: Array, shape: Sequence[int]) -> None:
        self.gridder = Gridder(trajectory, shape)
        # Where readouts are far apart, a sample stands for more of k-space than the one cell that it can speak for.
        self.gridder.weights = np.minimum(self.gridder.weights, 1)
        self._normal = self.gridder.nufft.H @ self.gridder.weighting @ self.gridder.nufft

    def __call__(self, data: Array, maps: Array, guess: Array, iterations: int, noise_variance: float) -> Array:
        """The image `[z, y, x]`, from `data[readout, coil, sample]` and `maps[coil, z, y, x]`."""
        peak = float(np.abs(guess).max())
        if not peak:
            return guess
        deviation = np.sqrt(np.maximum(np.abs(guess) / peak, _LEAST_PRIOR_VARIANCE))
        damping = min(_DAMPING * noise_variance / peak**2, _MOST_DAMPING)
        # The unknown is the correction to the guess, in units of the prior's standard deviation.
        coils = Sensitivities(maps * deviation)
        normal = coils.H @ self._normal @ coils + damping * Identity(guess.shape)
        unexplained = self.gridder(data - self.gridder.nufft(maps * guess))
        return np.asarray(guess + deviation * conjugate_gradients(normal, coils.H(unexplained), iterations, _TOLERANCE))
