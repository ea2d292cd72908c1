"""Radial PARS: new readouts from the neighbouring samples of all coils.

A target sample is `sources @ weights` (US 7,397,242, equation 2). With `E[pixel, sample × coil] = map · exp(-2πi k·r)`,
for sensitivity maps that are weighted by the object, `weights = (Eₛᴴ Eₛ + ridge)⁻¹ Eₛᴴ Eₜ` for sources s and targets t
(equations 5 and 15). They are solved at reference points, one factorisation for all the new readouts and coils there,
and interpolated linearly along the readout and from gap to gap (equation 16). k is in cycles per pixel.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import finufft
import numpy as np
from scipy.linalg.lapack import cgesv

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.pars.geometry import Family
from mrdnode.toolbox.threads import for_each
from mrdnode.toolbox.trajectories.density import density_weights
from mrdnode.toolbox.trajectories.views import Views

Correlation = Callable[[Array, Array], Array]
"""From k-space points `[reference, a, axis]` and `[reference, b, axis]` to `[reference, a × coil, b × coil]`:
the sum over the image of `conj(map · wave)` at the first times `map · wave` at the second."""

# Less would trust the maps and the interpolated weights beyond their accuracy; more would blur where noise dominates.
_LEAST_RIDGE, _MOST_RIDGE = 3e-4, 0.3
_VALUES_AT_ONCE = 2**22  # Bounds the memory of the systems that are solved together.
_SINC_TAPS = 8  # Samples that give a spiral's source where it lies between two of them.
_PRECISION = 1e-5  # Of the correlations; well under the least ridge.
_FADE_CYCLES = 2.0  # Per field of view. A sudden change from acquired to all readouts would ring.
_MOST_TURN = 0.33  # In radians between reference points, over which the weights are still nearly linear.
_TURN_PER_CYCLE = 0.25  # A gap that widens by a Nyquist step changes the weights like a turn by this.


def _positions(maps: Array, shape: Sequence[int], dimensions: int) -> list[Array]:
    """Of the cells of `maps` along x, y and z, in pixels of `shape`."""
    return [centred_range(cells) * size / cells for cells, size in zip(maps.shape[:0:-1], shape[::-1], strict=True)][
        :dimensions
    ]


def image_correlation(maps: Array, shape: Sequence[int], dimensions: int) -> Correlation:
    """From the encoding matrix itself (equations 4 and 5). `maps[coil, z, y, x]` spans `shape` at any resolution."""
    cells = np.argwhere(maps.any(axis=0))
    places = np.stack([axis[cells[:, 2 - number]] for number, axis in enumerate(_positions(maps, shape, dimensions))])
    columns = maps[:, *cells.T]

    def encoding(k: Array) -> Array:
        return np.asarray(
            (np.exp(-2j * np.pi * (k @ places)).astype(np.complex64)[:, None] * columns).reshape(-1, len(cells))
        )

    return lambda first, second: np.stack(
        [encoding(a).conj() @ encoding(b).T for a, b in zip(first, second, strict=True)]
    )


def kspace_correlation(maps: Array, shape: Sequence[int], dimensions: int) -> Correlation:
    """By resampling the transforms of the products of the maps (equations 6 and 7)."""
    coils = len(maps)
    summed = "azyx,bzyx->abyx" if dimensions == 2 else "azyx,bzyx->abzyx"
    products = np.einsum(summed, maps.conj(), maps).reshape(coils**2, *maps.shape[-dimensions:])
    products = np.ascontiguousarray(products, np.complex64)
    stretch = (np.array(shape) / maps.shape[1:])[::-1][:dimensions]

    def correlation(first: Array, second: Array) -> Array:
        shifts = ((second[:, None] - first[:, :, None]) * stretch).reshape(-1, dimensions)
        # Our own kernel's error is as large as the ridge, and would make some of the systems singular.
        plan = finufft.Plan(2, products.shape[1:], coils**2, _PRECISION, -1, "complex64", nthreads=1, upsampfac=2.0)
        plan.setpts(*np.ascontiguousarray(2 * np.pi * shifts.T[::-1], np.float32))
        values = plan.execute(products).reshape(coils, coils, len(first), first.shape[1], -1)
        return np.asarray(values.transpose(2, 3, 0, 4, 1).reshape(len(first), first.shape[1] * coils, -1))

    return correlation


class _Weights(NamedTuple):
    family: Family
    samples: Array  # [reference], ascending
    values: Array  # [gap, reference, source × coil, target × coil]


class Pars:
    """The weights for one trajectory. `ridges` gives Tikhonov's factor, over the mean diagonal, at a radius."""

    def __init__(
        self,
        trajectory: Array,
        families: Sequence[Family],
        correlation: Correlation,
        coils: int,
        ridges: Callable[[Array], Array],
        inner_radius: float,
        spacing: tuple[int, int],
        size: int,
    ) -> None:
        """References are `spacing` apart, in samples along a readout and in gaps. None is needed in `inner_radius`."""
        self._trajectory, self._correlation, self._coils, self._ridges = trajectory, correlation, coils, ridges
        self.inner_radius, self._size = inner_radius, size
        self._weights = [self._of_family(family, *spacing) for family in families]
        new = [family.targets.reshape(-1, *trajectory.shape[1:]) for family in families]
        self.trajectory = np.concatenate([trajectory, *new])
        self.parents = np.concatenate(
            [np.arange(len(trajectory)), *(np.repeat(f.parents[:, 0], f.targets.shape[1]) for f in families)]
        )

    def _of_family(self, family: Family, radial: int, angular: int) -> _Weights:
        """Solve at the reference samples of the reference gaps, and interpolate to the other gaps."""
        outside = np.linalg.norm(family.targets[0, 0], axis=1) > self.inner_radius
        edges = np.flatnonzero(np.diff(outside, prepend=False, append=False)).reshape(-1, 2)
        bearings = np.unwrap(np.arctan2(*family.targets[0, 0, :, 1::-1].T))
        widths = np.ptp(_interpolated(self._trajectory, family.parents[:1], family.places[:1])[0], axis=1)
        bearings = (
            np.abs(bearings - bearings[0]) * (family.places.dtype.kind == "f")
            + np.cumsum(np.abs(np.gradient(np.linalg.norm(widths, axis=1)))) * self._size * _TURN_PER_CYCLE
        )
        samples = np.array(
            [start + at for start, stop in edges for at in _references(bearings[start:stop], radial)], int
        )
        count = len(family.targets)
        gaps = np.arange(count) if family.angles is None else np.array(_references(family.angles, angular))
        sources = _interpolated(self._trajectory, family.parents[gaps], family.places[gaps][:, samples])
        targets = family.targets[gaps][:, :, samples].swapaxes(1, 2)
        values = self._solved(*(k.reshape(-1, *k.shape[2:]) for k in (sources, targets)))
        values = values.reshape(len(gaps), len(samples), *values.shape[1:])
        if family.angles is not None and len(gaps) < count:
            at = np.interp(family.angles, family.angles[gaps], np.arange(len(gaps)))
            lower = np.minimum(at.astype(int), len(gaps) - 2)
            upper = (at - lower).astype(np.float32)
            solved, values = values, values[lower]
            for gap in np.flatnonzero(upper):
                values[gap] += upper[gap] * (solved[lower[gap] + 1] - values[gap])
        return _Weights(family, samples, values)

    def _solved(self, sources: Array, targets: Array) -> Array:
        unknowns, points = sources.shape[1] * self._coils, np.concatenate([sources, targets], axis=1)
        values = np.empty((len(sources), unknowns, targets.shape[1] * self._coils), np.complex64)
        step = max(_VALUES_AT_ONCE // 4 // (unknowns * points.shape[1] * self._coils), 1)

        def solve(start: int) -> None:
            part = slice(start, start + step)
            both = self._correlation(sources[part], points[part])
            gram, diagonal = both[..., :unknowns], np.arange(unknowns)
            ridges = self._ridges(np.linalg.norm(targets[part, 0], axis=1))
            gram[:, diagonal, diagonal] += (ridges * gram[:, diagonal, diagonal].real.mean(axis=1))[:, None]
            # LAPACK's own routine, since NumPy's would work in double precision and take three times as long.
            values[part] = [cgesv(*system)[2] for system in zip(gram, both[..., unknowns:], strict=True)]

        for_each(solve, range(0, len(sources), step))
        return values

    def __call__(self, data: Array) -> Array:
        """The data on `trajectory`: the acquired readouts, then the new ones, which are zero in the inner radius."""
        by_sample = np.pad(data.swapaxes(1, 2), ((0, 0), (1, 1), (0, 0)))
        return np.concatenate([data, *(self._synthesised(weights, by_sample) for weights in self._weights)])

    def _synthesised(self, weights: _Weights, by_sample: Array) -> Array:
        family, references, values = weights
        gaps, new, samples = family.targets.shape[:3]
        made = np.zeros((gaps, samples, new * self._coils), np.complex64)
        outside = np.linalg.norm(family.targets[0, 0], axis=1) > self.inner_radius

        def between(reference: int) -> None:
            """Weighting the two results is the same as weighting the two sets of weights, and far less work."""
            start = references[reference]
            joined = reference + 1 < len(references) and outside[start + 1]
            stop = references[reference + 1] if joined else start + 1
            sources = _gathered(by_sample, family.parents, family.places[:, start:stop])
            made[:, start:stop] = sources @ values[:, reference]
            if stop > start + 1:
                upper = (np.arange(stop - start, dtype=np.float32) / (stop - start))[:, None]
                made[:, start:stop] += upper * (sources @ values[:, reference + 1] - made[:, start:stop])

        for_each(between, range(len(references)))
        return made.swapaxes(1, 2).reshape(gaps * new, self._coils, samples)

    def density(self, shape: Sequence[int]) -> Array:
        """Weights for gridding: those of the acquired readouts alone at the centre, and of all further out."""
        acquired = len(self._trajectory)
        beyond = (np.linalg.norm(self.trajectory, axis=2) - self.inner_radius) * self._size / _FADE_CYCLES
        fade = np.clip(beyond, 0, 1)
        weights = fade * density_weights(self.trajectory, shape, signed=True)
        weights[:acquired] += (1 - fade[:acquired]) * density_weights(self._trajectory, shape, signed=True)
        return np.asarray(weights, np.float32)


def noise_ridges(views: Views, noise_variance: float) -> Callable[[Array], Array]:
    """The noise over the signal that the samples at each radius have, as in a Wiener filter."""
    rings = (np.linalg.norm(views.trajectory, axis=2) * 64).astype(int).ravel()
    counts = np.bincount(rings)
    power = (
        np.bincount(rings, np.mean(np.abs(views.data).astype(float) ** 2, axis=1).ravel())[counts > 0]
        / counts[counts > 0]
    )
    ridges = np.clip(noise_variance / np.maximum(power - noise_variance, 1e-300), _LEAST_RIDGE, _MOST_RIDGE)
    return lambda radii: np.interp(radii * 64, np.flatnonzero(counts) + 0.5, ridges)


def _references(angles: Array, spacing: int) -> list[int]:
    """Both ends, and points up to `spacing` apart between them. Weights turn with the angle, which limits a step."""
    chosen = [0]
    while (last := chosen[-1]) < len(angles) - 1:
        chosen.append(last + max(int(np.sum(np.abs(angles[last + 1 :][:spacing] - angles[last]) <= _MOST_TURN)), 1))
    return chosen


def _interpolated(trajectory: Array, parents: Array, places: Array) -> Array:
    """`[gap, sample, source, axis]`; the readouts are continued straight past their ends."""
    lower = np.clip(np.floor(places).astype(int), 0, trajectory.shape[1] - 2)
    first, second = (trajectory[parents[:, None], lower + step] for step in (0, 1))
    return np.asarray(first + (second - first) * (places - lower)[..., None])


def _gathered(by_sample: Array, parents: Array, places: Array) -> Array:
    """`[gap, sample, source × coil]`, from `by_sample[readout, sample, coil]` with a zero at each end."""

    def at(samples: Array) -> Array:
        return np.asarray(by_sample[parents[:, None], np.clip(samples + 1, 0, by_sample.shape[1] - 1)])

    if places.dtype.kind == "i":
        return at(places).reshape(*places.shape[:2], -1)
    lower = np.floor(places).astype(int)
    taps = np.arange(1 - _SINC_TAPS // 2, 1 + _SINC_TAPS // 2)
    distances = (places - lower)[..., None] - taps
    shares = (np.sinc(distances) * np.sinc(distances / (_SINC_TAPS / 2))).astype(np.float32)
    values = sum(at(lower + tap) * shares[..., number, None] for number, tap in enumerate(taps))
    return np.reshape(values, (*places.shape[:2], -1))
