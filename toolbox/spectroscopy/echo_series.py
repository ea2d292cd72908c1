"""Complex images at each echo time, from a few interleaved views of each. Signals are `[echo, z, y, x]`.

A composite of all echo times cancels whatever is off resonance. Demodulated first, each resonance gives one from all
the views. These are solved for together, so that a strong resonance does not alias into a weak one.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.coils.sensitivities import combine, walsh
from mrdnode.toolbox.hypr.composite import Composite, background_level
from mrdnode.toolbox.hypr.projection import pixel_positions
from mrdnode.toolbox.hypr.weighting import projector_of
from mrdnode.toolbox.operators import Nufft, Sensitivities, Subspace
from mrdnode.toolbox.threads import for_each
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views

_MOST_COURSES, _COURSES_FOR_MAPS, _WEAKEST_COURSE = 12, 3, 5e-4
_COMPONENTS = 20
_ITERATIONS, _TOLERANCE = 8, 0.004
_BLUR_PX, _NEIGHBOURHOOD_PX = 1.2, 3
_PIXELS_AT_ONCE = 2**14


class EchoViews:
    """The views of all echo times, with the density weights of all of them together."""

    def __init__(
        self, views: Views, echoes: Array, times_s: Array, shape: Sequence[int], maps: Array | None = None
    ) -> None:
        """`echoes` gives each view's place in `times_s`, and ascends."""
        self._views, self._echoes, self._times_s, self._shape = views, echoes, times_s, tuple(shape)
        self._gridder = Gridder(views.trajectory, shape)
        self._rows = [slice(*np.searchsorted(echoes, [echo, echo + 1])) for echo in range(len(times_s))]
        self._courses = self._occupied_courses()
        if maps is None:
            strongest = self._courses[:_COURSES_FOR_MAPS, echoes, None, None]
            first, *further = (self._gridder(views.data * course.conj()) for course in strongest)
            maps = walsh(first, 5, *further)
        self._maps = maps

    def _occupied_courses(self) -> Array:
        """Orthonormal time courses `[course, echo]` that span the resonances seen at the centre of k-space."""
        trajectory, data = self._views
        times_s = self._times_s - self._times_s.min()
        nearest = np.einsum("vsa,vsa->vs", trajectory, trajectory).argmin(axis=1)
        centres = data[np.arange(len(data)), :, nearest].astype(complex)
        fids = np.array([centres[rows].mean(axis=0) for rows in self._rows])
        if len(times_s) <= _COURSES_FOR_MAPS:
            return np.asarray(np.linalg.svd(fids)[0].T, np.complex64)
        frequencies_hz = np.fft.fftfreq(4 * len(times_s), np.median(np.diff(np.unique(times_s))))
        lines = np.exp(np.outer(2j * np.pi * frequencies_hz - 1 / times_s.max(), times_s))
        taper = np.cos(np.pi / 2 * times_s / times_s.max() * 0.95) ** 2
        spectra = (lines.conj() * taper) @ fids
        # The tails of a line fall off slowly; the curvature of the spectrum marks the line alone.
        power = np.sum(np.abs(spectra - (np.roll(spectra, 6, 0) + np.roll(spectra, -6, 0)) / 2) ** 2, axis=1)
        power = np.maximum(power - 6 * np.median(power), 0)
        covariance = (lines.T * power / (power.sum() or 1)) @ lines.conj() / len(times_s)
        covariance += fids @ fids.conj().T / (np.vdot(fids, fids).real or 1)
        strengths, courses = np.linalg.eigh(covariance)
        count = int(np.clip(np.sum(strengths > _WEAKEST_COURSE * strengths[-1]), 1, _MOST_COURSES))
        return np.asarray(courses[:, : -count - 1 : -1].T, np.complex64)

    def gridded(self, data: Array | None = None) -> Array:
        """Each echo time from its own views alone."""
        data = self._views.data if data is None else data
        signals = np.empty((len(self._rows), *self._shape), np.complex64)

        def grid(echo: int) -> None:
            rows = self._rows[echo]
            nufft = Nufft(self._views.trajectory[rows], self._shape, wrap=True)
            signals[echo] = combine(nufft.adjoint(data[rows], self._gridder.weights[rows] * len(signals)), self._maps)

        for_each(grid, range(len(signals)))
        return signals

    def by_bands(self) -> Array:
        """The composites of the resonances, and the gridded rest; then HYPR wherever noise dominates."""
        encoding = self._gridder.nufft @ Sensitivities(self._maps)
        model = Subspace(self._courses, self._shape).seen_by(encoding, self._echoes)
        images = self._gridder.least_squares(model, self._views.data, _ITERATIONS, _TOLERANCE)
        rest = model(images)
        signals = self.gridded(np.subtract(self._views.data, rest, out=rest))
        flat, images = signals.reshape(len(signals), -1), images.reshape(len(images), -1)
        for start in range(0, flat.shape[1], _PIXELS_AT_ONCE):
            part = flat[:, start : start + _PIXELS_AT_ONCE]
            part += self._courses.T @ (images[:, start : start + _PIXELS_AT_ONCE] - self._courses.conj() @ part)
        return constrained(signals)

    def by_all_echoes(self, guard: float = 0.05) -> Array:
        """As published: one composite of all echo times, weighted by the complex ratio of the profiles."""
        coil_images = self._gridder(self._views.data)
        composite = Composite(coil_images, background_level(coil_images, None))
        support, signals = composite.support, np.zeros((len(self._rows), *self._shape), np.complex64)
        positions, values = pixel_positions(support), coil_images[:, support].T / math.sqrt(support.size)
        weights = combine(coil_images, self._maps)[support]

        def weigh(echo: int) -> None:
            frame = Views(*(part[self._rows[echo]] for part in self._views))
            projector = projector_of(frame, positions)
            measured, expected = map(projector.profiles, (frame.data.swapaxes(1, 2), projector.forward(values)))
            power = np.sum(np.abs(expected) ** 2, axis=2, keepdims=True)
            power = np.maximum(power, guard**2 * power.max(axis=1, keepdims=True))
            ratios = divided(np.sum(measured * expected.conj(), axis=2, keepdims=True), power)
            signals[echo, support] = weights * projector.backproject(ratios)[:, 0] / len(ratios)

        for_each(weigh, range(len(signals)))
        return signals


def constrained(signals: Array) -> Array:
    """Complex HYPR LR against the composite of all bands, in place. Detail that it would remove from a strong
    component stays, as far as it stands above the noise."""
    flat = signals.reshape(len(signals), -1)
    scale = np.abs(signals[0]).max() or 1
    parts = (flat[:, start : start + _PIXELS_AT_ONCE] / scale for start in range(0, flat.shape[1], _PIXELS_AT_ONCE))
    courses = np.linalg.eigh(np.sum([part @ part.conj().T for part in parts], axis=0))[1][:, : -_COMPONENTS - 1 : -1]
    components = (courses.conj().T @ flat / scale).reshape(-1, *signals.shape[1:])
    noises = [_noise_power(image) for image in components]
    # Each band counts by its SNR, and only by what is not noise in it.
    shares = [
        max(1 - noise / (np.mean(np.abs(image) ** 2) + 1e-30), 0) ** 2
        for image, noise in zip(components, noises, strict=True)
    ]
    cleaned = [
        _blur(image) + _significant(image - _blur(image), noise)
        for image, noise in zip(components, noises, strict=True)
    ]
    composite = np.sqrt(
        np.sum([share * np.abs(image) ** 2 for share, image in zip(shares, cleaned, strict=True)], axis=0)
    )
    blurred = _blur(composite)
    weights = divided(composite, np.maximum(blurred, 0.1 * blurred.max())).astype(np.float32)
    kept = np.stack(
        [_significant(image - weights * _blur(image), noise) for image, noise in zip(components, noises, strict=True)]
    )
    kept *= np.minimum(divided(blurred, 0.1 * blurred.max()), 1)

    def weigh(echo: int) -> None:
        signals[echo] = weights * _blur(signals[echo]) + np.tensordot(courses[echo] * scale, kept, 1)

    for_each(weigh, range(len(signals)))
    return signals


def _blur(image: Array) -> Array:
    return np.asarray(scipy.ndimage.gaussian_filter(image, [_BLUR_PX * (size > 4) for size in image.shape], truncate=3))


def _noise_power(image: Array) -> float:
    """From the smaller of the differences between neighbours, which edges leave alone."""
    return float(np.percentile(np.abs(np.diff(image)) ** 2, 30)) / (-2 * math.log(0.7))


def _significant(detail: Array, noise_power: float) -> Array:
    power = scipy.ndimage.uniform_filter(np.abs(detail) ** 2, [min(_NEIGHBOURHOOD_PX, size) for size in detail.shape])
    return np.asarray(detail * np.clip(1 - noise_power / (power + 1e-30), 0, 1))
