"""The ghost of echo-planar lines (EPI) that carry a trajectory, found from the image itself.

A late echo moves forward and reversed lines apart, and eddy currents give them a phase. Both spread the object into a
ghost at half the field of view, so the right values are those at which the image is most compact. That needs no
reference echoes. After Clare, Proc. ISMRM 11:1041 (2003), with the sum of the magnitudes in place of the entropy.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from mrdnode.toolbox.arrays import Array

_FEWEST_LINES = 8  # in each direction
_STRAIGHT = 0.2  # In steps of k-space: how far a line may stray from its place, or from the others of its direction.
_MOST_SHIFT = 6.0  # In steps of k-space, between the two directions; some tens of µs in a fast train.
_MOST_PIXELS = 96  # along each axis; the ghost shows as well in the middle of k-space
_LEAST_GAIN = 0.01  # Of the sum of the magnitudes. Noise alone lets the fit gain some tenths of this.


class Train(NamedTuple):
    """Parallel lines, side by side in both directions."""

    along: Array  # [axis], the unit vector of the forward lines
    forward: Array  # [line], bool
    across: Array  # [line], each line's place in cycles per pixel
    step: float  # of k-space, in cycles per pixel


class Mismatch(NamedTuple):
    """What the forward lines have more than the reversed ones."""

    shift: float  # along the lines, in cycles per pixel
    phase: float  # in radians


def as_train(trajectory: Array, size: int) -> Train | None:
    """`trajectory[line, sample, (x, y)]` is of an image whose longer side has `size` pixels."""
    chords, step = trajectory[:, -1] - trajectory[:, 0], 1 / size
    if not (length := np.linalg.norm(chords[0])):
        return None
    along = chords[0] / length
    forward, normal = chords @ along > 0, np.array([-along[1], along[0]])
    if min(forward.sum(), (~forward).sum()) < _FEWEST_LINES or np.abs(chords @ normal).max() > 5 * step:
        return None
    across = trajectory[:, trajectory.shape[1] // 2] @ normal
    places = np.round((across - across[0]) / step * 4)
    shared = np.intersect1d(places[forward], places[~forward])
    # Further echoes of one line, as in a multi-echo scan, make no ghost. A few are an echo train's reference.
    return Train(along, forward, across, step) if len(shared) < _FEWEST_LINES // 2 else None


def is_zigzag(readout: Array) -> bool:
    """Whether one readout `[sample, (x, y)]` runs back and forth along an axis, and steadily on along the other."""
    across, along = sorted(readout.T, key=lambda k: float(np.abs(np.diff(k)).sum()))
    travel_across, travel_along = np.abs(np.diff([across, along])).sum(axis=1)
    return bool(travel_along > 1.5 * np.ptp(along) and 0 < travel_across < min(1.1 * np.ptp(across), travel_along / 10))


def estimate_mismatch(train: Train, trajectory: Array, data: Array) -> Mismatch | None:
    """Zero unless it clearly sharpens the image; `None` if the lines of a direction are not sampled alike."""
    pixels = min(round(1 / train.step), _MOST_PIXELS)
    x = (np.arange(pixels) - pixels // 2) / (pixels * train.step)
    halves = [_image(train, rows, trajectory, data, x) for rows in (train.forward, ~train.forward)]
    if halves[0] is None or halves[1] is None:
        return None
    power = np.sum(np.abs(halves[0]) ** 2 + np.abs(halves[1]) ** 2, axis=0)
    cross = 2 * np.sum(halves[0] * halves[1].conj(), axis=0)

    def spread(mismatch: Array) -> float:
        steps, phase = mismatch
        turn = np.exp(1j * (2 * np.pi * steps * train.step * x - phase))
        return float(np.sqrt(np.maximum(power + (cross * turn).real, 0)).sum())

    # A phase of π more gives the same image, moved by half the field of view; so the smaller one is taken.
    shifts, phases = np.arange(-_MOST_SHIFT, _MOST_SHIFT + 0.1, 0.25), np.pi / 6 * np.arange(-2, 4)
    start = min((np.array([steps, phase]) for steps in shifts for phase in phases), key=spread)
    simplex = start + np.array([[0, 0], [0.12, 0], [0, 0.25]])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf}
    best = scipy.optimize.minimize(spread, start, method="Nelder-Mead", options=options).x
    if not spread(best) < (1 - _LEAST_GAIN) * spread(np.zeros(2)):
        return Mismatch(0, 0)
    return Mismatch(float(best[0] * train.step), float((best[1] + np.pi / 2) % np.pi - np.pi / 2))


def _image(train: Train, rows: Array, trajectory: Array, data: Array, x: Array) -> Array | None:
    """`[coil, across, along]` of some lines alone, by direct sums, which allow for samples on the ramps."""
    k = trajectory[rows] @ train.along
    if np.ptp(k, axis=0).max() > _STRAIGHT * train.step:
        return None
    edge, across = 0.5 / (x[1] - x[0]), train.across[rows]
    repeats = np.sum(np.abs(across[:, None] - train.across) < _STRAIGHT * train.step, axis=1)
    along_lines = np.exp(2j * np.pi * np.outer(k[0], x)) * (np.abs(np.gradient(k[0])) * (np.abs(k[0]) <= edge))[:, None]
    across_lines = np.exp(2j * np.pi * np.outer(x, across)) * (np.abs(across) <= edge) / repeats
    return np.asarray(across_lines @ (data[rows] @ along_lines).swapaxes(0, 1))


def aligned(train: Train, mismatch: Mismatch, trajectory: Array, data: Array) -> tuple[Array, Array]:
    """The trajectory and the samples, with each direction moved half the way."""
    halves = np.where(train.forward, 0.5, -0.5)[:, None, None]
    moved = trajectory.copy()
    moved[..., :2] += halves * mismatch.shift * train.along
    return moved, data * np.exp(-1j * halves * mismatch.phase).astype(np.complex64)
