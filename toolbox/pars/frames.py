"""PARS of whole frames: calibration from the frame itself, and stacks of stars."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.coils.calibration import LEAST_RADIUS_CYCLES, centre_images, noise_variance, nyquist_radius
from mrdnode.toolbox.coils.channels import divided, root_sum_of_squares
from mrdnode.toolbox.coils.sensitivities import inset, resampled
from mrdnode.toolbox.hypr.stack import is_stack
from mrdnode.toolbox.pars import weights
from mrdnode.toolbox.pars.geometry import Family, families
from mrdnode.toolbox.trajectories.spokes import as_spokes
from mrdnode.toolbox.trajectories.views import Views

_SUPPORT_LEVEL = 0.08  # Of the peak: above the ringing of a low-resolution image.
_CELLS = {2: 32, 3: 16}  # The fewest across the maps, in 2D and 3D. They hold little finer detail.


class Options(NamedTuple):
    formulation: Literal["kspace", "image"] = "kspace"
    maps: Literal["centre", "composite"] = "centre"
    weighting: Literal["object", "support", "none"] = "object"
    readouts: int = 2
    samples: int = 3
    radial_acceleration: int = 24
    angular_acceleration: int = 2
    ridge: float | None = None


class CannotCalibrate(Exception):
    """The reason, for the user."""


class Synthesiser:
    """Weights from one frame, for every frame on its trajectory.

    `parents` gives an acquired readout beside each readout of `trajectory`, and `density` its gridding weights.
    """

    def __init__(self, views: Views, shape: Sequence[int], options: Options, maps: Array | None = None) -> None:
        """`shape` must hold all the tissue. `maps[coil, z, y, x]` may cover only its middle."""
        self.shape = tuple(shape)
        if views.data.shape[1] < 2:
            raise CannotCalibrate("PARS needs more than one coil")
        self._to_slices: Array | None = None
        if is_stack(views.trajectory, shape[0]):
            self._of_stack(views, shape, options)
            return
        self._rows = [np.arange(len(views.data))]
        self._parts = [_calibrated(views, views, shape, options, maps)]
        self.trajectory, self.parents = self._parts[0].trajectory, self._parts[0].parents
        self.density = self._parts[0].density(shape[-views.trajectory.shape[2] :])

    def _of_stack(self, views: Views, shape: Sequence[int], options: Options) -> None:
        """Slice by slice, if the partitions share their spokes; or else partition by partition."""
        levels, which = np.unique(views.trajectory[:, 0, 2].round(5), return_inverse=True)
        order = np.lexsort(views.trajectory[:, -1, :2].T.round(4))
        self._rows = [order[which[order] == level] for level in range(len(levels))]
        planes = [Views(views.trajectory[rows, :, :2], views.data[rows]) for rows in self._rows]
        first = planes[0].trajectory
        if all(k.shape == first.shape and np.allclose(k, first, atol=1e-4) for k, _ in planes):
            count = len(planes)
            waves = np.exp(2j * np.pi * np.outer(centred_range(count), centred_range(count)) / count)
            self._to_slices = (waves / math.sqrt(count)).astype(np.complex64)
            slices = (Views(first, data) for data in np.tensordot(self._to_slices, [data for _, data in planes], 1))
            self._parts = [_calibrated(each, each, (1, *shape[1:]), options) for each in slices]
        else:
            self._parts = [_calibrated(plane, views, shape, options) for plane in planes]
        thickness = np.gradient(levels) if len(levels) > 1 else [1 / shape[0]]
        self.parents = np.concatenate([rows[part.parents] for rows, part in zip(self._rows, self._parts, strict=True)])
        in_plane = np.concatenate([part.trajectory for part in self._parts])
        self.trajectory = np.dstack([in_plane, views.trajectory[self.parents, :, 2]])
        self.density = np.concatenate(
            [part.density(shape[1:]) * np.float32(share) for part, share in zip(self._parts, thickness, strict=True)]
        )

    def __call__(self, data: Array) -> Array:
        planes = [data[rows] for rows in self._rows]
        if self._to_slices is None:
            return np.concatenate([part(plane) for part, plane in zip(self._parts, planes, strict=True)])
        slices = [part(each) for part, each in zip(self._parts, np.tensordot(self._to_slices, planes, 1), strict=True)]
        filled = np.tensordot(self._to_slices.conj().T, slices, 1)
        filled[:, : len(planes[0])] = planes
        return filled.reshape(-1, *data.shape[1:])


def _calibrated(
    views: Views, source: Views, shape: Sequence[int], options: Options, given: Array | None = None
) -> weights.Pars:
    """Weights for `views`, with the `given` coil maps, or else maps from `source`."""
    trajectory, dimensions = views.trajectory, views.trajectory.shape[2]
    size = max(shape[-dimensions:])
    gaps = families(trajectory, size, options.readouts, options.samples)
    if gaps is None:
        raise CannotCalibrate(
            "PARS needs evenly sampled spokes, or spiral interleaves; -c cg-sense takes any trajectory"
        )
    radius = nyquist_radius(trajectory, size)
    if (gaps and radius * size < LEAST_RADIUS_CYCLES) or len(trajectory) < 2:
        raise CannotCalibrate(
            f"{len(trajectory)} readouts sample too little of the centre of k-space fully to calibrate PARS"
        )
    maps = weighted_maps(source, shape, radius, _coarse(shape, dimensions, gaps, trajectory), options, given)
    if as_spokes(trajectory):
        # The measured radius forgives small gaps, which suits the maps. New spokes must begin at the exact one,
        # or a bright spot throws a fan of streaks across the far side of the image.
        radius = min(radius, len(trajectory) / (math.pi * size))
    correlate = weights.kspace_correlation if options.formulation == "kspace" else weights.image_correlation
    ridge = options.ridge
    ridges = (
        weights.noise_ridges(views, noise_variance(views))
        if ridge is None
        else lambda radii: np.full(len(radii), ridge)
    )
    spacing = (options.radial_acceleration, options.angular_acceleration)
    return weights.Pars(trajectory, gaps, correlate(maps, shape, dimensions), len(maps), ridges, radius, spacing, size)


def _coarse(shape: Sequence[int], dimensions: int, gaps: Sequence[Family], trajectory: Array) -> list[int]:
    """A matrix for the maps, fine enough for the waves that span the widest gap."""
    ends = [
        trajectory[family.parents, np.clip(family.places[:, -1], 0, trajectory.shape[1] - 1).astype(int)]
        for family in gaps
    ]
    widest = max((float(np.ptp(points, axis=1).max()) for points in ends), default=0) * max(shape)
    return [min(size, max(_CELLS[dimensions], 8 * math.ceil(widest * 2.5 / 8))) for size in shape]


def weighted_maps(
    views: Views,
    shape: Sequence[int],
    radius: float,
    coarse: Sequence[int],
    options: Options,
    given: Array | None = None,
) -> Array:
    """Sensitivity maps `[coil, *coarse]` times the weight of each cell: c · W of equation 15."""
    low = centre_images(views, shape, radius, coarse)
    level = root_sum_of_squares(low)
    if not level.any():
        return np.ones_like(low)
    if given is not None:
        low = resampled(inset(given, resampled(divided(low, level), shape)), coarse) * level
    elif options.maps == "composite":
        level = resampled(root_sum_of_squares(views.gridded(shape)), coarse)
    weights = {"object": level / level.max(), "support": level > _SUPPORT_LEVEL * level.max(), "none": 1}
    return np.asarray(divided(low, level) * weights[options.weighting], np.complex64)
