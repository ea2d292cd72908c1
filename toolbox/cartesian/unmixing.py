"""GRAPPA in the image domain. k-space is `[coil, z, y, x]`, and masks of lines `[z, y]`.

A GRAPPA kernel is a convolution, and so a product in the image. Folded with the sensitivity maps, it leaves one weight
for each coil and pixel: `image = Σ U · aliased coil image`, and the g-factor is `‖U‖ / R`. Breuer et al., MRM 62:739
(2009). A frame then costs one transform and one multiply-add for each coil.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from mrdnode.toolbox.arrays import Array, centred_range, gram_matrix
from mrdnode.toolbox.cartesian.lattice import Lattice, TooFewLines
from mrdnode.toolbox.threads import in_parallel, shares
from mrdnode.toolbox.threads import kernel as compiled

_VALUES_AT_ONCE = 2**20  # of the matrix of sources: large enough for BLAS, small enough for the cache
_CACHED_VALUES = 2**16
_FEWEST_PLACES = 32  # at once, so that adding up the products costs little beside making them


class Kernel(NamedTuple):
    offsets: Array  # [line, (z, y)], of each source from its target
    weights: Array  # [line, tap along x, source coil, target coil]


def principal_channels(reference: Array) -> tuple[Array, Array]:
    """PCA of `reference[coil, sample]` about each coil's mean: rows `[virtual coil, coil]`, and their energies."""
    centred = reference - reference.mean(axis=1, keepdims=True)
    centred /= np.abs(centred).max() or 1
    energies, modes = np.linalg.eigh((centred @ centred.conj().T).astype(complex))
    return modes[:, ::-1].conj().T.astype(np.complex64), energies[::-1]


def fit_kernel(
    reference: Array, lines: Array, targets: int, lattice: Lattice, size: Sequence[int], ridge: float, most: float
) -> Kernel:
    """Least squares at every place where the kernel fits into the `lines` of `reference`.

    All coils are sources, and the first `targets` of them are targets. `size` counts the sources along (z, y, x).
    `ridge` is Tikhonov's factor over the mean diagonal. A volume uses at most `most` equations for each unknown.
    """
    steps_z = _steps(size[0]) if len(lines) > 1 else [0]
    sources = np.array(
        [(z * lattice.along_z, y * lattice.along_y + z * lattice.shift) for z in steps_z for y in _steps(size[1])]
    )
    filled = np.array(list(np.ndindex(lattice.along_z, lattice.along_y)))
    taps, places = centred_range(size[2] | 1), _where_all_present(lines, np.vstack([sources, filled]))
    columns = range(len(taps) // 2, reference.shape[3] - len(taps) // 2)
    if not len(places) or not columns:
        raise TooFewLines
    unknowns = len(sources) * len(taps) * len(reference)
    if len(lines) > 1 and most > 1:
        columns = _around_the_echo(reference, columns, max(math.ceil(most * unknowns) // len(places), 1))
    around = reference[..., columns.start + taps[0] : columns.stop + taps[-1]]
    samples = np.ascontiguousarray(around.swapaxes(0, 3)) / (np.abs(reference).max() or 1)
    gram, right_side = _normal_equations(
        samples, places[:, None] + sources, places[:, None] + filled, len(taps), targets
    )
    gram[np.diag_indices(unknowns)] += ridge * np.trace(gram).real / unknowns + 1e-30
    solution = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram, check_finite=False), right_side, check_finite=False)
    weights = solution.astype(np.complex64).reshape(len(taps), len(sources), len(reference), len(filled), targets)
    offsets = (sources - filled[:, None]).reshape(-1, 2)
    return Kernel(offsets, weights.transpose(3, 1, 0, 2, 4).reshape(len(offsets), len(taps), len(reference), targets))


def _steps(count: int) -> list[int]:
    """Sources lie around the gap that follows step 0."""
    return list(range(count // 2 - count + 1, count // 2 + 1))


def _where_all_present(lines: Array, offsets: Array) -> Array:
    reach = int(np.abs(offsets).max())
    places = np.argwhere(lines)
    return np.asarray(places[np.pad(lines, reach)[*(places[:, None] + offsets + reach).T].all(axis=0)])


def _around_the_echo(reference: Array, columns: range, count: int) -> range:
    if count >= len(columns):
        return columns
    start = max(int(np.abs(reference[0].sum(axis=(0, 1))).argmax()) - count // 2, columns.start)
    return range(start, min(start + count, columns.stop))


def _normal_equations(samples: Array, sources: Array, wanted: Array, taps: int, targets: int) -> tuple[Array, Array]:
    """`AᴴA` (its upper triangle) and `AᴴB`, with the unknowns in the order tap, source, coil.

    `samples` is `[x, z, y, coil]`. `sources` and `wanted` are the lines `[place, line, (z, y)]` of each equation.
    """
    columns = len(samples) - taps + 1
    step = max(_VALUES_AT_ONCE // (len(samples) * sources.shape[1] * samples.shape[3]), _FEWEST_PLACES)

    def of_share(share: slice) -> tuple[Array, Array]:
        size = sources.shape[1] * samples.shape[3]
        gram = np.zeros((taps, size, taps, size), np.complex64)
        right_side = np.zeros((taps, size, wanted.shape[1] * targets), np.complex64)
        for start in range(share.start, share.stop, step):
            some = slice(start, min(start + step, share.stop))
            known = _lines_at(samples, sources[some])
            unknown = _lines_at(samples[taps // 2 :][:columns, ..., :targets], wanted[some])
            conjugate = known.conj()
            _add_lagged_products(conjugate, known, gram)
            for tap in range(taps):
                right_side[tap] += _product(conjugate[tap : tap + columns], unknown)
        return gram.reshape(taps * size, -1), right_side.reshape(taps * size, -1)

    halves = zip(*in_parallel(of_share, shares(len(sources), 2)), strict=True)
    gram, right_side = (np.sum(each, axis=0, dtype=complex) for each in halves)
    return gram, right_side


def _lines_at(samples: Array, lines: Array) -> Array:
    """`[x, place, line × coil]`"""
    return np.ascontiguousarray(samples[:, lines[..., 0], lines[..., 1]]).reshape(len(samples), len(lines), -1)


def _product(left: Array, right: Array) -> Array:
    """Of two arrays `[x, place, value]`, summed over x and the places."""
    return np.asarray(left.reshape(-1, left.shape[2]).T @ right.reshape(-1, right.shape[2]))


def _add_lagged_products(conjugate: Array, known: Array, gram: Array) -> None:
    """Pairs of taps the same distance apart share all but their end columns, which saves most of the work."""
    taps = len(gram)
    columns = len(known) - taps + 1
    for lag in range(taps):
        block = _product(conjugate[:columns], known[lag : lag + columns]) if lag else gram_matrix(known[:columns])
        gram[0, :, lag] += block
        for tap in range(1, taps - lag):
            leaving, entering = tap - 1, tap - 1 + columns
            block += conjugate[entering].T @ known[entering + lag] - conjugate[leaving].T @ known[leaving + lag]
            gram[tap, :, tap + lag] += block


def unmixing_weights(kernel: Kernel, maps: Array, fractions: Sequence[float] = (1, 1, 1)) -> Array:
    """`U[coil, z, y, x]`, for the `maps[target coil, z, y, x]`, which cover `fractions` of the field of view."""
    (targets, *shape), (lines, taps, coils, _) = maps.shape, kernel.weights.shape
    z, y, x = (centred_range(size) / size * part for size, part in zip(shape, fractions, strict=True))
    along_x = np.exp(-2j * np.pi * np.outer(centred_range(taps), x)).astype(np.complex64)
    by_line = kernel.weights.transpose(0, 2, 1, 3).reshape(lines, -1)
    weights = np.empty((coils, *shape), np.complex64)

    def of_rows(run: slice) -> None:
        for start in range(run.start, run.stop, 16):
            at_z, at_y = np.divmod(np.arange(start, min(start + 16, run.stop)), shape[1])
            turns = np.column_stack([z[at_z], y[at_y]]) @ kernel.offsets.T
            of_row = (np.exp(-2j * np.pi * turns).astype(np.complex64) @ by_line).reshape(-1, coils, taps * targets)
            seen = along_x[:, None] * maps[:, at_z, at_y].conj().swapaxes(0, 1)[:, None]
            weights[:, at_z, at_y] = (of_row @ seen.reshape(len(at_y), taps * targets, -1)).swapaxes(0, 1)

    in_parallel(of_rows, shares(shape[0] * shape[1]))
    return weights


class Unmixer:
    """Applies `weights[coil, z, y, x]` to frames."""

    def __init__(self, weights: Array) -> None:
        # The centred transform is the plain one, times a phase and shifted. That is done to the weights once, in place
        # of to every frame.
        for coil in weights:
            coil[:] = np.fft.ifftshift(coil)
        self._weights = weights

    def __call__(self, samples: Array, lines: Array) -> Array:
        """The image `[z, y, x]` from `samples[coil, line, x]` on the `lines`.

        Lines that are R apart give an image that repeats R times, so only one of those is transformed.
        """
        (coils, *shape), (z, y) = self._weights.shape, np.nonzero(lines)
        steps = [math.gcd(*(at - at[0]).tolist(), size) for at, size in ((z, shape[0]), (y, shape[1]))]
        period = (shape[0] // steps[0], shape[1] // steps[1], shape[2])
        weights = self._weights.reshape(coils, steps[0], period[0], steps[1], *period[1:])

        step = max(_CACHED_VALUES // math.prod(period), 1)

        def of_coils(run: slice) -> Array:
            total = np.zeros(weights.shape[1:], np.complex64)
            for start in range(run.start, run.stop, step):
                some = slice(start, min(start + step, run.stop))
                dense = np.zeros((some.stop - start, *period), np.complex64)
                dense[:, z // steps[0], y // steps[1]] = samples[some]
                aliased = scipy.fft.ifftn(dense, axes=(1, 2, 3)[period[0] == 1 :], norm="ortho", overwrite_x=True)
                _add_products(weights[some], aliased, total)
            return total.reshape(shape)

        firsts = (z[0] % steps[0], y[0] % steps[1], 0)
        turns = [np.arange(size) * (first - size // 2) / size for first, size in zip(firsts, shape, strict=True)]
        phases = reduce(np.multiply.outer, [np.exp(2j * np.pi * each).astype(np.complex64) for each in turns])
        image = sum(in_parallel(of_coils, shares(coils, 2))) * phases / math.sqrt(math.prod(steps))
        return np.asarray(np.fft.fftshift(image))


@compiled
def _add_products(weights: Array, aliased: Array, total: Array) -> None:
    """`weights[coil, repeat along z, z, repeat along y, y, x]` times `aliased[coil, z, y, x]`, summed over coils."""
    for coil in range(len(weights)):
        for along_z, z, along_y in np.ndindex(total.shape[:3]):
            factors, values = weights[coil, along_z, z, along_y].ravel(), aliased[coil, z].ravel()
            sums = total[along_z, z, along_y].ravel()
            for at in range(len(sums)):
                sums[at] += factors[at] * values[at]
