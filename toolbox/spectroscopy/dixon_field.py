"""The field map of a Dixon scan, coarsely, but in the right valley of each pixel's residual.

A pixel of water fits nearly as well as fat in another field, so no pixel can decide alone. Over cells of a few
millimetres, each with the minima of its residual as candidates, graph cuts minimise

    Σ_cells weight · residual(field) + Σ_neighbours weight · (difference in field / (period · distance))²

Hernando et al., MRM 63:79 (2010).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.spectroscopy.dixon import EchoModel, Separation, separated

_CELL_MM = 5.0  # Even beside the lungs the field changes across this by much less than fat's shift.
_MOST_CELLS = 40_000  # A larger volume gets larger cells, to keep the cuts to seconds.
_FAINTEST = 0.08  # of a bright cell's amplitude; fainter cells are air, and take the field of the nearest tissue
_ACROSS_AIR = 0.03  # The field jumps between separate pieces, so their links only choose among equal fits.
_TRIALS_PER_LOBE = 12  # fields tried within 1 / (the train's length); a parabola finds the minima between them
_RATES = 10  # values of R2* that are tried, closest at the slow end, where most tissue is
_CANDIDATES = 12  # water and fat in each of six periods
_SIDE_LOBE = 0.25  # A minimum that leaves this much more of the power than the best is no candidate.
_VALUES_AT_ONCE = 2**21
# Both in shares of a cell's power, and small. They choose among fits that are about equally good.
_FIELD_PRIOR = 6e-3  # at the end of the search: scanners are tuned to water
_DECAY_PRIOR = 2e-2  # at the fastest decay, which could otherwise make any three echoes fit
_JUMPS = (1 / 3, 2 / 3, 1, 1 / 6, 1 / 2)  # in periods: one of them takes any candidate to about any other
_MOST_ROUNDS = 6  # of all jumps; two or three usually end it


@dataclass(frozen=True, eq=False)
class Cells:
    """Blocks of pixels, each with one signal."""

    signals: Array  # [cell of tissue, echo], of unit length
    weights: Array  # [cell of tissue]: the amplitude, up to 1 for bright tissue
    places_mm: Array  # [cell of tissue, (z, y, x)]
    owners: Array  # [z, y, x] over all cells: the number of the nearest one of tissue
    size_px: tuple[int, ...]
    size_mm: Array

    @classmethod
    def of(cls, signals: Array, voxel_mm: Sequence[float]) -> Self:
        """From `signals[echo, z, y, x]`, which must not be all zero."""
        shape, voxel = np.array(signals.shape[1:]), np.array(voxel_mm)
        size = np.clip(np.rint(_CELL_MM / voxel), 1, np.maximum(shape // 8, 1)).astype(int)
        while np.prod(-(-shape // size)) > _MOST_CELLS:
            size[np.argmin(np.where(size < shape, size * voxel, np.inf))] += 1
        counts = -(-shape // size)
        padded = np.pad(signals / np.abs(signals).max(), [(0, 0), *((0, more) for more in counts * size - shape)])
        blocks = padded.reshape(-1, *np.column_stack([counts, size]).ravel()).transpose(1, 3, 5, 0, 2, 4, 6)
        blocks = blocks.reshape(math.prod(counts), len(signals), -1)
        # The principal component, by power iteration. Unlike the mean, it does not cancel where the phase is steep.
        principal = np.eye(len(signals), 1, dtype=np.complex64)
        for _ in range(3):
            principal = blocks @ (principal.conj().swapaxes(-1, -2) @ blocks).conj().swapaxes(-1, -2)
            powers = np.linalg.norm(principal, axis=1, keepdims=True)
            principal /= powers + 1e-30
        # Noise alone gives a block this principal power (Marchenko and Pastur).
        floor = (
            _noise_variance(signals[0] / np.abs(signals).max())
            * (math.sqrt(blocks.shape[1]) + math.sqrt(blocks.shape[2])) ** 2
        )
        amplitudes = np.sqrt(np.maximum(powers.ravel() - min(floor, powers.max() / 2), 0))
        weights = np.minimum(amplitudes / np.median(amplitudes[amplitudes >= amplitudes.max() / 5]), 1)
        tissue = weights > _FAINTEST
        nearest = scipy.ndimage.distance_transform_edt(
            ~tissue.reshape(counts), size * voxel, return_distances=False, return_indices=True
        )
        owners = (np.cumsum(tissue) - 1).reshape(counts)[*nearest]
        places_mm = np.argwhere(tissue.reshape(counts)) * size * voxel
        return cls(principal[tissue, :, 0], weights[tissue], places_mm, owners, tuple(size), size * voxel)

    def links(self) -> tuple[Array, Array, Array]:
        """Pairs of cells, and their weights. Separate pieces are linked across the air, more weakly the further."""
        owners, pairs = self.owners, []
        for axis in range(3):
            along = np.moveaxis(owners, axis, 0)
            pairs.append(np.stack([along[:-1].ravel(), along[1:].ravel()]))
        first, second = np.hstack(pairs)
        first, second = np.divmod(np.unique((first * len(self.weights) + second)[first != second]), len(self.weights))
        distances = np.linalg.norm(self.places_mm[first] - self.places_mm[second], axis=1) / self.size_mm[2]
        touching = np.all(np.abs(self.places_mm[first] - self.places_mm[second]) < 1.5 * self.size_mm, axis=1)
        weights = np.minimum(self.weights[first], self.weights[second]) / distances**2
        return first, second, np.where(touching, weights, _ACROSS_AIR * weights)

    def spread(self, values: Array, shape: Sequence[int]) -> Array:
        """A value for each cell of tissue, interpolated to all pixels."""
        fine = scipy.ndimage.zoom(values[self.owners], self.size_px, order=1, mode="nearest", grid_mode=True)
        return np.asarray(fine[: shape[0], : shape[1], : shape[2]], np.float32)


def _noise_variance(image: Array) -> float:
    """From the median of the mixed differences along y and x, which edges and shading hardly reach."""
    differences = np.diff(np.diff(image, axis=1), axis=2)
    return float(np.median(np.abs(differences) ** 2) / (4 * math.log(2))) if differences.size else 0.0


@dataclass(frozen=True, eq=False)
class CoarseField:
    field_hz: Array  # [cell of tissue]
    rates_hz: Array
    cost: float  # the sum that was minimised, over the sum of weights


def separated_in_smooth_field(
    signals: Array, model: EchoModel, voxel_mm: Sequence[float], reach_hz: float
) -> Separation:
    """The fit to `signals[echo, z, y, x]`, which must not be all zero, from the coarse field as its start."""
    cells = Cells.of(signals, voxel_mm)
    coarse = coarse_field(cells, model, reach_hz)
    shape = signals.shape[1:]
    return separated(signals, model, cells.spread(coarse.field_hz, shape), cells.spread(coarse.rates_hz, shape))


def trial_fields_hz(model: EchoModel, reach_hz: float) -> Array:
    return np.linspace(-reach_hz, reach_hz, 2 * math.ceil(_TRIALS_PER_LOBE * reach_hz * model.since_s[-1]) + 3)


def misfits(signals: Array, model: EchoModel, fields_hz: Array, one_phase: bool = False) -> tuple[Array, Array]:
    """`[cell, field]`: the share of power that the model leaves of `signals[cell, echo]`, and the R2* that does best.

    With `one_phase` all species start in phase, which leaves one unknown less. Bydder et al., MRI 29:216 (2011).
    """
    rates_hz = model.most_rate_hz * np.linspace(0, 1, _RATES) ** 2
    bases = model.decayed(rates_hz)
    grams = bases.conj().swapaxes(1, 2) @ bases
    whitened = np.linalg.solve(np.linalg.cholesky(grams.real if one_phase else grams), bases.conj().swapaxes(1, 2))
    rows = whitened.swapaxes(0, 1)[:, :, None] * model.phasors(-fields_hz).T  # [species, rate, field, echo]
    priors = (_DECAY_PRIOR * (rates_hz[:, None] / model.most_rate_hz) ** 2).astype(np.float32)
    left, best = np.empty((2, len(signals), len(fields_hz)), np.float32)
    step = max(_VALUES_AT_ONCE // rows[..., 0].size, 1)
    for start in range(0, len(signals), step):
        part = slice(start, start + step)
        products = np.tensordot(signals[part], rows, (1, 3))
        explained = np.sum(products.real**2 + products.imag**2, axis=1)
        if one_phase:
            explained = (explained + np.abs(np.sum(products**2, axis=1))) / 2
        explained -= priors
        left[part], best[part] = 1 - explained.max(axis=1), rates_hz[explained.argmax(axis=1)]
    return left + _FIELD_PRIOR * (fields_hz / fields_hz[-1]) ** 2, best


def minima(left: Array, fields_hz: Array) -> tuple[Array, Array, Array]:
    """The column, field and value of the best minima of `left[cell, field]`, the best first. It fills spare places."""
    before, at, after = left[:, :-2], left[:, 1:-1], left[:, 2:]
    is_minimum = (at <= before) & (at < after)
    is_minimum[np.arange(len(at)), at.argmin(axis=1)] = True
    curvatures = np.maximum(before + after - 2 * at, 1e-9)
    offsets = np.clip((before - after) / (2 * curvatures), -1, 1)
    values = np.where(is_minimum, at - curvatures * offsets**2 / 2, np.inf)
    order = np.argsort(values, axis=1)[:, :_CANDIDATES]
    ranked = np.take_along_axis(values, order, 1)
    order = np.where(ranked < ranked[:, :1] + _SIDE_LOBE, order, order[:, :1])
    places_hz = fields_hz[order + 1] + np.take_along_axis(offsets, order, 1) * (fields_hz[1] - fields_hz[0])
    return order + 1, places_hz, np.take_along_axis(values, order, 1)


def coarse_field(cells: Cells, model: EchoModel, reach_hz: float, one_phase: bool = False) -> CoarseField:
    """The smoothest field within ±`reach_hz` that fits."""
    fields_hz, rows = trial_fields_hz(model, reach_hz), np.arange(len(cells.weights))
    left, rates_hz = misfits(cells.signals, model, fields_hz, one_phase)
    columns, candidates_hz, costs = minima(left, fields_hz)
    chosen, cost = _smoothest(candidates_hz / model.period_hz, costs * cells.weights[:, None], *cells.links())
    return CoarseField(candidates_hz[rows, chosen], rates_hz[rows, columns[rows, chosen]], cost / cells.weights.sum())


def _smoothest(candidates: Array, costs: Array, first: Array, second: Array, weights: Array) -> tuple[Array, float]:
    """Each cell's choice, and the total cost. In each move any set of cells may jump, all in one direction."""
    rows = np.arange(len(candidates))

    def total(choice: Array) -> float:
        values = candidates[rows, choice]
        return float(costs[rows, choice].sum() + weights @ (values[first] - values[second]) ** 2)

    chosen = np.abs(candidates).argmin(axis=1)
    jumps, idle = [sign * jump for jump in _JUMPS for sign in (1, -1)], 0
    for jump in jumps * _MOST_ROUNDS:
        values = candidates[rows, chosen]
        ahead = (candidates - values[:, None]) / jump
        offered = np.where(ahead > 0, np.abs(ahead - 1), np.inf).argmin(axis=1)
        offered = np.where(ahead[rows, offered] > 0, offered, chosen)
        steps = candidates[rows, offered] - values
        # The square of a link, written as a cost for each end that jumps, and one more if only one end does.
        pulls = weights * (2 * (values[first] - values[second]) + steps[first] - steps[second])
        own = costs[rows, offered] - costs[rows, chosen]
        own += steps * (np.bincount(first, pulls, len(rows)) - np.bincount(second, pulls, len(rows)))
        moved = np.where(_minimum_cut(own, first, second, weights * steps[first] * steps[second]), offered, chosen)
        chosen, idle = (moved, 0) if total(moved) < total(chosen) - 1e-6 else (chosen, idle + 1)
        if idle == len(jumps):
            break
    return chosen, total(chosen)


def _minimum_cut(own: Array, first: Array, second: Array, apart: Array) -> Array:
    """The booleans x that minimise Σ own · x + Σ apart · (x[first] ≠ x[second]), where `apart` is not negative."""
    nodes, source, sink = np.arange(len(own)), len(own), len(own) + 1
    starts = np.concatenate([first, second, np.where(own > 0, source, nodes)]).astype(np.int32)
    ends = np.concatenate([second, first, np.where(own > 0, nodes, sink)]).astype(np.int32)
    capacities = np.rint(1e4 * np.concatenate([apart, apart, np.abs(own)])).astype(np.int32)  # SciPy takes integers.
    graph = scipy.sparse.csr_matrix((capacities, (starts, ends)), (sink + 1, sink + 1))
    spare = graph - maximum_flow(graph, source, sink).flow
    jumps = np.ones(sink + 1, bool)
    jumps[breadth_first_order(spare > 0, source, return_predecessors=False)] = False
    return jumps[:source]
