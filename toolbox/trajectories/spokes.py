"""Recognises a radial trajectory."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from mrdnode.toolbox.arrays import Array

_MOST_MISS_STEPS = 3.0  # A spoke that was corrected for gradient delays may pass the centre this far off.


@dataclass(frozen=True)
class Spokes:
    """Straight readouts through the centre of k-space, or within a few samples of it."""

    directions: Array  # [view, (x, y[, z])], unit vectors
    radii: Array  # [view, sample], signed cycles per pixel along the direction, ascending
    misses: Array  # [view], how far to the left of the centre a 2D spoke passes, in cycles per pixel; zero in 3D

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
    (dx, dy), (kx, ky) = directions.T[:2], trajectory[:, trajectory.shape[1] // 2].T[:2]
    spokes = Spokes(directions, radii, (dx * ky - dy * kx) * (trajectory.shape[2] == 2))
    probes = slice(None, None, max(trajectory.shape[1] // 16, 1))
    misses = np.linalg.norm(trajectory[:, probes] - radii[:, probes, None] * directions[:, None], axis=2)
    allowed = _MOST_MISS_STEPS * spokes.steps
    through_centre = (misses.max(axis=1) <= allowed) & (radii[:, 0] <= allowed) & (radii[:, -1] >= -allowed)
    ascending = np.diff(radii).min(axis=1) > -0.01 * spokes.steps
    # A few Cartesian lines near the centre pass the other tests.
    parallel = len(directions) > 1 and np.abs(directions @ directions[0]).min() > 1 - 1e-9 and misses.max() > 1e-6
    return spokes if through_centre.all() and ascending.all() and not parallel else None


def needs_oversampling(trajectory: Array, size: int) -> bool:
    """Whether these are whole spokes whose profiles leave no room around a field of view of `size` pixels."""
    spokes = as_spokes(trajectory)
    if spokes is None or not spokes.evenly_sampled or np.median(spokes.steps) * size < 0.75:
        return False
    ends = np.abs(spokes.radii[:, [0, -1]])
    return bool((ends.min(axis=1) > 0.7 * ends.max(axis=1)).all())


def oversampled(trajectory: Array, data: Array) -> tuple[Array, Array]:
    """Straight readouts with a sample after each of theirs, as if their profiles had been padded with zeros."""
    samples = data.shape[2]
    fine = np.repeat(trajectory, 2, axis=1)
    fine[:, 1::2] += ((trajectory[:, -1] - trajectory[:, 0]) / (2 * samples - 2))[:, None]
    halfway = np.exp(1j * np.pi * np.fft.fftfreq(samples)).astype(np.complex64)
    between = scipy.fft.ifft(scipy.fft.fft(data) * halfway)
    return fine, np.stack([data, between], axis=3).reshape(*data.shape[:2], -1)


def was_interpolated(data: Array) -> bool:
    """Whether `data[view, coil, sample]` came from `oversampled`: the ends of its profiles lack even noise."""
    profiles = np.abs(np.fft.fft(data[:, 0])).mean(axis=0)
    return bool(profiles[len(profiles) // 2] < 1e-3 * profiles[: len(profiles) // 5 + 1].min())
