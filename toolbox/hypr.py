"""Highly constrained backprojection: a frame is its composite, weighted by what the frame's views saw."""

import math

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils import divided, root_sum_of_squares
from mrdnode.toolbox.projection import Projector, pixel_positions
from mrdnode.toolbox.spokes import Spokes


def suppress_background(composite: Array, threshold: float) -> Array:
    return np.where(composite >= threshold * composite.max(), composite, 0)


def original(data: Array, spokes: Spokes, composite: Array, coil_maps: Array, guard: float) -> Array:
    """Composite × the mean over views of the backprojected ratio of the frame's profile to the composite's."""
    support = composite > 0
    projector = Projector(spokes, pixel_positions(support))
    values = np.ascontiguousarray((composite[support] * coil_maps[:, support]).T) / math.sqrt(composite.size)
    measured = root_sum_of_squares(projector.profiles(data.swapaxes(1, 2)), axis=2)
    expected = root_sum_of_squares(projector.profiles(projector.forward(values)), axis=2)
    ratios = divided(measured, np.maximum(expected, guard * expected.max(axis=1, keepdims=True)))
    frame = np.zeros_like(composite)
    frame[support] = composite[support] * projector.backproject(ratios[..., None])[:, 0] / len(data)
    return frame
