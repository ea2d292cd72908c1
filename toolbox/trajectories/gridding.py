"""Density-compensated gridding."""

import math
from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators.kaiser_bessel import KaiserBesselPlan
from mrdnode.toolbox.trajectories.density import density_weights

EDGE_CYCLES_PER_PIXEL = 0.52


class Gridder:
    """Coil images `[coil, z, y, x]` from data on one trajectory, on the scale of a unitary FFT."""

    def __init__(self, trajectory: Array, shape: Sequence[int], density: Array | None = None) -> None:
        self.trajectory = trajectory
        self.shape = tuple(shape)
        self.nufft = KaiserBesselPlan(trajectory, self.shape[-trajectory.shape[2] :])
        density = density_weights(trajectory, self.nufft.shape) if density is None else density
        self.weights = density * np.float32(math.sqrt(math.prod(shape)))
        if max(trajectory.max(), -trajectory.min()) > EDGE_CYCLES_PER_PIXEL:
            # Detail finer than a pixel would wrap around to other frequencies.
            self.weights[np.abs(trajectory).max(axis=2) > 0.5] = 0

    def fits(self, trajectory: Array, shape: Sequence[int]) -> bool:
        return self.shape == tuple(shape) and np.array_equal(self.trajectory, trajectory)

    def __call__(self, data: Array) -> Array:
        return self.nufft.adjoint(data, self.weights).reshape(-1, *self.shape)
