"""The SENSE model of one frame's spokes, for a list of pixels.

It equals `Nufft @ Sensitivities` within about 2%. But it sums along rays and transforms only their profiles, so
its cost goes with the pixels listed times the views: for a few spokes through a sparse scene, far less than a NUFFT's.
"""

from typing import Any

import numpy as np
import scipy.fft

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.operators import Operator
from mrdnode.toolbox.operators.axes import named
from mrdnode.toolbox.threads import inlined, kernel

_BINS_PER_SAMPLE = 3  # Linear interpolation between the bins then errs by 4% at the edge of k-space, and 1% half way.

# A pixel falls between two bins, whose coils lie side by side. The kernels take both as one run of floats, which is
# long enough for the compiler to use vector instructions. Indices are unsigned for the same reason.


@inlined
def _place(x: Any, y: Any, z: Any, step_x: Any, step_y: Any, step_z: Any, bins: int) -> tuple[Any, Any]:
    """The bin below a pixel, and that bin's share of it. Profiles are periodic, with the origin in the middle."""
    at = x * step_x + y * step_y + z * step_z + np.float32(0.5)
    at = min((at - np.floor(at)) * np.float32(bins), np.float32(bins - 1))
    below = min(int(at), bins - 2)
    return np.uint64(below), np.float32(below + 1) - at


@kernel
def _project(values: Array, maps: Array, positions: Array, steps: Array, waves: Array, profiles: Array) -> None:
    bins, coils, centre = profiles.shape[1], maps.shape[1], waves.shape[1] // 2
    seen, times_i = np.empty(2 * coils, np.complex64), np.empty(2 * coils, np.complex64)
    cells, plain, turned = profiles.reshape(-1).view(np.float32), seen.view(np.float32), times_i.view(np.float32)
    is_upper = (np.arange(4 * coils) >= 2 * coils).astype(np.float32)
    for pixel in range(len(positions)):
        x, y, z = positions[pixel, 0], positions[pixel, 1], positions[pixel, 2]
        column, row, plane = np.uint64(x + centre), np.uint64(y + centre), np.uint64(z + centre)
        for coil in range(coils):
            seen[coil] = seen[coil + coils] = each = values[pixel] * maps[pixel, coil]
            times_i[coil] = times_i[coil + coils] = complex(-each.imag, each.real)
        for view in range(np.uint64(len(steps))):
            below, share = _place(x, y, z, steps[view, 0], steps[view, 1], steps[view, 2], bins)
            phase = waves[0, column, view] * waves[1, row, view] * waves[2, plane, view]
            start = (view * np.uint64(bins) + below) * np.uint64(2 * coils)
            for at in range(np.uint64(4 * coils)):
                cells[start + at] += abs(share - is_upper[at]) * (phase.real * plain[at] + phase.imag * turned[at])


@kernel
def _backproject(values: Array, maps: Array, positions: Array, steps: Array, waves: Array, profiles: Array) -> None:
    bins, coils, centre = profiles.shape[1], maps.shape[1], waves.shape[1] // 2
    sums = np.empty((2, 2 * coils), np.complex64)  # weighted by the phase's real part, and by its imaginary part
    cells, plain, turned = profiles.reshape(-1).view(np.float32), sums[0].view(np.float32), sums[1].view(np.float32)
    is_upper = (np.arange(4 * coils) >= 2 * coils).astype(np.float32)
    for pixel in range(len(positions)):
        x, y, z = positions[pixel, 0], positions[pixel, 1], positions[pixel, 2]
        column, row, plane = np.uint64(x + centre), np.uint64(y + centre), np.uint64(z + centre)
        for at in range(np.uint64(4 * coils)):
            plain[at] = turned[at] = 0
        for view in range(np.uint64(len(steps))):
            below, share = _place(x, y, z, steps[view, 0], steps[view, 1], steps[view, 2], bins)
            phase = waves[0, column, view] * waves[1, row, view] * waves[2, plane, view]
            start = (view * np.uint64(bins) + below) * np.uint64(2 * coils)
            for at in range(np.uint64(4 * coils)):
                part = abs(share - is_upper[at]) * cells[start + at]
                plain[at] += phase.real * part
                turned[at] += phase.imag * part
        total = np.complex64(0)
        for coil in range(coils):
            real, imaginary = sums[0, coil] + sums[0, coil + coils], sums[1, coil] + sums[1, coil + coils]
            total += (real - np.complex64(1j) * imaginary) * maps[pixel, coil].conjugate()
        values[pixel] = total


class Rays(Operator):
    """`data = scale · Σ values · maps · exp(-2πi k·r)`, from `[pixel]` to `[readout, coil, sample]`.

    `trajectory[readout, sample, axis]` holds straight, evenly sampled spokes in cycles per pixel. They may miss the
    centre, as after a gradient delay. `positions[pixel, (x, y, z)]` are whole pixels, and `maps` is `[pixel, coil]`.
    """

    def __init__(self, trajectory: Array, positions: Array, maps: Array, scale: float) -> None:
        readouts, samples, axes = trajectory.shape
        super().__init__(named(pixel=len(maps)), named(readout=readouts, coil=maps.shape[1], sample=samples))
        # A spoke is `offset + harmonic · step`. The offset is a phase at each pixel, which splits by axis.
        steps, offsets = np.zeros((2, readouts, 3), np.float32)
        centre = int(np.linalg.norm(trajectory, axis=2).mean(axis=0).argmin())
        steps[:, :axes] = (trajectory[:, -1] - trajectory[:, 0]) / (samples - 1)
        offsets[:, :axes] = trajectory[:, centre]
        places = centred_range(2 * int(np.abs(positions).max(initial=0)) + 1)
        waves = np.exp(-2j * np.pi * offsets.T[:, None] * places[:, None]).astype(np.complex64, order="C")
        self._geometry = (np.ascontiguousarray(maps, np.complex64), positions, steps, waves)
        bins = int(scipy.fft.next_fast_len(_BINS_PER_SAMPLE * 2 * max(centre, samples - centre)))
        harmonics = np.arange(samples) - centre
        # This undoes the blur of the interpolation, and puts the centre of the image in the middle of the profile.
        self._gain = (scale * np.sinc(harmonics / bins) ** -2 * (1 - harmonics % 2 * 2)).astype(np.float32)
        self._profiles, self._centre = (readouts, bins, maps.shape[1]), centre
        self._data, self._pixels = (readouts, maps.shape[1], samples), len(maps)

    def forward(self, values: Array) -> Array:
        profiles = np.zeros(self._profiles, np.complex64)
        _project(np.ascontiguousarray(values, np.complex64), *self._geometry, profiles)
        spectra, data = scipy.fft.fft(profiles, axis=1, overwrite_x=True), np.empty(self._data, np.complex64)
        for samples, bins in self._halves():
            np.multiply(spectra[:, bins].swapaxes(1, 2), self._gain[samples], out=data[..., samples])
        return data

    def adjoint(self, data: Array) -> Array:
        spectra, values = np.zeros(self._profiles, np.complex64), np.empty(self._pixels, np.complex64)
        for samples, bins in self._halves():
            spectra[:, bins] = (data[..., samples] * self._gain[samples]).swapaxes(1, 2)
        _backproject(values, *self._geometry, scipy.fft.ifft(spectra, axis=1, norm="forward", overwrite_x=True))
        return values

    def _halves(self) -> list[tuple[slice, slice]]:
        """The samples before the centre of k-space and those from it on, each with their place in a profile's FFT."""
        centre, bins, samples = self._centre, self._profiles[1], self._data[2]
        return [(slice(centre), slice(bins - centre, bins)), (slice(centre, samples), slice(samples - centre))]
