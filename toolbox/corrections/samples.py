"""What the corrections share: a fit of coil images to faulty samples, from which faultless ones are made."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import Diagonal, Identity, Nufft, Operator, Sensitivities
from mrdnode.toolbox.solvers import conjugate_gradients

# Of a normal operator near 1. It bounds the noise where a fault has left gaps in k-space, or piled pixels up.
_DAMPING = 0.003
_TOLERANCE = 2e-3


@dataclass(frozen=True)
class Samples:
    """One image's samples, Cartesian or not, with the grid that models them."""

    trajectory: Array  # [readout, sample, (kx, ky[, kz])], in cycles per pixel
    data: Array  # [readout, coil, sample]
    weights: Array  # [readout, sample], the cells of k-space that each stands for, up to 1; 0 where it holds nothing
    shape: tuple[int, ...]  # (z, y, x)
    voxel_mm: tuple[float, ...]  # (z, y, x)

    @cached_property
    def nufft(self) -> Nufft:
        return Nufft(self.trajectory, self.shape, wrap=True)

    @property
    def k_per_mm(self) -> Array:
        return np.asarray(self.trajectory / np.array(self.voxel_mm[::-1][: self.trajectory.shape[2]]))

    def power(self, data: Array) -> float:
        """The weighted sum of squares, which is that of the image."""
        return float(np.sum(self.weights[:, None] * np.abs(data) ** 2, dtype=float))


def on_grid(samples: Samples, shape: tuple[int, ...]) -> Samples:
    """With other pixels in the same field of view."""
    factors = np.divide(samples.shape, shape)
    trajectory = samples.trajectory * factors[::-1][: samples.trajectory.shape[2]].astype(np.float32)
    return replace(samples, trajectory=trajectory, shape=shape, voxel_mm=tuple(factors * samples.voxel_mm))


def finer_across_lines(samples: Samples) -> Samples:
    """Where a field stretches an EPI image, its lines resolve more than the pixels hold, and a fit would ripple."""
    x, y = np.abs(samples.trajectory[0, -1, :2] - samples.trajectory[0, 0, :2])
    depth, height, width = samples.shape
    return on_grid(samples, (depth, 2 * height, width) if x > y else (depth, height, 2 * width))


class Fit(NamedTuple):
    coil_images: Array
    left: Array  # the data less the model


def least_squares(model: Operator, data: Array, weights: Array, iterations: int) -> Array:
    back = model.H @ Diagonal(weights[:, None])
    right_side = back(data)
    return conjugate_gradients(back @ model + _DAMPING * Identity(right_side.shape), right_side, iterations, _TOLERANCE)


def fitted(samples: Samples, model: Operator, maps: Array | None, iterations: int = 15) -> Fit:
    """The coil images that give the samples through `model`.

    `maps` put aliased signal where it belongs. What they cannot explain is then fitted coil by coil, so that their
    errors do not reach the image.
    """
    coil_images, left = np.zeros((), np.complex64), samples.data
    if maps is not None and len(maps) > 1:
        coil_images = maps * least_squares(model @ Sensitivities(maps), left, samples.weights, iterations)
        left, iterations = left - model(coil_images), iterations // 2
    rest = least_squares(model, left, samples.weights, iterations)
    return Fit(coil_images + rest, left - model(rest))


def faultless(samples: Samples, fit: Fit, turn: Array) -> Array:
    """The samples that the fit gives without the fault.

    What it left, mostly noise, is put back: later steps measure it, and without a fault nothing changes.
    `turn[readout, sample]` is the fault's phase that is common to all pixels.
    """
    data = samples.nufft(fit.coil_images) + fit.left * turn.conj()[:, None]
    return np.where(samples.weights[:, None] > 0, data, samples.data).astype(np.complex64)
