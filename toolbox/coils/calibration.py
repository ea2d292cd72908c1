"""The fully sampled centre of k-space (the ACS region), and what a frame tells of its own noise."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy.spatial

from mrdnode.toolbox.arrays import Array, resize_centred
from mrdnode.toolbox.coils.channels import covariance
from mrdnode.toolbox.operators import Nufft
from mrdnode.toolbox.trajectories.density import density_weights
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.spokes import was_interpolated
from mrdnode.toolbox.trajectories.views import Views

LEAST_RADIUS_CYCLES = 2.5  # per field of view; less gives no more than one value per coil
MAPS_RADIUS = 1.2  # Of the Nyquist radius. The taper hides the little aliasing, and the maps gain detail.
# Widths of the ACS region, in samples.
ESPIRIT_WIDTH = 9  # Less leaves no room for a kernel of three samples.
LEAST_WIDTH = 5  # Less gives little more than one value for each coil.

_PROBED_CYCLES = 48  # Coil maps have no finer detail, so a larger Nyquist radius need not be found.
_NOISE_TAPS = 4  # Neighbouring samples share their signal, which leaves mixtures of pure noise even with one coil.
_NOISE_VIEWS = 128  # They give thousands of samples, so the variance is good to a few per cent.


def nyquist_radius(trajectory: Array, size: int) -> float:
    """In cycles per pixel: how far out nine points in ten lie within half a Nyquist step of a readout."""
    dimensions, cycles = trajectory.shape[2], trajectory * size
    limit = min(_PROBED_CYCLES, size // 2)
    starts, ends = cycles[:, :-1], cycles[:, 1:]
    near = np.sum(starts**2, axis=2) < (limit + 1) ** 2
    starts, ends = starts[near], ends[near]
    if not len(starts):
        return 0.0
    parts = int(np.clip(np.ceil(4 * np.linalg.norm(ends - starts, axis=1).max()), 1, 8))
    tree = scipy.spatial.KDTree(
        np.concatenate([starts + (ends - starts) * part / parts for part in range(parts)]),
        compact_nodes=False,
        balanced_tree=False,
    )
    probes = np.random.default_rng(0).normal(size=(200, dimensions))
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    for radius in np.arange(0.5, limit, 0.5):
        if np.isinf(tree.query(radius * probes, distance_upper_bound=0.5)[0]).mean() > 0.1:
            return float(radius - 0.5) / size
    return limit / size


def centre_images(views: Views, shape: Sequence[int], radius: float, coarse: Sequence[int] | None = None) -> Array:
    """Coil images of the centre of k-space, tapered to zero at 1.5 times `radius`; on a `coarse` matrix if given."""
    dimensions = views.trajectory.shape[2]
    gridder = Gridder(views.trajectory, shape, density_weights(views.trajectory, shape[-dimensions:], signed=True))
    distances = np.linalg.norm(views.trajectory, axis=2) / (1.5 * radius)
    gridder.weights = gridder.weights * np.cos(np.pi / 2 * np.minimum(distances, 1)) ** 2
    if coarse is None:
        return gridder(views.data)
    k = views.trajectory * (np.array(shape) / coarse)[::-1][:dimensions]
    inside = (distances < 1) & (np.abs(k).max(axis=2) < 0.5)
    samples = (views.data.swapaxes(0, 1)[:, inside] * gridder.weights[inside])[None]
    return Nufft(k[inside][None], coarse).H(samples)


def noise_variance(views: Views) -> float:
    """Of a complex sample: the power in the mixtures of coils and neighbouring samples that hold the least."""
    step = max(len(views.data) // _NOISE_VIEWS, 1)
    trajectory, data = views.trajectory[::step], views.data[::step]
    if was_interpolated(data):
        trajectory, data = trajectory[:, ::2], data[..., ::2]  # Interpolated samples have no noise of their own.
    return sample_noise_variance(Views(trajectory, data))


def sample_noise_variance(views: Views) -> float:
    """The same, of all these samples as they are."""
    trajectory, data = views
    runs = np.lib.stride_tricks.sliding_window_view(data, min(_NOISE_TAPS, data.shape[2]), axis=2).swapaxes(1, 2)
    radii = np.linalg.norm(trajectory[:, : runs.shape[1]], axis=2)
    outer = runs[radii >= np.median(radii)]
    return max(float(np.percentile(np.linalg.eigvalsh(covariance(outer.reshape(len(outer), -1).T[None])), 20)), 0.0)


def acs_shape(lines: Array, columns: slice, samples: int, most: int) -> tuple[int, int, int]:
    """The largest block `(kz, ky, kx)` around k = 0, up to `most` wide, that `lines[z, y]` and `columns` fill."""
    depths, heights = (range(1, min(size, most) + 1) for size in lines.shape)
    filled = [block for block in product(depths, heights) if resize_centred(lines, block).all()]
    depth, height = max(filled, key=math.prod, default=(1, 1))
    start, stop, _ = columns.indices(samples)
    width = min(2 * (samples // 2 - start) + 1, 2 * (stop - samples // 2), samples, most)
    return depth, height, max(width, 1)
