"""Where PARS puts new readouts, and which acquired samples each new sample is made from.

A *gap* lies between a few neighbouring readouts, its *parents*, and is filled with new ones. Gaps of one shape form a
family: along each, and from one to the next, the sources keep their places around the targets, and weights vary little.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.spatial

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.trajectories.spokes import Spokes, as_spokes

_MOST_NEW_PER_GAP = 15  # No array bridges a gap of more Nyquist steps, so further readouts would only cost time.
_MOST_SUBDIVISION = 4  # Of a triangle's side in 3D, which gives 10 new spokes; their number grows as its square.


class Family(NamedTuple):
    targets: Array  # [gap, new readout, sample, axis]
    parents: Array  # [gap, source], readouts
    places: Array  # [gap, sample, source], along the parent, in samples; fractions lie between them
    angles: Array | None = None  # [gap], ascending; none where weights cannot be interpolated from gap to gap


def families(trajectory: Array, size: int, parents: int, taps: int) -> list[Family] | None:
    """For a field of view of `size` pixels; none unless the readouts are spokes or turned copies of one spiral."""
    spokes = as_spokes(trajectory)
    if spokes is not None and spokes.evenly_sampled:
        lines = _Lines(spokes, trajectory, size, taps)
        return list(lines.planar(parents) if trajectory.shape[2] == 2 else lines.solid())
    return _spiral(trajectory, size, parents, taps) if trajectory.shape[2] == 2 else None


def _around(angles: Array, period: float, parents: int) -> Iterator[tuple[Array, Array]]:
    """For each gap: the readouts around it in order, and their angles, counted on past the period."""
    first = np.unique(np.round((angles + 1e-5) % period, 5), return_index=True)[1]
    for gap in range(len(first)):
        turns, members = np.divmod(gap + np.arange(parents) - (parents // 2 - 1), len(first))
        yield first[members], (angles[first[members]] + 1e-5) % period - 1e-5 + turns * period


class _Lines:
    def __init__(self, spokes: Spokes, trajectory: Array, size: int, taps: int) -> None:
        self._spokes, self._size = spokes, size
        before, after = -spokes.radii[:, 0], spokes.radii[:, -1]
        self._whole = bool(np.median(np.minimum(before, after) / np.maximum(before, after)) > 0.8)
        # With partial echoes, only the long side of a spoke counts as its direction.
        self._rays = spokes.directions * (1 if self._whole else np.where(after >= before, 1, -1)[:, None])
        step, samples = float(np.median(spokes.steps)), trajectory.shape[1]
        reach = np.median(np.maximum(before, after))
        self._radii = (np.arange(samples) - (samples // 2 if self._whole else samples - 1 - round(reach / step))) * step
        self._edge_cycles = min(reach, 0.5) * size
        self._taps = (np.arange(taps) - taps // 2) * max(round(1 / (size * step)), 1)

    def _sources(self, parents: Array, rays: Array) -> tuple[Array, Array, Array]:
        """For `parents[gap, n]` that run along `rays`: sources, places, and how far those miss the targets' radii."""
        signs = np.sign(np.sum(self._spokes.directions[parents] * rays, axis=2)).astype(int)
        exact = (signs * self._radii[0] - self._spokes.radii[parents, 0]) / self._spokes.steps[parents]
        runs = np.arange(len(self._radii))[:, None, None] + self._taps
        places = np.round(exact).astype(int)[:, None, :, None] + signs[:, None, :, None] * runs
        return (
            np.repeat(parents, len(self._taps), axis=1),
            places.reshape(*places.shape[:2], -1),
            signs * (np.round(exact) - exact),
        )

    def planar(self, count: int) -> Iterator[Family]:
        period = np.pi if self._whole else 2 * np.pi
        members, angles = map(np.array, zip(*_around(np.arctan2(*self._rays.T[::-1]), period, count), strict=True))
        parents, places, misses = self._sources(members, _unit(angles))
        starts, widths = angles[:, count // 2 - 1], np.diff(angles)[:, count // 2 - 1]
        new = np.minimum(np.ceil(widths * self._edge_cycles - 0.1) - 1, _MOST_NEW_PER_GAP).astype(int)
        # Where the axes' gradient delays differ, spokes pass beside the centre. New ones keep between their parents.
        sideways = self._spokes.misses[members] * np.sum(self._spokes.directions[members] * _unit(angles), axis=2)
        spreads = np.diff(angles) * self._edge_cycles * 10, np.diff(sideways) * self._size * 10, misses * 5
        shapes = np.column_stack([new, np.hstack(spreads) + 0.25]).round()
        alike = defaultdict(list)
        for gap in np.flatnonzero((new > 0) & (widths <= np.pi / 2 + 1e-3)):
            alike[tuple(shapes[gap])].append(gap)
        for gaps in alike.values():
            fractions = np.arange(1, new[gaps[0]] + 1) / (new[gaps[0]] + 1)
            bearings = starts[gaps, None] + widths[gaps, None] * fractions
            beside = sideways[gaps, count // 2 - 1 : count // 2 + 1] @ [1 - fractions, fractions]
            shifts = (beside[..., None] * _unit(bearings + np.pi / 2)).astype(np.float32)
            targets = self._along(_unit(bearings)) + shifts[:, :, None]
            yield Family(targets, parents[gaps], places[gaps], starts[gaps])

    def solid(self) -> Iterator[Family]:
        """The gaps are the triangles between neighbouring spokes on the sphere."""
        rays = np.concatenate([self._rays, -self._rays]) if self._whole else self._rays
        if np.linalg.matrix_rank(rays - rays[0], 1e-3) < 3:
            return
        corners = scipy.spatial.ConvexHull(rays).simplices
        if self._whole:
            corners = corners[rays[corners].sum(axis=1) @ [0.013, 0.021, 1] > 0]
        sides = np.linalg.norm(rays[corners] - rays[np.roll(corners, 1, axis=1)], axis=2)
        cuts = np.minimum(np.ceil(sides.mean(axis=1) * self._edge_cycles / 1.4), _MOST_SUBDIVISION)
        cuts[(sides.max(axis=1) * self._edge_cycles <= 1) | (sides.max(axis=1) > 1)] = 0
        for cut in np.unique(cuts[cuts > 0]).astype(int):
            chosen = corners[cuts == cut]
            # The middles of the upright ones among the triangles into which the gap is cut.
            shares = np.array([(a, b, cut - 1 - a - b) for a in range(cut) for b in range(cut - a)]) + 1 / 3
            directions = shares @ rays[chosen]
            directions /= np.linalg.norm(directions, axis=2, keepdims=True)
            yield Family(self._along(directions), *self._sources(chosen % len(self._rays), rays[chosen])[:2])

    def _along(self, directions: Array) -> Array:
        return np.asarray(directions[:, :, None] * self._radii[:, None], np.float32)


def _unit(angles: Array) -> Array:
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def _spiral(trajectory: Array, size: int, count: int, taps: int) -> list[Family] | None:
    arms = trajectory[..., 0] + 1j * trajectory[..., 1].astype(float)
    arm, samples = arms[0], np.arange(arms.shape[1])
    turns = np.angle(arms @ arm.conj())
    if np.abs(arms - np.exp(1j * turns)[:, None] * arm).max() > 0.1 / size or np.abs(arm[0]) > 1 / size:
        return None
    lengths = np.concatenate([[0], np.cumsum(np.abs(np.diff(arm)))]) * size
    outer = np.abs(arm) > 0.5 * np.abs(arm).max()
    pitch = abs(np.ptp(np.abs(arm[outer])) * size / (np.ptp(np.unwrap(np.angle(arm[outer]))) + 1e-9))
    if pitch > size:
        return None
    alike = defaultdict(list)
    for members, angles in _around(turns, 2 * np.pi, count):
        alike[tuple(np.diff(angles).round(3))].append((members, angles))
    found = []
    for gaps in alike.values():
        members, angles = map(np.array, zip(*gaps, strict=True))
        offsets = angles[0] - angles[0, count // 2 - 1]
        width = offsets[count // 2]
        if (new := min(int(np.ceil(width * pitch - 0.1)) - 1, _MOST_NEW_PER_GAP)) < 1:
            continue
        starts = angles[:, count // 2 - 1]
        # Sample by sample, the new interleaves and their sources lie on one ray from the centre.
        between = width * np.arange(1, new + 1) / (new + 1)
        points = np.interp(_lengths_ahead(arm, lengths, width / 2 - between), lengths, arm)
        targets = np.exp(1j * (starts[:, None] + between))[..., None] * points
        beside = _lengths_ahead(arm, lengths, width / 2 - offsets).T[..., None] + np.arange(taps) - taps // 2
        places = np.interp(beside, lengths, samples).reshape(len(arm), -1)
        k = np.stack([targets.real, targets.imag], axis=-1).astype(np.float32)
        found.append(
            Family(k, np.repeat(members, taps, axis=1), np.broadcast_to(places, (len(k), *places.shape)), starts)
        )
    return found


def _lengths_ahead(arm: Array, lengths: Array, turns: Array) -> Array:
    """`[turn, sample]`: how far along `arm` its bearing is that much more than at the sample."""
    bearings = np.unwrap(np.angle(arm[np.r_[1, 1 : len(arm)]]))
    sense = np.sign(bearings[-1] - bearings[0])
    return np.asarray(np.interp(sense * (bearings + turns[:, None]), np.maximum.accumulate(sense * bearings), lengths))
