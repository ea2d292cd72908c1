"""Iterative HYPR: each result is the next composite, until the frame agrees with its views.

A step is `x += x · mean over views of backproject((P - Px) / project(x))`. For one coil and a real object that is the
published weighting. Written with the residual, it stays linear in the noise, uses what the coils tell apart along a
ray, and never divides by a profile in which phases have cancelled.

A gridded composite has streaks, since the object changed between its views. So after a first round it is made
again, from the mean frame and the gridded residual of all frames; and pixels that changed little get less of the second
round's corrections, which keeps still tissue from soaking up a vessel's signal.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.hypr.composite import Composite
from mrdnode.toolbox.hypr.projection import Projector, pixel_positions
from mrdnode.toolbox.hypr.weighting import projector_of
from mrdnode.toolbox.operators import Sensitivities, Subspace
from mrdnode.toolbox.threads import in_parallel
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views

_MOMENTUM, _TURN_MOMENTUM = 0.4, 0.6  # in magnitude and phase; they save iterations, and much more would overshoot
# The last fit starts near its answer. Its blur is wider than a streak, and its damping keeps noise out of the gaps.
_SUBSPACE_ITERATIONS, _SUBSPACE_BLUR_PX, _SUBSPACE_DAMPING = 15, 2.5, 0.2
_LEAST_GROWTH = 0.2  # in one step, since a pixel that reached zero could never come back
_LEAST_VARIANCE = 0.05  # of the most changing pixels', so that what the first round missed can still change


def iterative(
    frames: Sequence[Views],
    composite: Composite,
    guard: float,
    iterations: int,
    wanted: slice,
    keep_phase: bool = False,
) -> Array:
    """The `wanted` ones of `frames`, as `[frame, z, y, x]`; with `keep_phase`, complex against the composite."""
    shape = composite.support.shape
    variance = np.ones(shape, np.float32)
    if len(frames) > 1 and composite.support.any():
        # The first round only has to find what changes, and can do without the faintest pixels, which are streaks.
        strong = Composite(
            composite.coil_images, min(2 * composite.floor, (composite.floor + composite.magnitude.max()) / 2)
        )
        coil_images, variance = _refined(frames, _Fit(strong, variance, guard, iterations * 2 // 3 + 1, keep_phase))
        composite = Composite(coil_images, composite.floor)
    images = np.zeros((len(frames[wanted]), *shape), np.complex64 if keep_phase else np.float32)
    fit = _Fit(composite, variance, guard, iterations, keep_phase)
    images[:, composite.support] = in_parallel(lambda frame: fit(frame)[0], composite.residuals(frames[wanted]))
    return images


class _Fit:
    """Fits the pixels of a composite's support to one frame, given as its residual."""

    def __init__(self, composite: Composite, variance: Array, guard: float, iterations: int, keep_phase: bool) -> None:
        self._keep_phase = keep_phase
        self.composite = composite
        self._positions = pixel_positions(composite.support)
        self._start, self._variance = composite.magnitude[composite.support], variance[composite.support]
        self._maps = np.ascontiguousarray(composite.maps[:, composite.support].T)
        self._guard, self._iterations = guard, iterations
        self._scale = math.sqrt(variance.size)

    def __call__(self, residual: Views) -> tuple[Array, Projector]:
        projector = projector_of(residual, self._positions)
        target = projector.coarse_profiles(residual.data.swapaxes(1, 2) * self._scale)
        values = self._start.astype(np.complex64 if self._keep_phase else np.float32)
        growth, turn = np.ones_like(self._start), np.zeros_like(self._start)
        for iteration in range(self._iterations):
            misfit = target - projector.project(self._change(values), coarse=True) if iteration else target
            mass = projector.project((np.abs(values) * self._variance)[:, None], coarse=True)
            mass = len(mass) * np.maximum(mass, self._guard * mass.max(axis=1, keepdims=True))
            back = projector.backproject(misfit * divided(np.ones_like(mass), mass))
            if self._keep_phase:
                both = np.einsum("pc,pc->p", back, self._maps.conj()) * np.exp(-1j * np.angle(values))
                step, turn = both.real, np.clip(self._variance * both.imag + _TURN_MOMENTUM * turn, -0.7, 0.7)
                values *= np.exp(1j * turn)
            else:
                step = np.einsum("pc,pc->p", back.view(np.float32), self._maps.view(np.float32))
            growth = np.maximum(1 + self._variance * step, _LEAST_GROWTH) * np.clip(growth, 0.5, 2) ** _MOMENTUM
            values *= growth
        return values, projector

    def _change(self, values: Array) -> Array:
        return np.asarray((values - self._start)[:, None] * self._maps)

    def with_leftover(self, residual: Views) -> tuple[Array, Views]:
        values, projector = self(residual)
        explained = projector.forward(self._change(values)).swapaxes(1, 2) / self._scale
        return values, Views(residual.trajectory, residual.data - explained)


def _refined(frames: Sequence[Views], fit: _Fit) -> tuple[Array, Array]:
    """The coil images of a better composite, and the relative prior variance of each of its pixels."""
    composite = fit.composite
    values, leftovers = zip(*in_parallel(fit.with_leftover, composite.residuals(frames)), strict=True)
    mean, spread = (np.zeros(composite.support.shape, kind) for kind in (values[0].dtype, np.float32))
    mean[composite.support], spread[composite.support] = np.mean(values, axis=0), np.std(values, axis=0)
    coil_images = composite.model + (mean - composite.magnitude) * composite.maps
    coil_images += Views.join(leftovers).gridded(mean.shape)
    variation = divided(*(scipy.ndimage.gaussian_filter(image, 1) for image in (spread, np.abs(mean))))
    variance = divided(variation, np.percentile(variation[composite.support], 99))
    return coil_images, np.clip(variance, _LEAST_VARIANCE, 1).astype(np.float32)


def in_subspace(frames: Sequence[Views], images: Array, composite: Composite, count: int) -> Array:
    """Keep the `count` strongest temporal components of `images`, and fit what they leave to all views at once.

    One frame's views leave much open, which the views of frames that share its components settle.
    """
    # Streaks have components of their own, which blurring weakens.
    blurred = scipy.ndimage.gaussian_filter(images, [0, *(_SUBSPACE_BLUR_PX * (size > 8) for size in images.shape[1:])])
    flat = blurred.reshape(len(images), -1) / (np.abs(images).max() or 1)
    basis = np.linalg.eigh(flat @ flat.conj().T)[1][:, : -count - 1 : -1].T
    views, maps = Views.join(frames), composite.maps * composite.support
    gridder, subspace = Gridder(views.trajectory, images.shape[1:]), Subspace(basis, images.shape[1:])
    frame_numbers = np.repeat(np.arange(len(frames)), [len(frame.data) for frame in frames])
    model = subspace.seen_by(gridder.nufft @ Sensitivities(maps), frame_numbers)
    parts = subspace.H(images)
    unexplained = views.data - gridder.nufft(composite.model * ~composite.support) - model(parts)
    # The weights are those of all frames together, so each frame has only its share of them.
    parts += gridder.least_squares(model, unexplained, _SUBSPACE_ITERATIONS, 1e-3, _SUBSPACE_DAMPING / len(frames))
    result = subspace(parts)
    return result if np.iscomplexobj(images) else np.abs(result)
