"""Density-compensated gridding."""

import math
from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import Diagonal, Nufft, Operator
from mrdnode.toolbox.solvers import conjugate_gradients
from mrdnode.toolbox.trajectories.density import density_weights

EDGE_CYCLES_PER_PIXEL = 0.52  # k-space ends at 0.5; delays and rounding may carry a readout a little further.


class Gridder:
    """Coil images `[coil, z, y, x]` from data on one trajectory: `nufft.H` of the density-weighted data.

    `weights[readout, sample]` is the area of k-space that a sample stands for, in cells of the Cartesian grid.
    """

    def __init__(self, trajectory: Array, shape: Sequence[int], density: Array | None = None) -> None:
        self.trajectory = trajectory
        self.shape = tuple(shape)
        self.nufft = Nufft(trajectory, shape, wrap=True)
        density = density_weights(trajectory, self.shape[-trajectory.shape[2] :]) if density is None else density
        self.weights = density * np.float32(math.prod(shape))
        if max(trajectory.max(), -trajectory.min()) > EDGE_CYCLES_PER_PIXEL:
            # Detail finer than a pixel would wrap around to other frequencies.
            self.weights[np.abs(trajectory).max(axis=2) > 0.5] = 0

    def fits(self, trajectory: Array, shape: Sequence[int]) -> bool:
        return self.shape == tuple(shape) and np.array_equal(self.trajectory, trajectory)

    def __call__(self, data: Array) -> Array:
        return self.nufft.adjoint(data, self.weights)

    @property
    def weighting(self) -> Operator:
        return Diagonal(self.weights[:, None])

    def least_squares(
        self, model: Operator, data: Array, iterations: int, tolerance: float = 1e-4, damping: Array | float = 0
    ) -> Array:
        """Minimise `Σ weights · |model(x) - data|² + Σ damping · |x|²`, for a model that ends in `nufft`.

        The weights make the normal operator nearly the identity, so few iterations are needed. `damping` is one number,
        or one for each index of the first axis of `x`.
        """
        back = model.H @ self.weighting
        normal = back @ model + Diagonal(np.reshape(damping, (-1, *[1] * (len(model.takes) - 1))))
        return conjugate_gradients(normal, back(data), iterations, tolerance)
