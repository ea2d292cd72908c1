"""HYPR of a stack of stars, by way of 2D problems (US 7,865,227, figures 16 and 17)."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.hypr.composite import Composite, background_level
from mrdnode.toolbox.trajectories.views import Views, resample

Solver = Callable[[Sequence[Views], Composite, slice], Array]
"""From frames and their composite to the wanted ones of the frames, `[frame, z, y, x]`."""

_LEVELS_PER_PARTITION = 50  # kz is rounded this finely: past rounding errors, yet keeping half-integer partitions


def is_stack(trajectory: Array, depth: int) -> bool:
    """Whether each readout of `trajectory[view, sample, axis]` keeps to one kz, within 1% of a partition."""
    return trajectory.shape[2] == 3 and bool(np.ptp(trajectory[..., 2], axis=1).max() < 0.01 / depth)


class Stack:
    """Frames at `times`, each with some of the partitions. Those it lacks come from the frames before and after."""

    def __init__(self, frames: Sequence[Views], times: Array, composite: Composite, solve: Solver) -> None:
        self._times, self._composite, self._solve = np.asarray(times, float), composite, solve
        depth = len(composite.support)
        self._planes = [by_partition(frame, depth) for frame in frames]
        self._levels = sorted(set().union(*self._planes))
        step = float(np.median(np.diff(self._levels))) if len(self._levels) > 1 else 1 / depth
        waves = np.exp(2j * np.pi * np.outer(centred_range(depth), self._levels))
        self._to_slices = (waves * step * math.sqrt(depth)).astype(np.complex64)
        self._partition = cache(self._hypr_of_partition)

    @property
    def aligned(self) -> bool:
        """Whether the partitions of each frame share their spokes."""
        return all(same_spokes(list(planes.values())) for planes in self._planes)

    @property
    def complete(self) -> bool:
        return all(len(planes) == len(self._levels) for planes in self._planes)

    def z_first(self, wanted: slice) -> Array:
        """Transform the views along z, and then reconstruct each slice."""
        spokes = [next(iter(planes.values())).trajectory for planes in self._planes]
        slices = [
            np.tensordot(self._to_slices, [self._data(frame, level) for level in self._levels], 1)
            for frame in range(len(spokes))
        ]
        images = [
            self._solve(
                [Views(trajectory, data[z]) for trajectory, data in zip(spokes, slices, strict=True)],
                Composite(self._composite.coil_images[:, z : z + 1], self._composite.floor),
                wanted,
            )
            for z in range(len(self._to_slices))
        ]
        return np.concatenate(images, axis=1)

    def hypr_first(self, wanted: slice) -> Array:
        """Reconstruct each partition against its own composite, and then transform along z."""
        volumes = []
        for frame in range(len(self._planes))[wanted]:
            planes = np.concatenate([self._coil_images(frame, level) for level in self._levels], axis=1)
            volume = np.moveaxis(np.tensordot(self._to_slices, planes, (1, 1)), 0, 1) * self._composite.support
            if np.iscomplexobj(self._partition(self._levels[0])[0]):
                volumes.append((volume * self._composite.maps.conj()).sum(axis=0))
            else:
                volumes.append(root_sum_of_squares(volume))
        return np.stack(volumes)

    def _holders(self, level: float) -> list[int]:
        return [frame for frame, planes in enumerate(self._planes) if level in planes]

    def _shares(self, frame: int, level: float) -> Array:
        """Linear interpolation in time, among the frames that have the partition."""
        holders = self._holders(level)
        return np.array(
            [np.interp(self._times[frame], self._times[holders], one) for one in np.eye(len(holders))], np.float32
        )

    def _hypr_of_partition(self, level: float) -> tuple[Array, Array]:
        frames = [self._planes[frame][level] for frame in self._holders(level)]
        coil_images = Views.join(frames).gridded((1, *self._composite.support.shape[1:]))
        composite = Composite(coil_images, background_level(coil_images, None))
        return self._solve(frames, composite, slice(None)), composite.maps

    def _coil_images(self, frame: int, level: float) -> Array:
        images, maps = self._partition(level)
        return np.asarray(np.tensordot(self._shares(frame, level), images, 1) * maps)

    def _data(self, frame: int, level: float) -> Array:
        """One partition on the frame's own spokes."""
        if level in self._planes[frame]:
            return self._planes[frame][level].data
        own, shares = next(iter(self._planes[frame].values())), self._shares(frame, level)
        neighbours = [self._planes[self._holders(level)[at]][level] for at in np.flatnonzero(shares)]
        if same_spokes([own, *neighbours]):
            return np.tensordot(shares[shares > 0], [views.data for views in neighbours], 1)
        return resample(self._coil_images(frame, level), [own.trajectory])[0]


def by_partition(frame: Views, depth: int) -> dict[float, Views]:
    """2D views by their kz, in an order that depends only on their angles."""
    levels = np.round(frame.trajectory[:, 0, 2].astype(float) * depth * _LEVELS_PER_PARTITION)
    order = np.lexsort(frame.trajectory[:, -1, :2].T.round(4))
    return {
        level / (depth * _LEVELS_PER_PARTITION): Views(frame.trajectory[rows, :, :2], frame.data[rows])
        for level in np.unique(levels).tolist()
        for rows in [order[levels[order] == level]]
    }


def same_spokes(planes: Sequence[Views]) -> bool:
    first = planes[0].trajectory
    return all(k.shape == first.shape and np.allclose(k, first, atol=1e-4) for k, _ in planes[1:])
