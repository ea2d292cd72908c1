"""Compressed sensing of Cartesian k-space `[coil, z, y, x]`. A volume is solved plane by plane along its readout."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.coils import calibration
from mrdnode.toolbox.coils.sensitivities import resampled, unit_length
from mrdnode.toolbox.fourier import to_image
from mrdnode.toolbox.operators import Fourier, Sampling, Sensitivities
from mrdnode.toolbox.sparsity.recovery import Problem, Progress, Recovered, recover
from mrdnode.toolbox.trajectories.views import Views

_NOISE_SAMPLES = 2**14  # of each coil; they give the variance to about a percent


class Sampled(NamedTuple):
    """One frame, as the planes that are problems of their own."""

    samples: Array  # [plane, coil, sample], where the mask is true
    mask: Array  # [1, row, column]

    @classmethod
    def of(cls, kspace: Array, lines: Array, columns: slice) -> Self:
        if len(lines) > 1:
            return cls(np.stack([to_image(coil[lines], (1,)).T for coil in kspace], axis=1), lines[None])
        mask = np.zeros(kspace.shape[1:], bool)
        mask[lines, columns] = True
        return cls(kspace[:, mask][None], mask)


class Plane(NamedTuple):
    samples: list[Array]  # of each frame, [coil, sample]
    masks: list[Array]
    maps: Array  # [set, coil, 1, row, column], on any matrix


def noise_variance(kspace: Array, lines: Array, columns: slice) -> float:
    """Of a complex sample, from the data alone."""
    z, y = np.nonzero(lines)
    x = centred_range(kspace.shape[3])[columns] / kspace.shape[3]
    step = max(len(z) * len(x) // _NOISE_SAMPLES, 1)
    z, y = z[::step], y[::step]
    off_centre = np.hypot(*((at - size // 2) / size for at, size in zip((z, y), lines.shape, strict=True)))
    k = np.stack(np.broadcast_arrays(x, off_centre[:, None]), axis=2)
    return calibration.sample_noise_variance(Views(k, kspace[:, z, y, columns].swapaxes(0, 1)))


def planes_of(frames: Sequence[Sampled], maps: Array, volume: bool) -> list[Plane]:
    """`maps[set, coil, z, y, x]` cover the encoded field of view, on any matrix."""
    count, masks = len(frames[0].samples), [frame.mask for frame in frames]
    by_plane = np.moveaxis(resampled(maps, (*maps.shape[2:4], count)), 4, 0)[:, :, :, None] if volume else [maps]
    return [Plane([frame.samples[at] for frame in frames], masks, by_plane[at]) for at in range(count)]


def joined(planes: Sequence[Array], volume: bool) -> Array:
    """`[frame, set, z, y, x]`, from each plane's images."""
    return np.stack([plane[:, :, 0] for plane in planes], axis=4) if volume else planes[0]


def solve(
    plane: Plane, noise: float, peak: float, strength: float, progress: Progress = lambda rounds: None
) -> tuple[Recovered, float]:
    """The images `[frame, set, 1, row, column]`, and the mean power of the data less the model."""
    maps = resampled(plane.maps, plane.masks[0].shape)
    maps[0] = unit_length(maps[0])
    sets, fourier = [Sensitivities(each) for each in maps], Fourier(maps.shape[2:])
    aliasings = [fourier.H @ Sampling(mask) @ fourier for mask in plane.masks]

    def spread(images: Array) -> Array:
        first, *others = (coils(image) for coils, image in zip(sets, images, strict=True))
        return np.asarray(sum(others, first))

    def gathered(coil_images: Array) -> Array:
        return np.stack([coils.adjoint(coil_images) for coils in sets])

    def normal(series: Array) -> Array:
        return np.stack([gathered(aliasing(spread(each))) for aliasing, each in zip(aliasings, series, strict=True)])

    def misfit(series: Array) -> float:
        frames = zip(series, plane.samples, plane.masks, strict=True)
        left = np.hstack([fourier(spread(images))[:, mask] - samples for images, samples, mask in frames])
        return float(np.sqrt(np.mean(np.abs(left) ** 2, dtype=float)))

    mean, right_sides = np.zeros(maps.shape[1:], np.complex64), []
    for samples, mask in zip(plane.samples, plane.masks, strict=True):
        kspace = np.zeros_like(mean)
        kspace[:, mask] = samples
        mean += kspace
        right_sides.append(gathered(fourier.H(kspace)))
    start = gathered(fourier.H(mean / np.maximum(np.sum(plane.masks, axis=0), 1).astype(np.float32)))
    found = recover(Problem(normal, np.stack(right_sides), misfit, start), noise, peak, strength, progress)
    return found, misfit(found.images) ** 2
