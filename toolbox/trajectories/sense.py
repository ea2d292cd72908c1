"""Least-squares images from any trajectory, by conjugate gradients."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.sensitivities import combine
from mrdnode.toolbox.trajectories.gridding import Gridder

_LEAST_FREEDOM = 0.05
_DAMPING, _MOST_DAMPING = 100, 0.05


def conjugate_gradients(
    normal: Callable[[Array], Array], right_side: Array, iterations: int, tolerance: float = 1e-4
) -> Array:
    """Solve `normal(x) = right_side` from zero, until the residual has shrunk by `tolerance`."""
    scale = float(np.abs(right_side).max()) or 1.0  # Keeps squares within single precision.
    residual = right_side / scale
    solution, direction = np.zeros_like(residual), residual.copy()
    start = power = float(np.vdot(residual, residual).real)
    for _ in range(iterations):
        if power <= tolerance**2 * start:
            break
        applied = normal(direction)
        step = power / float(np.vdot(direction, applied).real)
        solution += step * direction
        residual -= step * applied
        power, before = float(np.vdot(residual, residual).real), power
        direction = residual + power / before * direction
    return np.asarray(solution * scale)


def least_squares(gridder: Gridder, data: Array, maps: Array | None, iterations: int, damping: float = 0) -> Array:
    """The image `[z, y, x]` seen through `maps`; or without maps, an image for each coil."""
    nufft, scale = gridder.nufft, math.sqrt(math.prod(gridder.shape))

    def normal(image: Array) -> Array:
        coil_images = image if maps is None else maps * image
        back = gridder(nufft.forward(coil_images.reshape(-1, *nufft.shape)))
        return np.asarray((back if maps is None else combine(back, maps)) / scale + damping * image)

    gridded = gridder(data)
    return conjugate_gradients(normal, gridded if maps is None else combine(gridded, maps), iterations)


class CgSense:
    """SENSE on one trajectory. What the data leave open is filled from a low-resolution image of the object, and
    corrections go mostly where that image is bright, so noise does not grow in the background."""

    def __init__(self, trajectory: Array, shape: Sequence[int]) -> None:
        self.gridder = Gridder(trajectory, shape)
        # Where readouts are far apart, a sample stands for more of k-space than it can speak for.
        self.gridder.weights = np.minimum(self.gridder.weights, np.float32(math.prod(shape) ** -0.5))

    def __call__(self, data: Array, maps: Array, guess: Array, iterations: int, noise_variance: float) -> Array:
        peak = float(np.abs(guess).max())
        if not peak:
            return guess
        freedom = np.sqrt(np.maximum(np.abs(guess) / peak, _LEAST_FREEDOM))
        nufft = self.gridder.nufft
        explained = nufft.forward((maps * guess).reshape(-1, *nufft.shape)) / math.sqrt(guess.size)
        damping = min(_DAMPING * noise_variance / peak**2, _MOST_DAMPING)
        return np.asarray(
            guess + freedom * least_squares(self.gridder, data - explained, maps * freedom, iterations, damping)
        )
