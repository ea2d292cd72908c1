"""HYPR in a temporal subspace: all frames are fitted to all views at once, with the composite as the prior.

    frame[t] = Σ basis[component, t] · image[component]
    minimise Σ weights · |Rays(frame[t]) − data[t]|² / noise + Σ |image|² / variance + Σ |∇image|² / edge variance

At first every component's variances follow the composite's power. So, as in the published weighting, a view's signal is
put back along its rays where the composite is bright; but the fit is linear in the noise, where ratios of profiles
amplify it. After each round the basis becomes the principal components of the result, and each component's variances
its own local power. The subspace is that of Liang, ISBI 2007:988.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from mrdnode.toolbox.arrays import Array, resize_centred
from mrdnode.toolbox.coils.sensitivities import combine, walsh
from mrdnode.toolbox.hypr.composite import Composite
from mrdnode.toolbox.hypr.extent import tissue_mask
from mrdnode.toolbox.hypr.prior import Neighbours, Prior
from mrdnode.toolbox.hypr.projection import pixel_positions
from mrdnode.toolbox.hypr.rays import Rays
from mrdnode.toolbox.operators import Nufft
from mrdnode.toolbox.solvers import conjugate_gradients
from mrdnode.toolbox.threads import in_parallel
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views

_ROUNDS, _ITERATIONS = 4, 5  # Twice the iterations lower the error by a fiftieth.
# This share of the misfit's power counts as noise, if it is more. Without noise the prior would otherwise vanish.
_MODEL_ERROR = 0.2
_LEAST_MISFIT = 1e-6  # of the data's power: what `Rays` and single precision can reach
_WEAKEST_COMPONENT = 2e-4  # of the strongest changing one's power: about a percent in a time curve
_FAINTEST_PIXEL = 0.003  # of the brightest; fainter ones leave the fit, which is what makes a sparse scene quick
_PHASE_BLUR_PX = 1.5  # averages the noise in the composite's phase, and still follows a vessel's own
_FIRST_QUADRATURE = 0.3  # At first a change of phase is taken to be this much smaller than one of brightness.
_MOST_COMPONENTS = 48  # bounds the memory of a long series, whose quickest changes are then lost


class Fitted(NamedTuple):
    images: Array  # [frame, z, y, x], complex against the composite's phase
    expected: Array  # [view, coil, sample], what they would have given on the views of all frames
    powers: Array  # [component], of the series' principal components


def sample_weights(density: Array, frames: int) -> Array:
    """1 where a frame is undersampled, and its density compensation nearer the centre of k-space.

    The centre is far above the noise, so errors of the model would rule the fit there. `density` is for all `frames`
    together, in cells of the Cartesian grid.
    """
    return np.asarray(np.minimum(density * frames, 1), np.float32)


def subspace(frames: Sequence[Views], composite: Composite, noise_variance: float, maps: Array | None = None) -> Fitted:
    """`noise_variance` is of a complex sample. Without `maps[coil, z, y, x]`, they are Walsh's, from the composite."""
    views, shape = Views.join(frames), composite.support.shape
    scale = float(composite.magnitude.max())
    if not scale:
        return Fitted(np.zeros((len(frames), *shape), np.complex64), np.zeros_like(views.data), np.zeros(1))
    density = Gridder(views.trajectory, shape).weights
    mask = tissue_mask(views, density, shape, noise_variance)
    mask |= resize_centred(composite.support, mask.shape)
    mean, maps = _mean_and_maps(_widened(composite, views, density, mask.shape), maps)

    # In units of the composite's peak, powers stay within single precision.
    data, noise_variance = views.data / scale, noise_variance / scale**2
    weights = sample_weights(density, len(frames))[:, None]
    least_noise = max(noise_variance, _LEAST_MISFIT * _power(data, weights))
    basis = scipy.fft.dct(np.eye(len(frames), dtype=np.float32), norm="ortho", axis=0)[:_MOST_COMPONENTS]
    guess = np.outer(mean[mask] * (math.sqrt(len(frames)) / scale), _first_amplitudes(len(basis)))
    images = guess * (np.arange(len(basis)) == 0)
    # The diagonal of the data's normal operator.
    seen = float(weights.sum()) / (len(frames) * math.prod(shape))
    for _ in range(_ROUNDS):
        model, neighbours = _Series(frames, mask, maps, basis, math.prod(shape)), Neighbours(mask)
        misfit = data - model.forward(images)
        noise = max(least_noise, _MODEL_ERROR * _power(misfit, weights))
        images += _step(model, weights / noise, seen / noise, Prior(neighbours, guess, noise / seen), images, misfit)
        images, basis = _principal_components(images, basis, neighbours)
        power = neighbours.smoothed(np.sum(np.abs(images) ** 2, axis=1))
        mask[mask] = bright = power >= _FAINTEST_PIXEL**2 * power.max()
        guess = images = images[bright]

    series = np.zeros((len(frames), *mask.shape), np.complex64)
    series[:, mask] = basis.T @ images.T * scale
    turn = np.exp(1j * np.angle(combine(resize_centred(maps, shape), composite.maps)))
    expected = _Series(frames, mask, maps, basis, math.prod(shape)).forward(images) * scale
    powers = np.maximum(np.linalg.eigvalsh(images.conj().T @ images), 0).astype(float) * scale**2
    return Fitted(resize_centred(series, shape) * turn, expected, powers)


class _Series:
    """From `images[pixel, component]` to the views of all frames, and back."""

    def __init__(self, frames: Sequence[Views], mask: Array, maps: Array, basis: Array, pixels: int) -> None:
        positions, maps = pixel_positions(mask), np.ascontiguousarray(maps[:, mask].T)
        self._rays = [Rays(frame.trajectory, positions, maps, pixels**-0.5) for frame in frames]
        self._basis, self._ends = basis, np.cumsum([len(frame.data) for frame in frames])[:-1]

    def forward(self, images: Array) -> Array:
        series = self._basis.T @ images.T
        return np.concatenate(in_parallel(lambda at: self._rays[at].forward(series[at]), range(len(series))))

    def adjoint(self, data: Array) -> Array:
        parts = np.split(data, self._ends)
        series = np.stack(in_parallel(lambda at: self._rays[at].adjoint(parts[at]), range(len(parts))))
        return np.asarray(series.T @ self._basis.T)


def _step(model: _Series, weights: Array, diagonal: float, prior: Prior, images: Array, misfit: Array) -> Array:
    """Towards the minimum, by conjugate gradients with Jacobi's preconditioner on both sides."""
    scaling = (diagonal + prior.diagonal) ** -0.5

    def scaled(values: Array) -> Array:
        return np.asarray(scaling * values.view(np.float32)).view(np.complex64)

    def normal(step: Array) -> Array:
        step = scaled(step)
        return scaled(model.adjoint(weights * model.forward(step)) + prior(step))

    downhill = model.adjoint(weights * misfit) - prior(images)
    return scaled(conjugate_gradients(normal, scaled(downhill), _ITERATIONS))


def _first_amplitudes(count: int) -> Array:
    """Of each cosine, over the mean's. A pixel may change by as much as it is bright, and slow changes are likelier."""
    powers = 1 / np.arange(1, count)
    return np.array([1, *np.sqrt(powers / powers.sum()) * (1 + 1j * _FIRST_QUADRATURE)], np.complex64)


def _principal_components(images: Array, basis: Array, neighbours: Neighbours) -> tuple[Array, Array]:
    """The mean stays first. Noise and streaks have components of their own, which smoothing weakens."""
    changing = neighbours.smoothed(images[:, 1:])
    powers, mixtures = np.linalg.eigh((changing.conj().T @ changing).real)
    mixtures = mixtures[:, powers > _WEAKEST_COMPONENT * powers.max(initial=0)]
    images = np.ascontiguousarray(np.column_stack([images[:, 0], images[:, 1:] @ mixtures]))
    return images, np.vstack([basis[0], mixtures.T @ basis[1:]])


def _widened(composite: Composite, views: Views, density: Array, shape: tuple[int, ...]) -> Array:
    """The composite's coil images on a matrix that may be larger, at the same pixel size and brightness."""
    if shape == composite.support.shape:
        return composite.coil_images
    gain = np.float32(math.sqrt(math.prod(shape) / composite.support.size))
    return Nufft(views.trajectory, shape, wrap=True).adjoint(views.data, density * gain)


def _mean_and_maps(coil_images: Array, given: Array | None) -> tuple[Array, Array]:
    """The maps take on the object's phase, so that differences between neighbours are those of brightness."""
    maps = walsh(coil_images)
    if given is not None:
        given = resize_centred(given, maps.shape[1:])
        maps = np.where(given.any(axis=0), given, maps)
    mean = combine(coil_images, maps)
    bright = mean * (np.abs(mean) / np.abs(mean).max())
    turn = np.exp(1j * np.angle(scipy.ndimage.gaussian_filter(bright, _PHASE_BLUR_PX)))
    return mean * turn.conj(), maps * turn


def _power(data: Array, weights: Array) -> float:
    return float(np.sum(weights * np.abs(data) ** 2, dtype=float) / (weights.sum() * data.shape[1]))
