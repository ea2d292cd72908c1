"""What a mask scan would have measured on the views of another scan."""

import numpy as np
import scipy.spatial

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.sensitivities import walsh
from mrdnode.toolbox.operators import Sensitivities
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views

_SAME_VIEW = 1e-4
_SENSE_ITERATIONS, _COIL_ITERATIONS = 10, 3


def partners(mask: Views, trajectory: Array) -> list[list[int]]:
    """For each view of `trajectory`, the views of the mask that lie on it."""
    if mask.trajectory.shape[1:] != trajectory.shape[1:]:
        return [[] for _ in trajectory]
    probes = [0, trajectory.shape[1] // 3, -1]
    own, other = (k[:, probes].reshape(len(k), -1) for k in (mask.trajectory, trajectory))
    return list(scipy.spatial.KDTree(own).query_ball_point(other, _SAME_VIEW, p=np.inf, return_sorted=True))


def mask_image(mask: Views, shape: tuple[int, ...], maps: Array | None = None) -> Array:
    """Coil images that agree with the mask's views and, by SENSE, with what lies between them."""
    gridder = Gridder(mask.trajectory, shape)
    maps = walsh(gridder(mask.data)) if maps is None else maps
    coil_images = maps * gridder.least_squares(gridder.nufft @ Sensitivities(maps), mask.data, _SENSE_ITERATIONS)
    unexplained = mask.data - gridder.nufft(coil_images)
    return np.asarray(coil_images + gridder.least_squares(gridder.nufft, unexplained, _COIL_ITERATIONS))
