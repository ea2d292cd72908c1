"""The temporal basis that the lines of k-space are fitted with."""

from dataclasses import dataclass

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.harmonic.aperiodic import Aperiodic
from mrdnode.toolbox.harmonic.model import Model

_UNSEEN_SHARE = 0.03  # Navigators are blind to some motion, so no term starts far below what its order makes likely.
_SINUSOIDS_BESIDE_APERIODIC = 0.1  # Aperiodic terms hold the cycles too, so sinusoids add only what navigators miss.


@dataclass(frozen=True, eq=False)
class TemporalBasis:
    """The model's sinusoids, and after them the aperiodic terms. Each term has two columns."""

    model: Model
    aperiodic: Aperiodic

    def __len__(self) -> int:
        return len(self.model) + len(self.aperiodic)

    def __call__(self, times_s: Array) -> Array:
        """`[time, column]`"""
        return np.hstack([self.model.basis(times_s), self.aperiodic.basis(times_s)])

    def only(self, terms: Array) -> "TemporalBasis":
        terms, count = np.sort(terms), len(self.model)
        return TemporalBasis(self.model.only(terms[terms < count]), self.aperiodic.only(terms[terms >= count] - count))

    @property
    def highest_hz(self) -> float:
        return float(max([0, *self.model.frequencies_hz, *self.aperiodic.bandwidths_hz]))

    def starting_variances(self, times_s: Array | None = None, navigators: Array | None = None) -> Array:
        """`[term]`: relative prior variances, from the power of each term in `navigators[time, ...]` if given."""
        parts = []
        for part, likely in ((self.model, self.model.complexity**-3.0), (self.aperiodic, self.aperiodic.shares)):
            seen = np.zeros(0) if times_s is None or navigators is None else _powers(part.basis(times_s), navigators)
            parts.append(seen / seen.sum() + _UNSEEN_SHARE * likely if seen.any() else likely)
        return np.concatenate([parts[0] * (_SINUSOIDS_BESIDE_APERIODIC if len(self.aperiodic) else 1), parts[1]])

    def amplitudes_in(self, model: Model, images: Array, times_s: Array) -> Array:
        """The least-squares amplitudes of `model`'s sinusoids in the series that `images[1 + column, ...]` make."""
        ours, theirs = (
            np.column_stack([np.ones(len(times_s)), each]) for each in (self(times_s), model.basis(times_s))
        )
        return np.tensordot(np.linalg.lstsq(theirs, ours, rcond=1e-3)[0].astype(np.float32), images, 1)


def _powers(columns: Array, samples: Array) -> Array:
    """`[term]`: what each explains of `samples[time, ...]`, which are dense in time."""
    columns = columns - columns.mean(axis=0)
    normal = columns.T @ columns + 1e-3 * len(columns) * np.eye(columns.shape[1])
    values = np.ascontiguousarray(samples, complex).reshape(len(samples), -1).view(float)
    weights = np.linalg.solve(normal, columns.T @ values)
    return np.asarray(np.sum(weights**2, axis=1).reshape(-1, 2).sum(axis=1))
