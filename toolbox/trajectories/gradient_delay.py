"""Gradient delays, from the points near the centre of k-space at which spokes cross.

Where two spokes cross they measured the same thing. That needs no opposed spokes and holds for any object. A spoke
along `d` is moved by `-delays @ d` samples, and the delays are those at which the crossings agree best. The model and
the use of crossings are RING's: Rosenzweig et al., MRM 81:1898 (2019).
"""

import numpy as np
import scipy.optimize

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.trajectories.spokes import Spokes, as_spokes

_REACH, _LEAST_REACH = 12, 6  # Samples on either side of the centre, for a sinc that reads between them.
_MOST_DELAY = 3.0  # In samples. Spokes that miss the centre by more are not recognised as spokes.
_LEAST_DELAY = 0.02  # In samples. Less is within the error of the interpolation.
_MOST_SPOKES = 96  # More cost time, and hardly move the estimate.
_LEAST_PAIRS = 6  # Twice the unknowns.
_NEGLIGIBLE = 1e-5  # Of the power at the crossings: perfect data disagree by this much through interpolation alone.
_AMPLE_BALANCE, _LEAST_BALANCE = 0.9, 0.7  # Those of spokes that span about 165° and 135° of the 180°.
_WIDE_ANGLE_COSINE = 0.65  # About 50°. Spokes at a narrower angle cross too far out.


def estimate_delays(trajectory: Array, data: Array) -> Array | None:
    """A symmetric matrix: by how many samples the echo of direction `d` lies late, as `delays @ d`.

    It is zero unless it clearly explains the data better, and `None` if the views cannot tell. It is isotropic in 3D,
    and where the spokes fill only a sector.
    """
    chosen = _representative(trajectory[:, -1] - trajectory[:, 0])
    trajectory, data = trajectory[chosen], data[chosen]
    spokes = as_spokes(trajectory)
    if spokes is None or not spokes.evenly_sampled:
        return None
    # Eddy currents and the approach to the steady state give each spoke its own gain, which an array can allow for.
    for free_gain in (True, False) if data.shape[1] > 2 else (False,):
        crossings = _Crossings(spokes, trajectory, data, free_gain)
        if not crossings.usable:
            return None
        if (delays := _fitted(crossings, np.eye(trajectory.shape[2]))).any():
            break
    return delays


def _representative(chords: Array) -> Array:
    """The numbers of a few spokes, from as short a time as holds all directions. In linear order that is the frame."""
    count = min(_MOST_SPOKES, len(chords))
    while count < len(chords) and _balance(chords[:count]) < _AMPLE_BALANCE:
        count = min(2 * count, len(chords))
    # At random, since a stride may keep step with an interleaved order.
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_SPOKES])


def _balance(vectors: Array) -> float:
    """The weakest axis's share of `vectors[n, axis]` over the mean: 1 if they point all around, 0 if all one way."""
    moments = np.linalg.eigvalsh(vectors.T @ vectors)
    return float(moments[0] / (moments.mean() or 1))


def _fitted(crossings: "_Crossings", one: Array) -> Array:
    trials = np.arange(-_MOST_DELAY, _MOST_DELAY + 0.1, 0.25)
    start = min(trials, key=lambda delay: (crossings.cost(delay * one) + _NEGLIGIBLE) * (1 + abs(delay)))
    delays = crossings.refined(start * one, one[None])
    # Within a sector, a small disagreement of another kind passes for a large difference between the axes.
    if len(one) == 2 and crossings.balance >= _LEAST_BALANCE:
        anisotropic = crossings.refined(delays, np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]]))
        delays = anisotropic if crossings.cost(anisotropic) < 0.5 * crossings.cost(delays) else delays
    clear = crossings.cost(delays) + _NEGLIGIBLE < 0.35 * crossings.cost(0 * one)
    return delays if clear and _LEAST_DELAY < np.abs(delays).max() <= _MOST_DELAY + 1 else 0 * one


def delayed(trajectory: Array, delays: Array) -> Array:
    """Where the samples really lie."""
    steps = (trajectory[:, -1] - trajectory[:, 0]) / (trajectory.shape[1] - 1)
    shifts = np.zeros_like(steps)
    shifts[:, : len(delays)] = steps[:, : len(delays)] @ delays
    return np.asarray(trajectory - shifts[:, None])


class _Crossings:
    """Pairs of spokes at a wide angle and near in time, so that the object has changed little between them."""

    def __init__(self, spokes: Spokes, trajectory: Array, data: Array, free_gain: bool) -> None:
        self._free_gain = free_gain
        views, directions = np.arange(len(data)), spokes.directions
        centres = np.abs(spokes.radii).argmin(axis=1)
        reach = min(_REACH, int(centres.min()), data.shape[2] - 1 - int(centres.max()))
        wide = np.abs(directions @ directions.T) < _WIDE_ANGLE_COSINE
        apart = np.where(wide, np.abs(views[:, None] - views), np.inf)
        nearest = np.argsort(apart, axis=1, kind="stable")[:, :2]
        pairs = np.column_stack([np.repeat(views, nearest.shape[1]), nearest.ravel()])
        self._pairs = np.unique(np.sort(pairs[np.isfinite(apart[tuple(pairs.T)])], axis=1), axis=0)
        self._offsets = np.arange(-reach, reach + 1)
        samples = np.take_along_axis(data, (centres[:, None] + self._offsets)[:, None], axis=2)
        self.usable = reach >= _LEAST_REACH and len(self._pairs) >= _LEAST_PAIRS and bool(samples.any())
        if self.usable:
            self._samples = (samples / np.abs(samples).max()).astype(complex)[self._pairs]
            self._directions = directions[self._pairs]
            self.balance = _balance(directions[np.unique(self._pairs)])
            self._origins = (trajectory[views, centres] / spokes.steps[:, None])[self._pairs]
            self._to_crossing = np.linalg.pinv((self._directions * [[1], [-1]]).swapaxes(1, 2))

    def _misfit(self, delays: Array) -> Array:
        origins = self._origins - self._directions @ delays
        along = np.einsum("psa,pa->ps", self._to_crossing, origins[:, 1] - origins[:, 0])
        distances = along[..., None] - self._offsets
        taper = np.cos(np.pi / 2 * np.clip(distances / (len(self._offsets) / 2), -1, 1)) ** 2
        values = np.einsum("psct,pst->psc", self._samples, np.sinc(distances) * taper)
        if self._free_gain:
            values /= np.linalg.norm(values, axis=2, keepdims=True) + 1e-12
            values[:, 1] *= np.exp(1j * np.angle(np.sum(values[:, 0] * values[:, 1].conj(), axis=1, keepdims=True)))
        return np.asarray((values[:, 0] - values[:, 1]).ravel() / (np.linalg.norm(values) + 1e-12)).view(float)

    def cost(self, delays: Array) -> float:
        return float(np.sum(self._misfit(delays) ** 2))

    def refined(self, delays: Array, basis: Array) -> Array:
        """The nearby least-squares fit, by adding multiples of the matrices in `basis`."""

        def moved(steps: Array) -> Array:
            return np.asarray(delays + np.tensordot(steps, basis, 1))

        start = np.zeros(len(basis))
        fit = scipy.optimize.least_squares(
            lambda steps: self._misfit(moved(steps)), start, x_scale=0.5, ftol=1e-4, xtol=1e-3, max_nfev=6
        )
        return moved(fit.x)
