"""The prior of subspace HYPR: a temporal component may have signal, and edges, where it has had them so far.

Values are `[pixel, component]`, over the true pixels of a mask. Component 0 is the mean over time. Real and imaginary
parts have variances of their own, so where the phase keeps still, as under a bolus, half the noise stays out.
"""

import numpy as np
import scipy.sparse

from mrdnode.toolbox.arrays import Array

_SHARED = 0.5  # Of a variance comes from all changing components, so a vessel that one has found is open to the others.
# Variances are this many times the power found. That is shrunk by the last round's prior, and both penalties act on it.
_SLACK = 3.0
# The least variances, over that of the noise in a pixel. They let in what earlier rounds missed; more lets in noise.
_LEAST_VARIANCE, _LEAST_EDGE_VARIANCE = 0.003, 0.1


class Neighbours:
    """The pixels of a mask as a graph. `differences` is the sparse matrix `[edge, pixel]` of finite differences."""

    def __init__(self, mask: Array) -> None:
        numbers = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
        lines = [np.moveaxis(numbers, axis, 0) for axis in range(mask.ndim) if mask.shape[axis] > 1]
        pairs = np.concatenate([np.stack([each[:-1], each[1:]], -1).reshape(-1, 2) for each in lines])
        pairs = pairs[pairs.min(axis=1) >= 0]
        signs, rows = np.tile(np.array([-1, 1], np.float32), len(pairs)), 2 * np.arange(len(pairs) + 1)
        self.differences = scipy.sparse.csr_array((signs, pairs.ravel(), rows), (len(pairs), mask.sum()))
        self.ends, self._per_pixel = abs(self.differences), 2 * len(lines)

    def smoothed(self, values: Array) -> Array:
        """Two steps of diffusion, which is about a Gaussian with a deviation of one pixel."""
        for _ in range(2):
            values = values - self.differences.T @ (self.differences @ values) / np.float32(self._per_pixel + 1)
        return values

    def smoothed_edges(self, values: Array) -> Array:
        """Half an edge's own value, and half the mean of the edges that meet it."""
        return np.asarray((values + self.ends @ (self.ends.T @ values) / np.float32(2 * self._per_pixel)) / 2)


class Prior:
    """The penalty `Σ |x|² / variance + Σ |∇x|² / edge variance`, with both variances from the local power of `guess`.

    Re-estimating them between fits is sparse Bayesian learning in its simplest form, or FOCUSS: Gorodnitsky and Rao,
    IEEE TSP 45:600 (1997). `pixel_noise` is the variance that noise would leave in a pixel without a prior.
    """

    def __init__(self, neighbours: Neighbours, guess: Array, pixel_noise: float) -> None:
        self._differences, guess = neighbours.differences, guess.view(np.float32)
        variances = _SLACK * _shared(neighbours.smoothed(guess**2))
        edge_variances = _SLACK * _shared(neighbours.smoothed_edges((self._differences @ guess) ** 2))
        self._weights = 1 / (variances + np.float32(_LEAST_VARIANCE * pixel_noise))
        self._edge_weights = 1 / (edge_variances + np.float32(_LEAST_EDGE_VARIANCE * pixel_noise))
        self.diagonal: Array = self._weights + neighbours.ends.T @ self._edge_weights  # [pixel, 2 · component]

    def __call__(self, values: Array) -> Array:
        """The inverse covariance times `values`."""
        parts = values.view(np.float32)
        steps = self._differences @ parts * self._edge_weights
        return np.ascontiguousarray(self._weights * parts + self._differences.T @ steps).view(np.complex64)


def _shared(powers: Array) -> Array:
    """`powers[pixel, 2 · component]` are of real and imaginary parts by turns. Each kind is pooled apart."""
    shared = powers * np.float32(2)  # A part has half the noise of a complex value.
    for changing in (shared[:, 2::2], shared[:, 3::2]):
        pooled = np.outer(changing.sum(axis=1), changing.sum(axis=0) / (changing.sum() or 1))
        changing += _SHARED * (pooled - changing)
    return shared
