"""Coil sensitivity maps `[coil, z, y, x]`, of unit length at each pixel."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from mrdnode.toolbox import scratch
from mrdnode.toolbox.arrays import Array, centred_range, resize_centred
from mrdnode.toolbox.coils.channels import divided, root_sum_of_squares
from mrdnode.toolbox.fourier import to_image, to_kspace
from mrdnode.toolbox.threads import in_parallel

Method = Literal["walsh", "espirit", "ratio"]

_POWER_ITERATIONS = 3  # Where there is signal one eigenvalue dominates, so few are needed.
_ESPIRIT_CUTOFF = 0.02  # of the largest singular value, as in the authors' examples
# Per sample of the kernel, the signal fills little more than one dimension. Were the noise of a weak scan let in too,
# every eigenvalue would be 1.
_MOST_RANK = 2.5
_COARSE_PX = 48  # Maps are smooth, so they are found on a small matrix and interpolated.
_LEAST_PEAK_POWER = 30  # over the median of the ACS region; noise alone stays under 10


def combine(coil_images: Array, maps: Array) -> Array:
    """The complex image that best explains the coil images, `Σ conj(map) · image`. Roemer et al., MRM 16:192 (1990)."""
    sums = (np.einsum("c...,c...->...", maps[some].conj(), coil_images[some]) for some in scratch.pieces(coil_images))
    return np.asarray(sum(sums))


def unit_length(maps: Array) -> Array:
    """Divided by their root sum of squares. Of low-resolution coil images, this is the plain ratio estimate."""
    return divided(maps, root_sum_of_squares(maps))


def strongest_mode(coil_images: Array) -> Array:
    """The mixture of coils `[coil]` that holds most of the signal, with its largest weight real."""
    columns = coil_images.reshape(len(coil_images), -1)
    columns = columns / (np.abs(columns).max() or 1)
    mode = np.linalg.eigh(columns @ columns.conj().T)[1][:, -1]
    return np.asarray(mode * np.exp(-1j * np.angle(mode[np.abs(mode).argmax()])), np.complex64)


def referenced(maps: Array, mode: Array) -> Array:
    """With the phase of one virtual coil taken out, so that the object keeps its own."""
    virtual = np.tensordot(mode.conj(), maps, 1)
    return np.asarray(maps * np.exp(-1j * np.angle(virtual)), np.complex64)


def walsh(coil_images: Array, width_px: int = 7, *further: Array) -> Array:
    """Maps from `coil_images[coil, z, y, x]`: the leading eigenvector of `Σ x xᴴ` over `width_px` around each pixel.

    Walsh et al., MRM 43:682 (2000), by the power iteration of Inati et al., ISMRM 2014, 4407.

    `further` images through the same coils, such as those of other resonances, add to the covariance.
    """
    sets = np.stack([coil_images, *further])
    sets = sets / (np.abs(sets).max() or 1)
    sizes = [min(width_px, size) for size in sets.shape[2:]]
    mode = strongest_mode(sets.swapaxes(0, 1))
    # Starting from the images themselves leaves no holes where the strongest mode has none of the signal.
    maps = referenced(unit_length(sets[0]), mode)
    for _ in range(_POWER_ITERATIONS):
        products = np.sum([images * combine(images, maps).conj() for images in sets], axis=0)
        maps = unit_length(
            np.stack(in_parallel(lambda coil: scipy.ndimage.uniform_filter(coil, sizes), list(products)))
        )
        maps = referenced(maps, mode)
    return maps


def espirit(coil_images: Array, calibration_px: int | Sequence[int] = 24, kernel_px: int = 5) -> Array:
    """Maps from the central `calibration_px` of the k-space of `coil_images[coil, z, y, x]` (the ACS region).

    Its patches of `kernel_px` (one less in 3D) span a signal space. At each pixel the map is the eigenvector, of
    eigenvalue 1, of the projection onto that space. One set, not cropped. Uecker et al., MRM 71:990 (2014).
    """
    shape = coil_images.shape[1:]
    block = resize_centred(to_kspace(coil_images, (1, 2, 3)), np.minimum(calibration_px, shape).tolist())
    maps = referenced(espirit_modes(block, espirit_matrix(shape), kernel_px)[1][-1], strongest_mode(coil_images))
    return unit_length(resampled(maps, shape))


def espirit_matrix(shape: Sequence[int]) -> list[int]:
    return [min(size, _COARSE_PX if min(shape) == 1 else _COARSE_PX // 2) for size in shape]


def espirit_modes(block: Array, coarse: Sequence[int], kernel_px: int = 5) -> tuple[Array, Array]:
    """Eigenvalues `[mode, *coarse]` in rising order, and their vectors `[mode, coil, *coarse]`, of the ACS `block`."""
    coils = len(block)
    kernel = [min(kernel_px if min(coarse) == 1 else kernel_px - 1, max(size // 3, 1)) for size in block.shape[1:]]
    patches = np.moveaxis(sliding_window_view(block / (np.abs(block).max() or 1), kernel, axis=(1, 2, 3)), 0, 3)
    patches = patches.reshape(-1, coils * math.prod(kernel))
    powers, modes = np.linalg.eigh(patches.T @ patches.conj())
    most = math.ceil(min(_MOST_RANK, 0.75 * coils) * math.prod(kernel))
    modes = modes[:, powers >= _ESPIRIT_CUTOFF**2 * powers.max()][:, -most:]
    projection = (modes @ modes.conj().T).reshape(coils, *kernel, coils, *kernel)
    operator = np.zeros((coils, coils, *coarse), np.complex64)
    for tap in np.ndindex(*kernel):
        slots = np.ix_(
            *((np.arange(width) - at + size // 2) % size for width, at, size in zip(kernel, tap, coarse, strict=True))
        )
        operator[:, :, *slots] += np.moveaxis(projection[..., *tap], -1, 1)
    values, vectors = np.linalg.eigh(np.moveaxis(to_image(operator, (2, 3, 4)), (0, 1), (-2, -1)))
    scale = math.sqrt(math.prod(coarse)) / math.prod(kernel)
    return np.moveaxis(values, -1, 0) * scale, np.moveaxis(vectors, (-1, -2), (0, 1))


def resampled(smooth: Array, shape: Sequence[int], fractions: Sequence[float] = (1, 1, 1)) -> Array:
    """`smooth[..., z, y, x]` on another matrix, which covers `fractions` of its field of view; linearly."""
    for axis in (-1, -2, -3):
        cells, size = smooth.shape[axis], shape[axis]
        places = np.clip(centred_range(size) * fractions[axis] * cells / size + cells // 2, 0, cells - 1)
        below = np.floor(places).astype(int)
        beyond = (places - below).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
        slopes = np.diff(smooth, axis=axis, append=np.take(smooth, [-1], axis))
        smooth = np.take(smooth, below, axis) + beyond * np.take(slopes, below, axis)
    return smooth


def enlarged(coarse: Array, shape: Sequence[int], fractions: Sequence[float], on_disk: bool = False) -> Array:
    """`unit_length` of the `resampled` maps, a few coils at a time."""
    maps = scratch.zeros((len(coarse), *shape), on_disk)
    for some in scratch.pieces(maps):
        maps[some] = resampled(coarse[some], shape, fractions)
    scale = divided(np.ones(shape, np.float32), root_sum_of_squares(maps))
    for some in scratch.pieces(maps):
        maps[some] *= scale
    return maps


def inset(given: Array, maps: Array) -> Array:
    """`maps[coil, z, y, x]` with `given`, of a field of view no larger, in their middle."""
    covered = resize_centred(np.ones(given.shape[1:], bool), maps.shape[1:])
    return np.where(covered, resize_centred(given, maps.shape[1:]), maps)


def low_resolution(acs: Array, shape: Sequence[int]) -> Array:
    """Coil images of `shape` from `acs[coil, kz, ky, kx]`, under a Hann window against ringing."""
    tapers = [np.cos(np.pi * centred_range(size) / (size + 1), dtype=np.float32) ** 2 for size in acs.shape[1:]]
    return to_image(resize_centred(acs * math.prod(np.ix_(*tapers)), shape), (1, 2, 3))


def estimate_maps(acs: Array, shape: Sequence[int], method: Method, fractions: Sequence[float] = (1, 1, 1)) -> Array:
    """Maps `[coil, *shape]` from `acs[coil, kz, ky, kx]`, over `fractions` of its field of view."""
    coarse = _coarse(acs, shape)
    low = low_resolution(acs, coarse)
    if method == "espirit":
        maps = espirit(to_image(resize_centred(acs, coarse), (1, 2, 3)), acs.shape[1:])
    else:
        maps = walsh(low, 3) if method == "walsh" else referenced(unit_length(low), strongest_mode(low))
    return unit_length(resampled(maps, shape, fractions))


def unexplained(acs: Array, maps: Array, fractions: Sequence[float] = (1, 1, 1)) -> float:
    """The share of the power of the low-resolution coil images that lies across `maps`; 0 if there is only noise."""
    powers = root_sum_of_squares(acs / (np.abs(acs).max() or 1)) ** 2
    if powers.max() <= _LEAST_PEAK_POWER * np.median(powers):
        return 0.0
    coarse = _coarse(acs, maps.shape[1:])
    low = resampled(low_resolution(acs / np.abs(acs).max(), coarse), coarse, fractions)
    # The nearest pixels, since interpolation would shorten maps whose phase is rough.
    nearest = [
        np.clip(np.rint(centred_range(cells) * size / cells).astype(int) + size // 2, 0, size - 1)
        for cells, size in zip(coarse, maps.shape[1:], strict=True)
    ]
    levels = root_sum_of_squares(low)
    bright = levels >= 0.3 * levels.max()  # Elsewhere noise and blur would count, and masked maps are zero.
    along = np.abs(combine(low, maps[:, *np.ix_(*nearest)]))
    return float(1 - np.sum(along[bright] ** 2) / np.sum(levels[bright] ** 2))


def _coarse(acs: Array, shape: Sequence[int]) -> list[int]:
    most_px = 2 * _COARSE_PX if shape[0] == 1 else _COARSE_PX
    return [1 if held == 1 else max(min(size, most_px), held) for held, size in zip(acs.shape[1:], shape, strict=True)]


def with_phase_of(coil_images: Array, maps: Array) -> Array:
    """`maps` that hold the phase of the image too, so that it is real."""
    return np.asarray(maps * np.exp(1j * np.angle(combine(coil_images, maps))), np.complex64)
