"""Recognises a radial trajectory."""

from dataclasses import dataclass

import numpy as np

from mrdnode.toolbox.arrays import Array

_MOST_MISS_STEPS = 3.0


@dataclass(frozen=True)
class Spokes:
    """Straight readouts through the centre of k-space, or within a few samples of it."""

    directions: Array  # [view, (x, y[, z])], unit vectors
    radii: Array  # [view, sample], signed cycles per pixel along the direction, ascending

    @property
    def steps(self) -> Array:
        """The mean distance between samples, per view."""
        return np.asarray((self.radii[:, -1] - self.radii[:, 0]) / (self.radii.shape[1] - 1))

    @property
    def evenly_sampled(self) -> bool:
        return bool(np.abs(np.diff(self.radii) / self.steps[:, None] - 1).max() < 0.05)


def as_spokes(trajectory: Array) -> Spokes | None:
    """`trajectory[view, sample, axis]` as spokes, if that is what it is."""
    chords = (trajectory[:, -1] - trajectory[:, 0]).astype(np.float64)
    lengths = np.linalg.norm(chords, axis=1)
    if trajectory.shape[1] < 4 or not lengths.all():
        return None
    directions = chords / lengths[:, None]
    radii = np.matmul(trajectory, directions[:, :, None].astype(trajectory.dtype))[..., 0]
    spokes = Spokes(directions, radii)
    probes = slice(None, None, max(trajectory.shape[1] // 16, 1))
    misses = np.linalg.norm(trajectory[:, probes] - radii[:, probes, None] * directions[:, None], axis=2)
    allowed = _MOST_MISS_STEPS * spokes.steps
    through_centre = (misses.max(axis=1) <= allowed) & (radii[:, 0] <= allowed) & (radii[:, -1] >= -allowed)
    ascending = np.diff(radii).min(axis=1) > -0.01 * spokes.steps
    # A few Cartesian lines near the centre pass the other tests.
    parallel = len(directions) > 1 and np.abs(directions @ directions[0]).min() > 1 - 1e-9 and misses.max() > 1e-6
    return spokes if through_centre.all() and ascending.all() and not parallel else None
