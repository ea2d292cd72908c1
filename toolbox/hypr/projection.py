"""Projection of a list of pixels onto the views of a radial scan, and back. In 3D these are Radon planes."""

import numpy as np
import scipy.fft

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.threads import for_each, kernel, shares
from mrdnode.toolbox.trajectories.spokes import Spokes

BINS_PER_SAMPLE = 4  # Linear interpolation between bins this fine errs by about a percent.
COARSE = 8  # Bins that are taken together in a coarse profile.

_SHORT_OF_ONE = 1 - 2e-7  # Keeps a position that rounds to a whole period inside the profile.


@kernel
def _project(values: Array, positions: Array, directions: Array, profiles: Array) -> None:
    bins, lanes = np.uint64(profiles.shape[1]), np.uint64(profiles.shape[2])
    span = np.float32(bins * _SHORT_OF_ONE)
    for view in range(len(directions)):
        x, y, z = directions[view]
        profile = profiles[view]
        for pixel in range(len(positions)):
            at = positions[pixel, 0] * x + positions[pixel, 1] * y + positions[pixel, 2] * z
            at = (at - np.floor(at)) * span
            below = np.uint64(at)
            above = below + np.uint64(1) if below + np.uint64(1) < bins else np.uint64(0)
            upper = at - np.float32(below)
            lower = np.float32(1) - upper
            for lane in range(lanes):
                profile[below, lane] += lower * values[pixel, lane]
            for lane in range(lanes):
                profile[above, lane] += upper * values[pixel, lane]


@kernel
def _backproject(values: Array, positions: Array, directions: Array, profiles: Array) -> None:
    bins, lanes = np.uint64(profiles.shape[1]), np.uint64(profiles.shape[2])
    span = np.float32(bins * _SHORT_OF_ONE)
    for view in range(len(directions)):
        x, y, z = directions[view]
        profile = profiles[view]
        for pixel in range(len(positions)):
            at = positions[pixel, 0] * x + positions[pixel, 1] * y + positions[pixel, 2] * z
            at = (at - np.floor(at)) * span
            below = np.uint64(at)
            above = below + np.uint64(1) if below + np.uint64(1) < bins else np.uint64(0)
            upper = at - np.float32(below)
            lower = np.float32(1) - upper
            for lane in range(lanes):
                values[pixel, lane] += lower * profile[below, lane] + upper * profile[above, lane]


def pixel_positions(mask: Array) -> Array:
    """`[pixel, (x, y, z)]` from the centre, of the true pixels of `mask[z, y, x]`."""
    return np.ascontiguousarray((np.argwhere(mask) - np.array(mask.shape) // 2)[:, ::-1], np.float32)


class Projector:
    """Between pixel values `[pixel, channel]`, profiles `[view, bin, channel]` and samples.

    By the Fourier slice theorem a spoke is the transform of the profile `Σ values · δ(position·direction − bin)`, so
    the cost goes with the pixels listed and not with the matrix. A profile is periodic, with bin 0 at the centre of the
    image. The spokes must be evenly sampled.
    """

    def __init__(self, spokes: Spokes, positions: Array) -> None:
        steps = spokes.steps
        views, samples = spokes.radii.shape
        wanted = BINS_PER_SAMPLE * 2 * np.abs(spokes.radii / steps[:, None]).max()
        self.bins = COARSE * int(scipy.fft.next_fast_len(int(np.ceil(wanted / COARSE - 0.1))))
        self._positions = positions
        self._directions = np.zeros((views, 3), np.float32)
        self._directions[:, : spokes.directions.shape[1]] = spokes.directions * steps[:, None]
        first = spokes.radii[:, 0] / steps
        harmonics = np.round(first).astype(int)[:, None] + np.arange(samples)
        self._slots = (np.arange(views)[:, None], harmonics % self.bins)
        # Linear interpolation damps high frequencies, and the samples may lie between the profile's harmonics.
        self._gain = (np.sinc(harmonics / self.bins) ** -2)[..., None].astype(np.float32)
        self._coarse_response = (np.sinc(spokes.radii / steps[:, None] * COARSE / self.bins) ** 2).astype(np.float32)
        phase = -2 * np.pi * np.outer(first - np.round(first), np.fft.fftfreq(self.bins)).astype(np.float32)
        self._shift = (np.cos(phase) + 1j * np.sin(phase))[..., None]

    def project(self, values: Array, *, coarse: bool = False) -> Array:
        bins = self.bins // COARSE if coarse else self.bins
        profiles = np.zeros((len(self._directions), bins, values.shape[1]), values.dtype)
        lanes = np.ascontiguousarray(values).view(np.float32)
        for_each(
            lambda views: _project(lanes, self._positions, self._directions[views], profiles[views].view(np.float32)),
            shares(len(profiles)),
        )
        return profiles

    def backproject(self, profiles: Array) -> Array:
        """The sum over the views; the adjoint of `project`."""
        values = np.zeros((len(self._positions), profiles.shape[2]), profiles.dtype)
        lanes = np.ascontiguousarray(profiles).view(np.float32)
        for_each(
            lambda part: _backproject(values[part].view(np.float32), self._positions[part], self._directions, lanes),
            shares(len(values)),
        )
        return values

    def forward(self, values: Array) -> Array:
        """Samples `[view, sample, channel]` of `Σ values · exp(-2πi k·r)`."""
        spectra = scipy.fft.fft(self.project(values) * self._shift, axis=1, overwrite_x=True)
        return np.asarray(spectra[self._slots] * self._gain)

    def adjoint(self, samples: Array) -> Array:
        return self.backproject(self.profiles(samples * self._gain))

    def profiles(self, samples: Array) -> Array:
        """The unscaled inverse transform of each view of `samples[view, sample, channel]`."""
        spectra = np.zeros((len(samples), self.bins, samples.shape[2]), np.complex64)
        spectra[self._slots] = samples
        profiles: Array = scipy.fft.ifft(spectra, axis=1, norm="forward", overwrite_x=True)
        profiles *= self._shift.conj()
        return profiles

    def coarse_profiles(self, samples: Array) -> Array:
        """What a coarse `project` gives for the object whose `forward` is `samples`."""
        profiles = self.profiles(samples * self._coarse_response[..., None])
        return np.asarray(profiles[:, ::COARSE] * (COARSE / self.bins))
