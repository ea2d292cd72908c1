"""What a mask scan would have measured on the views of another scan."""

import numpy as np
import scipy.ndimage
import scipy.spatial

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.coils.sensitivities import walsh
from mrdnode.toolbox.operators import Sensitivities
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views

_SAME_VIEW = 1e-4  # cycles per pixel: rounding, and a twentieth of a sample at 256 pixels
_FAINTEST_TISSUE = 0.2  # of the mask's bright tissue; the streaks of a composite stay below it
_SKIN_PX = 3  # on either side of the outline: what a fitted mask leaves lies within that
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


def share_at_skin(mask: Array, contrast: Views, shape: tuple[int, ...]) -> float:
    """The share, in amplitude, of the subtracted composite that lies on the body's outline, where no vessel does.

    `mask[view, coil, sample]` lies on the views of `contrast`. A mask that shows no solid body gives 0.
    """
    gridder = Gridder(contrast.trajectory, shape)
    # Half the resolution has far less noise, and fewer streaks.
    gridder.weights *= np.cos(np.pi * np.minimum(np.linalg.norm(contrast.trajectory, axis=2), 0.5)) ** 2
    before, left = (root_sum_of_squares(gridder(data)).astype(float) for data in (mask, contrast.data - mask))
    in_plane = scipy.ndimage.generate_binary_structure(2, 1)[None]
    body = scipy.ndimage.binary_fill_holes(before > _FAINTEST_TISSUE * np.percentile(before, 99), in_plane)
    inside = scipy.ndimage.binary_erosion(body, in_plane, _SKIN_PX, border_value=1)
    if inside.sum() <= body.sum() / 2:
        return 0
    skin = scipy.ndimage.binary_dilation(inside, in_plane, 2 * _SKIN_PX) & ~inside
    power = np.maximum(left**2 - 3 * np.median(left**2), 0)  # Most pixels hold only noise, which seldom gets so far.
    return float(np.sqrt(power[skin].sum() / (power.sum() or 1)))
