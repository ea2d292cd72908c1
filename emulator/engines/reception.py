"""What the coils receive of a phase graph's echoes: the subject's Fourier transform, at each echo's own k.

The echoes of many readouts differ little in how they weigh the subject, so they are written as sums of a few maps. Each
map needs one non-uniform FFT for each coil, whatever the number of readouts.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import finufft
import numpy as np
import scipy.sparse

from mrdnode.core.standard import Array
from mrdnode.emulator.engines.regions import Region
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.setup import Setup

_RANK_TOLERANCE = 3e-4
_FIRST_SKETCH = 128
_FEW_MAPS = 16  # So few are not worth mixing.
_MAP_VALUES, _SITES_AT_ONCE, _POINTS_SEEN = 2**24, 2**13, 4096
_STEADY_CYCLES = 0.005  # Over the subject; k that changes by less along an axis needs no transform there.
_TABLE_STEPS_PER_CYCLE = 32
_THREADED_CELLS = 200_000


class Echoes(NamedTuple):
    """The waves that one readout sees."""

    k_per_mm: Array  # [echo, sample, axis] on the region's axes
    dephased_s: Array  # [echo, sample]: for how long the subject's own B0 has turned it
    amplitudes: Array  # [echo, species, x, y, z, B0, B1], evenly from the first of the region's nodes to the last
    courses: Array  # [echo, sample, species]


class _Contents(NamedTuple):
    cells: Array
    densities: scipy.sparse.csc_array  # [cell, species]
    places: Array  # [cell, (x, y, z, B0, B1)], from 0 at the first node to 1 at the last
    b0_hz: Array  # [cell]
    sensitivities: Array  # [coil, cell]


def low_rank(matrix: Array) -> tuple[Array, Array]:
    """`left @ right` is nearly `matrix`, and the columns of `left` are orthonormal."""
    # A large matrix is first projected on random sums of its columns. Halko et al., SIAM Review 53:217 (2011).
    width = _FIRST_SKETCH
    while 2 * width < min(matrix.shape):
        sketch = np.random.default_rng(0).standard_normal((matrix.shape[1], 2 * width), np.float32).view(np.complex64)
        basis = np.linalg.qr(matrix @ sketch)[0]
        left, right = _by_eigenvectors(basis.conj().T @ matrix)
        if left.shape[1] < 0.75 * width:
            return (basis @ left).astype(np.complex64), right
        width *= 2
    return _by_eigenvectors(matrix)


def _by_eigenvectors(matrix: Array) -> tuple[Array, Array]:
    tall = matrix.shape[0] > matrix.shape[1]
    exact = matrix.astype(complex)
    powers, vectors = np.linalg.eigh(exact.conj().T @ exact if tall else exact @ exact.conj().T)
    kept = powers > max(_RANK_TOLERANCE**2 * powers[-1], 1e-24)
    left = exact @ vectors[:, kept] / np.sqrt(powers[kept]) if tall else vectors[:, kept]
    return left.astype(np.complex64), (left.conj().T @ exact).astype(np.complex64)


class Reception:
    def __init__(self, setup: Setup, region: Region) -> None:
        self._setup, self._region = setup, region
        self._contents = lru_cache(1)(self._contents_of)
        cells = math.prod(region.lattice.shape)
        self._sensitivities = np.zeros((cells, setup.protocol.receiver.coils), np.complex64)
        self._sensed = np.zeros(cells, bool)

    def _contents_of(self, motion: Motion) -> _Contents:
        setup, region, lattice = self._setup, self._region, self._region.lattice
        sites, amounts = setup.subject.sites(lattice, motion), setup.subject.amounts(motion)
        cells, which = np.unique(sites.cells, return_inverse=True)
        filling = scipy.sparse.csr_array((sites.fractions, (which, sites.layers)), (len(cells), len(amounts)))
        densities = (filling @ scipy.sparse.csr_array(amounts)).tocsc().astype(np.float32)
        densities.data[np.abs(densities.data) < 1e-9] = 0  # where one part replaces another
        densities.eliminate_zeros()
        positions_mm = lattice.positions_mm(cells)
        new = ~self._sensed[cells]
        self._sensitivities[cells[new]], self._sensed[cells] = setup.coils.sensitivities(positions_mm[new]), True
        b0_hz = setup.subject.b0_hz(positions_mm, setup.protocol.scanner.field_t)
        offsets = lattice.offsets(cells)
        values = np.column_stack(
            [region.middle_mm + offsets * lattice.spacing_mm, b0_hz, setup.subject.b1(positions_mm)]
        )
        ends = np.array([*(axis[[0, -1]] for axis in region.nodes[:3]), region.b0_range_hz, region.nodes[4][[0, -1]]])
        places = (values - ends[:, 0]) / np.maximum(np.ptp(ends, axis=1), 1e-9)
        if region.layered:
            places[:, 2] = 0.5 + offsets[:, 2] / max(lattice.shape[0] - 1, 1)
        return _Contents(
            cells, densities, np.clip(places, 0, 1).astype(np.float32), b0_hz, self._sensitivities[cells].T.copy()
        )

    def receive(self, readouts: Sequence[Echoes], motion: Motion, advance: Callable[[float], None]) -> list[Array]:
        """For each readout `[coil, sample]`, as integrals in mm³. `advance` hears of each share of the work."""
        contents = self._contents(motion)
        lengths = [each.k_per_mm.shape[1] for each in readouts]
        starts = np.cumsum([0, *lengths])
        # A point is one sample of one echo.
        samples = np.concatenate(
            [
                np.tile(np.arange(start, stop), len(each.k_per_mm))
                for each, start, stop in zip(readouts, starts, starts[1:], strict=False)
            ]
        )
        data = np.zeros((len(contents.sensitivities), starts[-1]), np.complex64)
        if len(samples) and contents.densities.nnz:
            expansion = _Expansion(readouts, contents)
            k_per_mm = np.concatenate([each.k_per_mm.reshape(-1, 3) for each in readouts])
            transform = _Transform(self._region, contents.cells, k_per_mm)
            at_points = np.zeros((len(data), len(samples)), np.complex64)
            at_once = max(_MAP_VALUES // (len(contents.cells) + len(samples)), 4)
            for first in range(0, expansion.count, at_once):
                part = slice(first, first + at_once)
                for values, weights in zip(expansion.maps(part), expansion.weights(part), strict=True):
                    for coil, sensitivity in enumerate(contents.sensitivities):
                        at_points[coil] += weights * transform(values * sensitivity)
                    advance(1 / expansion.count)
            summing = scipy.sparse.csr_array(
                (transform.factors, (samples, np.arange(len(samples)))), (starts[-1], len(samples))
            )
            data = (summing @ at_points.T).T
        return np.split(data, starts[1:-1], axis=1)


class _Expansion:
    """The weight of each cell at each point, as the sum of `count` products `maps[cell] × weights[point]`.

    Each species has a few *columns*: a pattern over the nodes, times a term of the phase that B0 gives. Mixtures of all
    species' columns are the maps.
    """

    def __init__(self, readouts: Sequence[Echoes], contents: _Contents) -> None:
        self._contents = contents
        amplitudes = np.concatenate([each.amplitudes for each in readouts])
        self._nodes = amplitudes.shape[2:]
        lengths = np.concatenate([np.full(len(each.k_per_mm), each.k_per_mm.shape[1]) for each in readouts])
        self._echo_of_point = np.repeat(np.arange(len(amplitudes)), lengths)
        self._courses = np.concatenate([each.courses.reshape(-1, amplitudes.shape[1]) for each in readouts])
        dephased_s = np.concatenate([each.dephased_s.ravel() for each in readouts])
        self._in_time, self._in_field = _b0_terms(dephased_s, contents.b0_hz)

        abundances = np.sqrt(contents.densities.power(2).sum(axis=0))
        self._of_echoes, self._patterns = {}, {}
        for species in np.flatnonzero(abundances).tolist():
            left, right = low_rank(amplitudes[:, species].reshape(len(amplitudes), -1))
            # The size of a column goes into its weights, so that the mixtures keep what gives most signal.
            sizes = np.linalg.norm(right, axis=1) * np.float32(abundances[species])
            self._of_echoes[species], self._patterns[species] = left * sizes, (right / sizes[:, None]).T.copy()
        points = len(self._courses)
        seen = np.union1d(
            np.cumsum(lengths) - 1 - lengths // 2, np.random.default_rng(0).integers(points, size=_POINTS_SEEN)
        )
        columns = [self._columns(species, seen) for species in self._patterns]
        widths = [each.shape[1] for each in columns]
        mixtures = np.eye(sum(widths), dtype=np.complex64)
        if sum(widths) > _FEW_MAPS:
            mixtures = low_rank(np.hstack(columns).conj().T)[0]
        self.count = mixtures.shape[1]
        self._mixtures = dict(zip(self._patterns, np.split(mixtures, np.cumsum(widths)[:-1]), strict=True))

    def _columns(self, species: int, points: Array) -> Array:
        weights = self._of_echoes[species][self._echo_of_point[points]] * self._courses[points, species, None]
        return _row_products(weights, self._in_time(points))

    def weights(self, part: slice) -> Array:
        """`[map, point]`"""
        count = len(self._courses)
        weights = np.zeros((count, len(range(self.count)[part])), np.complex64)
        for start in range(0, count, _SITES_AT_ONCE):
            points = np.arange(start, min(start + _SITES_AT_ONCE, count))
            for species, mixtures in self._mixtures.items():
                weights[start : start + _SITES_AT_ONCE] += self._columns(species, points) @ mixtures[:, part]
        return weights.T.copy()

    def maps(self, part: slice) -> Array:
        """`[map, cell]`"""
        densities = self._contents.densities
        maps = np.zeros((densities.shape[0], len(range(self.count)[part])), np.complex64)
        for species, mixtures in self._mixtures.items():
            first, last = densities.indptr[species : species + 2]
            for start in range(first, last, _SITES_AT_ONCE):
                sites = slice(start, min(start + _SITES_AT_ONCE, last))
                cells = densities.indices[sites]
                patterns = _between_nodes(self._patterns[species], self._nodes, self._contents.places[cells])
                columns = _row_products(patterns * densities.data[sites, None], self._in_field(cells))
                maps[cells] += columns @ mixtures[:, part].conj()
        return maps.T.copy()


def _row_products(first: Array, second: Array) -> Array:
    return np.asarray((first[:, :, None] * second[:, None]).reshape(len(first), first.shape[1] * second.shape[1]))


def _between_nodes(values: Array, shape: tuple[int, ...], places: Array) -> Array:
    """Interpolate `values[node, column]` linearly, at `places[place, axis]` from 0 to 1."""
    neighbours = []
    for axis, count in enumerate(shape):
        if count > 1:
            at, stride = places[:, axis] * np.float32(count - 1), math.prod(shape[axis + 1 :])
            below = np.minimum(np.floor(at), count - 2)
            index = below.astype(int) * stride
            neighbours.append([(index, 1 - (at - below)), (index + stride, at - below)])
    result = np.zeros((len(places), values.shape[1]), np.complex64)
    for corner in product(*neighbours):
        shares = math.prod((share for _, share in corner), start=np.ones(len(places), np.float32))
        result += values[sum(index for index, _ in corner)] * shares[:, None]
    return result


def _b0_terms(times_s: Array, offsets_hz: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """exp(-2πi f t) as a sum of products. Each function gives `[index, term]`, for indices into its array."""
    if not offsets_hz.any():
        return (lambda indices: np.ones((len(indices), 1), np.complex64),) * 2
    centre_hz, centre_s = (offsets_hz.max() + offsets_hz.min()) / 2, (times_s.max() + times_s.min()) / 2
    steps = 8 * math.ceil(np.ptp(times_s) * np.ptp(offsets_hz) * _TABLE_STEPS_PER_CYCLE / 16 + 4) + 1
    table_s = np.linspace(times_s.min(), times_s.max(), steps) - centre_s
    table_hz = np.linspace(offsets_hz.min(), offsets_hz.max(), steps) - centre_hz
    in_time = low_rank(np.exp(-2j * np.pi * np.outer(table_s, table_hz[::4])))[0]
    in_field = np.linalg.lstsq(in_time[::4], np.exp(-2j * np.pi * np.outer(table_s[::4], table_hz)))[0].T
    sizes = np.linalg.norm(in_field, axis=0)

    def lookup(table: Array, values: Array, cycles: Array) -> Callable[[Array], Array]:
        places = ((values - values.min()) / (np.ptp(values) or 1)).astype(np.float32)[:, None]
        table, turns = table.astype(np.complex64), np.exp(-2j * np.pi * cycles).astype(np.complex64)[:, None]
        return lambda indices: _between_nodes(table, (steps,), places[indices]) * turns[indices]

    return (
        lookup(in_time * sizes, times_s, centre_hz * times_s),
        lookup(in_field / sizes, offsets_hz, (offsets_hz - centre_hz) * centre_s),
    )


class _Transform:
    """From values in `cells` to their Fourier sum at each k. The result lacks `factors[point]`."""

    def __init__(self, region: Region, cells: Array, k_per_mm: Array) -> None:
        lattice = region.lattice
        cycles, offsets, sizes = k_per_mm * lattice.spacing_mm, lattice.offsets(cells), np.array(lattice.shape[::-1])
        swept = np.ptp(cycles, axis=0) * sizes > _STEADY_CYCLES
        self._shape = tuple(sizes[swept].tolist())
        indices = (offsets + lattice.middle)[:, swept]
        targets = np.ravel_multi_index(tuple(indices.T), self._shape) if swept.any() else np.zeros(len(cells), int)
        twists = np.exp(-2j * np.pi * offsets[:, ~swept] @ cycles[:, ~swept].mean(axis=0)).astype(np.complex64)
        self._gridding = scipy.sparse.csc_array(
            (twists, targets, np.arange(len(cells) + 1)), (math.prod(self._shape), len(cells))
        )
        if swept.any():
            large = math.prod(self._shape) + len(cycles) > _THREADED_CELLS
            self._plan = finufft.Plan(
                2,
                self._shape,
                eps=5e-4,
                isign=-1,
                dtype="complex64",
                upsampfac=2.0 if len(cycles) > math.prod(self._shape) / 2 else 1.25,
                nthreads=0 if large else 1,
            )
            self._plan.setpts(
                *(np.ascontiguousarray(2 * np.pi * np.clip(axis, -0.5, 0.5), np.float32) for axis in cycles.T[swept])
            )
        # A cell holds the subject's mean over its volume, which is a blur to undo.
        blur = np.prod(np.sinc(np.clip(cycles[:, ~region.follows_nodes], -0.5, 0.5)), axis=1)
        resolved = np.abs(cycles).max(axis=1) <= 0.5
        shift = np.exp(-2j * np.pi * k_per_mm @ region.middle_mm)
        self.factors = (shift * resolved * np.prod(lattice.spacing_mm) / blur).astype(np.complex64)

    def __call__(self, values: Array) -> Array:
        grid = self._gridding @ values
        return np.asarray(self._plan.execute(grid.reshape(self._shape)) if self._shape else grid)
