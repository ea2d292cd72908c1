"""The central samples of a trajectory, as its own gridded image gives them."""

import math
from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import Nufft
from mrdnode.toolbox.trajectories.views import Views

_MARGIN_CYCLES = 6  # Per field of view. Samples further than this from the wanted ones have no bearing on them.


def reprojected(views: Views, density: Array, shape: Sequence[int], wanted: Array) -> Array:
    """`[n, coil]` at the n samples of the mask `wanted[readout, sample]`, from coil images that span `shape`.

    The images are only as fine as those samples need, which makes this cheap near the centre of k-space. They are
    gridded with `density[readout, sample]`, and corrected once by their gridded residual.
    """
    dimensions = views.trajectory.shape[2]
    sizes = np.array(shape[::-1][:dimensions], np.float32)
    targets = views.trajectory[wanted] * sizes
    reach = np.array([np.abs(along).max() for along in targets.T])
    limits = reach + _MARGIN_CYCLES
    near = density != 0
    for axis in range(dimensions):
        near &= np.abs(views.trajectory[..., axis]) < limits[axis] / sizes[axis]
    sources = views.trajectory[near] * sizes
    beyond = np.maximum(np.abs(sources) - reach, 0) / _MARGIN_CYCLES
    tapered = (views.data.swapaxes(1, 2)[near].T * math.prod(np.cos(np.pi / 2 * beyond.T) ** 2))[None]
    coarse = np.minimum(2 * np.ceil(limits), sizes)
    matrix = (1, *map(int, coarse[::-1]))[-3:]
    nufft, weights = Nufft(sources[None] / coarse, matrix, wrap=True), density[near][None] * math.prod(shape)
    images = nufft.adjoint(tapered, weights)
    images += nufft.adjoint(tapered - nufft(images), weights)
    return np.asarray(Nufft(targets[None] / coarse, matrix, wrap=True)(images)[0].T)
