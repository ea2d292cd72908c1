"""The self-check of parallel imaging on a trajectory."""

import math
from collections.abc import Sequence

import numpy as np

from mrdnode.core import Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.toolbox.coils.calibration import centre_images, nyquist_radius
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.trajectories.density import density_weights
from mrdnode.toolbox.trajectories.reprojection import reprojected
from mrdnode.toolbox.trajectories.views import Views

# Per field of view. Further out the residual tells more of the regularisation and the noise than of the model.
_CHECKED_CYCLES = 16
# Real scans with clean images leave up to 0.09. A move of two pixels in 128 leaves 0.12, and shows as double edges.
_MOST_UNEXPLAINED = 0.1
_MOST_FROM_MAPS = 0.2  # Three coils on a real chest leave 0.14 through their maps, and the image is sound.
_AMPLE_RADIUS_CYCLES = 4  # The Nyquist radius of 13 even spokes. With less, the coil maps are too coarse.
_MOST_GAIN_ERROR = 0.4  # Real spokes differ by up to about this in gain and phase, and still give clean images.
_OUTLINE_CYCLES = 8  # Per field of view: enough for the body's outline.
_BRIGHT_EDGE = 0.4  # Of the peak of that outline. Blur and streaks give less.


def checked_weights(trajectory: Array, shape: Sequence[int]) -> Array:
    """`[readout, sample]`, zero outside the centre. They grow with the radius, lest the peak at k = 0 decide alone."""
    cycles = np.linalg.norm(trajectory * np.array(shape[::-1][: trajectory.shape[2]], np.float32), axis=2)
    return np.asarray(np.maximum(cycles, 0.25) * (cycles < max(min(_CHECKED_CYCLES, shape[2] / 2), cycles.min() + 1)))


def check_fit(views: Views, expected: Array, shape: Sequence[int], noise_variance: float, scan: Scan) -> Residual:
    """Compare `views` with what the image on `shape` gives there, wherever `checked_weights` is not zero."""
    weights = checked_weights(views.trajectory, shape)
    residual = _residual(views.data, expected, weights, noise_variance)
    if residual.unexplained <= _MOST_UNEXPLAINED:
        return residual
    if nyquist_radius(views.trajectory, max(shape)) * max(shape) < _AMPLE_RADIUS_CYCLES:
        residual.warn(scan, "expect streaks and blur, since there are too few readouts for an object of this size")
        return residual
    # What free coil images can take up is an error of the maps. The rest fits no still object in the field of view.
    rest, freed = Views(views.trajectory, views.data - expected), expected.copy()
    density = np.minimum(density_weights(views.trajectory, shape[-views.trajectory.shape[2] :]), 1 / math.prod(shape))
    freed.swapaxes(1, 2)[weights > 0] += reprojected(rest, density, shape, weights > 0)
    if _residual(views.data, freed, weights, noise_variance).unexplained > _MOST_UNEXPLAINED:
        residual.warn(scan, _likeliest_cause(views, shape))
    elif residual.unexplained > _MOST_FROM_MAPS:
        residual.warn(scan, "the coil maps do not fit the data, so expect aliasing and shading")
    return residual


def _residual(data: Array, expected: Array, weights: Array, noise_variance: float) -> Residual:
    columns = weights.any(axis=0)
    scales = np.sqrt(weights[:, None, columns] / weights[:, columns].mean())
    data, expected = scales * data[..., columns], scales * expected[..., columns]
    return Residual.of(data, expected * _gains(data, expected), noise_variance)


def _gains(data: Array, expected: Array) -> Array:
    """Eddy currents and the approach to the steady state give each readout a gain of its own, which is forgiven."""
    shared, power = (np.sum(expected.conj() * each, (1, 2), complex, keepdims=True) for each in (data, expected))
    errors = (shared - power) / np.maximum(power.real, 1e-300)
    return np.asarray(1 + errors / np.maximum(np.abs(errors) / _MOST_GAIN_ERROR, 1), np.complex64)


def _likeliest_cause(views: Views, shape: Sequence[int]) -> str:
    outline = root_sum_of_squares(centre_images(views, shape, _OUTLINE_CYCLES / max(shape)))
    if max(outline[:, [0, -1]].max(), outline[:, :, [0, -1]].max()) > _BRIGHT_EDGE * outline.max():
        return "expect streaks from tissue outside the field of view, whose edge is bright, or else from motion"
    return "expect streaks from motion, a wrong trajectory or gradient delay, or distant tissue"
