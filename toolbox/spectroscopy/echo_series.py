"""Complex images at each echo time, from a few interleaved views of each. Signals are `[echo, z, y, x]`.

A composite of all echo times cancels whatever is off resonance. Demodulated first, each resonance gives one from all
the views. These are solved for together, so that a strong resonance does not alias into a weak one.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mrdnode.toolbox.arrays import Array, centred_range, resize_centred
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.coils.sensitivities import combine, resampled, walsh
from mrdnode.toolbox.fourier import to_image, to_kspace
from mrdnode.toolbox.hypr.composite import Composite, background_level
from mrdnode.toolbox.hypr.projection import pixel_positions
from mrdnode.toolbox.hypr.weighting import projector_of
from mrdnode.toolbox.operators import Nufft, Sensitivities, Subspace
from mrdnode.toolbox.spectroscopy.hypr_lr import constrained
from mrdnode.toolbox.spectroscopy.joint_fit import JointFit
from mrdnode.toolbox.spectroscopy.lineshapes import smoothed
from mrdnode.toolbox.spectroscopy.survey import FEWEST_TIMES
from mrdnode.toolbox.threads import for_each
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views

_MOST_COURSES, _WEAKEST_COURSE = 12, 5e-4  # More would not fit in memory at the patent's size of 64³.
_COURSES_FOR_MAPS = 3
_ITERATIONS, _TOLERANCE = 8, 0.004  # Later ones only fit aliasing.
_PIXELS_AT_ONCE = 2**14
_MOST_VOXELS, _MOST_SAMPLES = 2**14, 2**20  # Beyond these the joint fit's matrices take gigabytes.
_MOST_PASSES = 3  # of the joint fit; a fourth takes less than a tenth off the residual
_WORTH_A_PASS = 0.65  # A pass that leaves more than this of the residual's power is the last.
_MOST_MODEL_ERROR = 4  # times the median residual, which is mostly noise
_REST_BLUR_PX = 1.2


class EchoViews:
    """The views of all echo times, with the density weights of all of them together."""

    def __init__(
        self, views: Views, echoes: Array, times_s: Array, shape: Sequence[int], maps: Array | None = None
    ) -> None:
        """`echoes` gives each view's place in `times_s`, and ascends. Without sensitivity `maps`, Walsh's are made."""
        self._views, self._echoes, self._times_s, self._shape = views, echoes, times_s, tuple(shape)
        self._rows = [slice(*np.searchsorted(echoes, [echo, echo + 1])) for echo in range(len(times_s))]
        self._given_maps = maps

    @cached_property
    def _gridder(self) -> Gridder:
        return Gridder(self._views.trajectory, self._shape)

    @cached_property
    def _maps(self) -> Array:
        if self._given_maps is not None:
            return self._given_maps
        strongest = self._courses[:_COURSES_FOR_MAPS, self._echoes, None, None]
        first, *further = (self._gridder(self._views.data * course.conj()) for course in strongest)
        return walsh(first, 5, *further)

    @cached_property
    def _courses(self) -> Array:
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
        data, weights, maps = self._views.data if data is None else data, self._gridder.weights, self._maps
        signals = np.empty((len(self._rows), *self._shape), np.complex64)

        def grid(echo: int) -> None:
            rows = self._rows[echo]
            nufft = Nufft(self._views.trajectory[rows], self._shape, wrap=True)
            signals[echo] = combine(nufft.adjoint(data[rows], weights[rows] * len(signals)), maps)

        for_each(grid, range(len(signals)))
        return signals

    def by_bands(self, delays_s: Array) -> tuple[Array, Array]:
        """The signals, and what their fit leaves of the data. `delays_s[sample]` count from the echo time.

        A plain fit of the resonances' composites comes first. The joint fit refines it; but with too few echo times
        for a spectrum, or too many voxels, HYPR LR takes its noise out.
        """
        (trajectory, data), shape = self._views, self._shape
        if len(self._rows) < FEWEST_TIMES or math.prod(shape) > _MOST_VOXELS or data[:, 0].size > _MOST_SAMPLES:
            signals, rest = self._fitted_plainly()
            return constrained(signals), rest
        # The field and the coils move signal across the edge of k-space. On the recon matrix it would wrap around.
        fine = [size + 2 * math.ceil(size / 8) * (size > 1) for size in shape]
        shrunk = trajectory * np.divide(shape, fine, dtype=np.float32)[::-1][: trajectory.shape[2]]
        maps = None if self._given_maps is None else resampled(self._given_maps, fine)
        signals, rest = EchoViews(Views(shrunk, data), self._echoes, self._times_s, fine, maps)._fitted_jointly(
            delays_s
        )
        kspace = resize_centred(to_kspace(signals, (1, 2, 3)), shape)
        return to_image(kspace * _reached(trajectory, shape), (1, 2, 3)), rest

    def _fitted_jointly(self, delays_s: Array) -> tuple[Array, Array]:
        (signals, rest), maps = self._fitted_plainly(), self._maps
        joint = JointFit(self._views, self._gridder.weights, self._echoes, self._times_s, delays_s)
        for _ in range(_MOST_PASSES):
            before = self.power(rest)
            # The model's errors act as noise, but the first guess's are far larger than the fit's will be.
            noise = min(before, _MOST_MODEL_ERROR * float(np.median(np.abs(rest) ** 2)) / math.log(2))
            signals, rest, corrected = joint(signals, maps, noise)
            # A line that the basis lacks shows in the rest. Blurred, that adds little noise.
            signals += smoothed(self.gridded(rest), _REST_BLUR_PX)
            maps = corrected if self._given_maps is None else maps
            if self.power(rest) > _WORTH_A_PASS * before:
                break
        return signals, rest

    def left_by(self, signals: Array) -> Array:
        """The data less the projections of `signals`."""
        (trajectory, data), maps = self._views, self._maps
        nuffts = (Nufft(trajectory[rows], self._shape, wrap=True) for rows in self._rows)
        return np.asarray(data - np.concatenate([nufft(maps * at) for nufft, at in zip(nuffts, signals, strict=True)]))

    def power(self, data: Array) -> float:
        """Of a sample: the mean over the area of k-space, which is what an image shows."""
        return self._weighted_power(data, 1) / float(self._gridder.weights.sum(dtype=float))

    def gridded_variance(self, data: Array) -> float:
        """Of a voxel at one echo time, if `data` were gridded as noise."""
        return self._weighted_power(data, 2) * len(self._rows) / math.prod(self._shape)

    def _weighted_power(self, data: Array, exponent: int) -> float:
        weights = self._gridder.weights
        return sum(
            np.sum(np.abs(data[at]) ** 2 * weights[at, None] ** exponent, dtype=float) for at in self._rows
        ) / len(data[0])

    def _fitted_plainly(self) -> tuple[Array, Array]:
        """By least squares in the temporal subspace of `_courses`, with the gridded rest outside it."""
        encoding = self._gridder.nufft @ Sensitivities(self._maps)
        model = Subspace(self._courses, self._shape).seen_by(encoding, self._echoes)
        images = self._gridder.least_squares(model, self._views.data, _ITERATIONS, _TOLERANCE)
        rest = model(images)
        signals = self.gridded(np.subtract(self._views.data, rest, out=rest))
        flat, images = signals.reshape(len(signals), -1), images.reshape(len(images), -1)
        for start in range(0, flat.shape[1], _PIXELS_AT_ONCE):
            part = flat[:, start : start + _PIXELS_AT_ONCE]
            part += self._courses.T @ (images[:, start : start + _PIXELS_AT_ONCE] - self._courses.conj() @ part)
        return signals, rest

    def by_all_echoes(self, guard: float = 0.05) -> Array:
        """As published: one composite of all echo times, weighted by the complex ratio of the profiles.

        `signal = composite · mean over views of backprojection(P / Pc)`: equation 2 of US 7,408,347. `guard` is the
        least share of its peak that the composite's profile Pc is taken to have.
        """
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


def _reached(trajectory: Array, shape: Sequence[int]) -> Array:
    """The points of k-space `[z, y, x]` within the ellipsoid that the trajectory fills."""
    reach = np.abs(trajectory).max(axis=(0, 1))
    grid = np.stack(np.meshgrid(*(centred_range(size) / size for size in shape), indexing="ij")[::-1], axis=-1)
    return np.asarray(
        np.linalg.norm(grid[..., : len(reach)] / reach, axis=-1) < np.linalg.norm(trajectory / reach, axis=-1).max()
    )
