"""The amplitudes of a harmonic model at each line of k-space: equation 12 of US 6,088,611, regularised.

A line's passes y[pass, sample] give the amplitudes a = (BᵀB + σ² C⁻¹)⁻¹ Bᵀ y, where B[pass, column] is the temporal
basis at the true sample times, σ² the noise variance and C the amplitudes' prior covariance. Both are learnt from the
data by maximising the evidence (MacKay, Neural Computation 4:415, 1992), for bands of lines at like distances from the
centre. The power that navigators show is where that starts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.threads import for_each, in_parallel

_BAND_EDGES = (0.01, 0.04, 0.1, 0.25)  # in cycles per pixel; the further out, the higher the harmonics
_LINES_PER_BAND = 24  # Each has hundreds of samples, so more would only cost time.
_UPDATES = 6  # of the variances, and then of the covariance; the images change little after that
_SHRINKAGE = 0.02  # of the covariance towards its diagonal, which keeps it invertible
_LEAST_NOISE = 1e-8  # of a line's variance: keeps the equations solvable when there is no noise


class Line(NamedTuple):
    """The passes over one line of k-space."""

    rows: Array
    radius: float  # from the centre, in cycles per pixel

    @property
    def band(self) -> int:
        return int(np.searchsorted(_BAND_EDGES, self.radius))


class Prior(NamedTuple):
    variances: Array  # [term]: prior variances, as shares of a line's variance
    determined: Array  # [term], from 0 to 1: how far the data, and not the damping, decide it
    damping: Array  # [column, column]: the noise times the inverse of the amplitudes' covariance


def _real(samples: Array) -> Array:
    """`[pass, value]`, since a real basis fits both parts alike."""
    return np.ascontiguousarray(samples, complex).reshape(len(samples), -1).view(float)


def learn(basis: Array, data: Array, lines: Sequence[Line], start: Array, joint: bool = True) -> dict[int, Prior]:
    """By band. `basis` and `data` have a row for each readout, and `start` is the relative power of each term."""
    bands = sorted({line.band for line in lines})

    def of_band(band: int) -> Prior:
        members = [line for line in lines if line.band == band]
        return _learnt(basis, data, members[:: -(-len(members) // _LINES_PER_BAND)], start, joint)

    return dict(zip(bands, in_parallel(of_band, bands), strict=True))


def _learnt(basis: Array, data: Array, lines: Sequence[Line], start: Array, joint: bool) -> Prior:
    if not len(start):
        return Prior(start, start, np.zeros((0, 0)))
    sums = []
    for line in lines:
        columns, values = (part - part.mean(axis=0) for part in (basis[line.rows], _real(data[line.rows])))
        projected = columns.T @ values / (np.linalg.norm(values) or 1) * np.sqrt(len(values))
        sums.append((columns.T @ columns, np.asarray(np.linalg.qr(projected.T, "r")).T))
    grams, sides = map(np.array, zip(*sums, strict=True))
    passes = sum(len(line.rows) for line in lines)
    variances, noise = start / start.sum(), 0.02
    for _ in range(_UPDATES):
        damping = _damping(variances, noise)
        inverses = np.linalg.inv(grams + np.diag(damping))
        solved = inverses @ sides
        squares = np.einsum("lij,lij->i", solved, solved)
        determined = len(lines) - damping * np.einsum("lii->i", inverses)
        misfit = passes - np.vdot(solved, sides) - squares @ damping
        noise = max(misfit / max(passes - len(lines) - determined.sum(), 1), _LEAST_NOISE)
        squares, determined = (np.maximum(each, 0).reshape(-1, 2).sum(axis=1) for each in (squares, determined))
        variances = np.minimum(squares / (determined + 1e-6), 2)
    # Terms rise and fall together, as when motion retraces its path. That is learnt by expectation-maximisation.
    scales = _damping(variances, noise) ** -0.5
    grams, sides, precision = grams * np.outer(scales, scales), sides * scales[:, None], np.eye(len(scales))
    for _ in range(_UPDATES if joint and noise > 100 * _LEAST_NOISE else 0):
        inverses = np.linalg.inv(grams + precision)
        solved = np.hstack(list(inverses @ sides))
        covariance = solved @ solved.T / (noise * len(lines)) + inverses.mean(axis=0)
        precision = np.linalg.inv((1 - _SHRINKAGE) * covariance + _SHRINKAGE * np.diag(np.diag(covariance) + 1e-4))
    return Prior(variances, determined / (2 * len(lines)), precision / np.outer(scales, scales))


def _damping(variances: Array, noise: float) -> Array:
    return np.asarray(np.repeat(noise / (variances + 1e-30), 2).clip(None, 1e12))


def worth_keeping(priors: Sequence[Prior], most: int, least_share: float) -> Array:
    """The terms that the data support in some band, strongest first."""
    shares = np.max([prior.variances * prior.determined * (prior.determined > 0.2) for prior in priors], axis=0)
    return np.argsort(-shares, kind="stable")[: min(most, int(np.sum(shares > least_share)))]


def fit(basis: Array, data: Array, lines: Sequence[Line], priors: dict[int, Prior]) -> tuple[Array, Array]:
    """The amplitudes `[1 + column, line, ...]`, with the constant first; and the residuals, shaped like `data`.

    Each residual is against a fit without its own pass. A model with as many terms as passes fits any data, but this
    shows how wrong it is between them. One factorisation serves all samples and coils of a line.
    """
    found = np.empty((1 + basis.shape[1], len(lines), *data.shape[1:]), np.complex64)
    residuals = np.empty(data.shape, np.complex64)

    def of_line(number: int) -> None:
        rows, prior = lines[number].rows, priors[lines[number].band]
        columns, values = np.column_stack([np.ones(len(rows)), basis[rows]]), _real(data[rows])
        solver = np.linalg.solve(columns.T @ columns + np.pad(prior.damping, (1, 0)), columns.T)
        weights = solver @ values
        leverages = np.einsum("pc,cp->p", columns, solver)
        left = (values - columns @ weights) / np.maximum(1 - leverages, 1e-9)[:, None]
        found[:, number] = weights.view(complex).reshape(len(weights), *data.shape[1:])
        residuals[rows] = left.view(complex).reshape(len(rows), *data.shape[1:])

    for_each(of_line, range(len(lines)))
    return found, residuals
