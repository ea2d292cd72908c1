"""One fit of a few composites to the views of all echo times, in an uneven field.

    signal(r, t) = exp(2πi B(r) t) · Σ_j basis_j(t) · c_j(r),    t = echo time + time along the readout

minimises  Σ density · |Nufft(maps · signal) - data|² / noise + Σ_r c^H C(r)^-1 c + 3 Σ_r ∇c^H D(r)^-1 ∇c.

C and D are the local covariances of the composites c and of their gradients, estimated anew in each round. They are
HYPR's constraint, as a prior variance: signal goes where the composites have it, in their proportions there, and keeps
the edges that they share. So fat stays in the scalp. The subspace model is Lam and Liang's, MRM 71:1349 (2014).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.sensitivities import combine, walsh
from mrdnode.toolbox.operators import Diagonal, FiniteDifferences, Nufft, Operator, Sensitivities, Subspace
from mrdnode.toolbox.solvers import conjugate_gradients
from mrdnode.toolbox.spectroscopy import components
from mrdnode.toolbox.spectroscopy.lineshapes import applied, demodulated, lines
from mrdnode.toolbox.trajectories.views import Views

_ROUNDS, _ITERATIONS, _TOLERANCE = 2, 12, 1e-2  # Few, since each pass starts from the one before.
_SMOOTHNESS = 3.0  # Less leaves aliasing in the weakest map, and more blurs the ventricles.
_COMPOSITE_PX, _EDGE_PX = 1.5, 1.0  # Each neighbourhood holds about as many voxels as there are composites.
_LEAST_VARIANCE = 0.1  # of the noise's, so that what one round has lost the next can find again
_CARRIERS_FOR_MAPS, _MAP_WIDTH_PX = 6, 3  # Narrow: a 1% error leaves as much water as there is choline.


class Fit(NamedTuple):
    signals: Array  # [echo, z, y, x]
    rest: Array  # the data less the model
    maps: Array  # the sensitivity maps, corrected by what the fit leaves


class JointFit:
    def __init__(self, views: Views, density: Array, echoes: Array, times_s: Array, delays_s: Array) -> None:
        """`echoes[view]` are places in `times_s`, and `delays_s[sample]` count from the echo time."""
        self._views, self._density, self._echoes = views, density.reshape(-1, 1), echoes
        self._times_s, self._delays_s = times_s - times_s[0], delays_s
        # Each sample has a time of its own, so each is a readout of its own.
        self._data = np.ascontiguousarray(views.data.swapaxes(1, 2)).reshape(len(self._density), -1, 1)

    def __call__(self, guess: Array, maps: Array, noise_variance: float) -> Fit:
        """The field, the basis and the first prior come from `guess[echo, z, y, x]`. The noise is a sample's."""
        times_s, shape, gain = self._times_s, guess.shape[1:], math.sqrt(len(guess))
        field_hz, basis, powers = components.field_and_basis(guess, times_s)
        start = applied(basis.conj().T / gain, demodulated(guess, times_s, field_hz))
        # The field's turns would make the normal operator differ from voxel to voxel. Written in a few carriers common
        # to all voxels, they become a small matrix in each, and the operator stays a convolution.
        turns = lines(times_s, field_hz.ravel()).T.astype(np.complex64)
        strengths = np.linalg.norm(start / (np.abs(start).max() or 1), axis=0).ravel()
        carriers = components.carriers(basis, powers, turns, np.minimum(strengths, np.percentile(strengths, 75)) ** 2)
        pairs = (carriers.conj()[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        mixing = (turns @ pairs).reshape(len(turns), carriers.shape[1], -1)
        courses = components.delayed(carriers * gain, times_s, self._delays_s, basis * np.sqrt(powers))
        courses = courses[:, self._echoes].reshape(len(courses), -1)

        nufft = Nufft(self._views.trajectory.reshape(len(self._data), 1, -1), shape, wrap=True)
        model = Subspace(courses, shape).seen_by(nufft @ Sensitivities(maps), np.arange(len(self._data)))
        back = model.H @ Diagonal(self._density[:, None])
        deviation = math.sqrt(noise_variance * np.sum(self._density**2, dtype=float) / math.prod(shape)) or 1.0
        composites = _solved(back @ model, back(self._data) / deviation, mixing, start / deviation) * deviation

        images = _times(mixing, composites)
        rest = self._data - model(images)
        first, *further = (
            maps * image + nufft.adjoint(rest * course.conj()[:, None, None], self._density)
            for image, course in zip(images[:_CARRIERS_FOR_MAPS], courses, strict=False)
        )
        corrected = walsh(first, _MAP_WIDTH_PX, *further)
        corrected *= np.exp(-1j * np.angle(combine(corrected, maps)))  # The signals then keep their phase.
        rest = rest.reshape(len(self._echoes), -1, len(maps)).swapaxes(1, 2)
        return Fit(applied(carriers * gain, images), np.ascontiguousarray(rest), corrected)


def _solved(normal: Operator, right_side: Array, mixing: Array, composites: Array) -> Array:
    """From a first guess of the `composites`, in units of their noise."""
    gradient, unmixing = FiniteDifferences(composites.shape), _adjoint(mixing)
    right_side, neighbours = _times(unmixing, right_side), 2 * sum(size > 1 for size in composites.shape[1:])

    def improved(guess: Array) -> Array:
        on_values = _precision(guess[None], _COMPOSITE_PX)
        on_edges = _SMOOTHNESS * _precision(gradient(guess), _EDGE_PX)
        # The density weights make the data's part nearly the identity, so this preconditions the whole.
        lower = np.linalg.cholesky(np.eye(len(guess)) + on_values + neighbours * on_edges)
        inward = np.linalg.inv(lower).astype(np.complex64)
        outward = _adjoint(inward)

        def penalised(values: Array) -> Array:
            edges = np.stack([_times(on_edges, each) for each in gradient(values)])
            seen = _times(unmixing, normal(_times(mixing, values)))
            return np.asarray(seen + _times(on_values, values) + gradient.H(edges))

        step = conjugate_gradients(
            lambda values: _times(inward, penalised(_times(outward, values))),
            _times(inward, right_side - penalised(guess)),
            _ITERATIONS,
            _TOLERANCE,
        )
        return np.asarray(guess + _times(outward, step))

    for _ in range(_ROUNDS):
        composites = improved(composites)
    return composites


def _precision(samples: Array, sigma_px: float) -> Array:
    """`[voxel, component, component]`: the inverse of the local covariance of `samples[any, component, z, y, x]`."""
    shape, count = samples.shape[2:], samples.shape[1]
    columns = samples.reshape(len(samples), count, -1).T.astype(complex)
    products = (columns @ _adjoint(columns)).reshape(*shape, -1) / len(samples)
    local = scipy.ndimage.gaussian_filter(products, [*(sigma_px * (size > 4) for size in shape), 0], truncate=2.5)
    return np.linalg.inv(local.reshape(-1, count, count) + _LEAST_VARIANCE * np.eye(count)).astype(np.complex64)


def _times(matrices: Array, images: Array) -> Array:
    """Each voxel's matrix `[voxel, out, in]` times its values in `images[in, z, y, x]`."""
    return np.asarray((matrices @ images.reshape(len(images), -1).T[..., None]).T.reshape(-1, *images.shape[1:]))


def _adjoint(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.conj().swapaxes(1, 2))
