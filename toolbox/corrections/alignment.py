"""Rigid motion from the imaging data: the poses, the image and the coil maps that together explain them best.

Aligned SENSE, Cordero-Grande et al., IEEE TCI 2:266 (2016), here by Gauss-Newton steps in the image and the poses at
once, from coarse to fine. The maps are polynomials, which ghosts cannot get into.
"""

from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.sensitivities import combine, referenced, resampled, strongest_mode, unit_length
from mrdnode.toolbox.corrections.rigid import RigidMotion, generators, places
from mrdnode.toolbox.corrections.samples import Samples, faultless, fitted, least_squares, on_grid
from mrdnode.toolbox.operators import Sensitivities
from mrdnode.toolbox.solvers import conjugate_gradients

# By dimensions: the most pixels across the grid, and the steps on it.
_LEVELS = {2: ((20, 6), (32, 6), (64, 4), (128, 2)), 3: ((16, 6), (32, 6))}
_STEPS_WITHOUT_SEARCH = 3
_ITERATIONS = 12
_DEGREE = {2: 7, 3: 4}  # of the maps
# A pixel is damped by the first over its squared brightness plus the second: a ghost by 0.2, and tissue by 0.001.
_PRIOR, _DARK = 1e-3, 0.003
_MOST_GAIN_ERROR = 0.4
_POSE_DAMPING = 1e-3  # of a usual shot's best-determined direction
_RIM_CYCLES_PER_PIXEL = 0.44  # The rest of a grid's k-space is left for the turns and the maps to spread into.


class Aligned(NamedTuple):
    poses: Array  # [shot, pose]
    shots: Array  # [readout], the pose of each
    maps: Array  # [coil, z, y, x], on the grid of the samples
    lag: float  # 1 if the coils stay where they are, and 0 if they move with the object
    left: float  # the power that the model leaves in a sample
    signal: float  # that of a sample
    cells: float  # how many samples those are means of


def aligned(samples: Samples, shots: Array, poses: Array, search: bool = True, loose: bool = False) -> Aligned:
    """`shots[readout]` index `poses`, from which the search starts. Without it only the image and maps are fitted.

    If the shots are `loose`, their borders are a guess, and a readout may take the pose of the shot before or after.
    """
    every = _LEVELS[samples.trajectory.shape[2]]
    levels = [every[0], *(level for before, level in pairwise(every) if before[0] < max(samples.shape))]
    maps, given, shots, lag = None, shots, shots.copy(), 1.0
    for size_px, steps in levels if search else [(levels[-1][0], _STEPS_WITHOUT_SEARCH)]:
        part, rows = _centre(samples, size_px)
        motion = RigidMotion(part.nufft, poses[shots[rows]], part.voxel_mm)
        maps, image = _first_guess(least_squares(motion, part.data, part.weights, 5), maps)
        for step in range(steps):
            behind = _coil_slopes(motion, maps, image, part)
            lagging = _summed(behind, poses[shots[rows]])
            left = part.data - motion(maps * image) - lag * lagging
            new_maps = _smooth_maps(maps * image + motion.H(left * part.weights[:, None]), image)
            maps, image = new_maps, combine(maps * image, new_maps)
            left = part.data - motion(maps * image)
            if step and (power := part.power(lagging)):
                lag = float(np.clip(np.vdot(lagging * part.weights[:, None], left).real / power, 0, 1))
            slopes = motion.slopes(maps * image) + lag * behind if search else np.zeros_like(behind)
            left -= lag * lagging
            change, moves = _step(motion, maps, image, slopes, left, part.weights, shots[rows], len(poses))
            image, poses = image + change, poses + moves
            if loose and step % 2:
                shots[rows] = _best_shots(part, maps * image, poses, given[rows])
            motion = RigidMotion(part.nufft, poses[shots[rows]], part.voxel_mm)
    assert maps is not None
    lagging = _summed(_coil_slopes(motion, maps, image, part), poses[shots[rows]])
    left, cells = _left_by(motion(maps * image) + lag * lagging, part), float(part.weights.sum()) * len(maps)
    maps = unit_length(resampled(maps, samples.shape))
    return Aligned(poses, shots, maps, lag, left / cells, part.power(part.data) / cells, cells)


def _left_by(expected: Array, samples: Samples) -> float:
    """Eddy currents give each real readout a slightly different gain, which is no sign of motion."""
    weighted = samples.weights[:, None] * expected.conj()
    shared, power = (np.sum(weighted * each, axis=(1, 2), keepdims=True) for each in (samples.data, expected))
    errors = (shared - power) / np.maximum(power.real, 1e-30)
    gains = 1 + errors / np.maximum(np.abs(errors) / _MOST_GAIN_ERROR, 1)
    return samples.power(samples.data - gains * expected)


def _best_shots(samples: Samples, coil_images: Array, poses: Array, shots: Array) -> Array:
    choices = np.clip(shots + np.array([[0], [-1], [1]]), 0, len(poses) - 1)
    lefts = (samples.data - RigidMotion(samples.nufft, poses[each], samples.voxel_mm)(coil_images) for each in choices)
    misfits = [np.sum(samples.weights[:, None] * np.abs(left) ** 2, axis=(1, 2)) for left in lefts]
    return np.asarray(choices[np.argmin(misfits, axis=0), np.arange(len(shots))])


def _first_guess(coil_images: Array, coarser_maps: Array | None) -> tuple[Array, Array]:
    if coarser_maps is None:
        maps = referenced(unit_length(coil_images), strongest_mode(coil_images))
    else:
        maps = resampled(coarser_maps, coil_images.shape[1:])
    for _ in range(4):
        maps = _smooth_maps(coil_images, combine(coil_images, maps))
    return maps, combine(coil_images, maps)


def _centre(samples: Samples, size_px: int) -> tuple[Samples, Array]:
    """The centre of k-space on a grid of at most `size_px`, and the readouts that reach it."""
    coarse = on_grid(samples, tuple(min(size, size_px) for size in samples.shape))
    weights = coarse.weights * (np.linalg.norm(coarse.trajectory, axis=2) < _RIM_CYCLES_PER_PIXEL)
    rows, columns = np.flatnonzero(weights.any(axis=1)), np.flatnonzero(weights.any(axis=0))
    k, weights = (each[np.ix_(rows, columns)] for each in (coarse.trajectory, weights))
    return replace(coarse, trajectory=k.clip(-0.5, 0.5), data=samples.data[rows][..., columns], weights=weights), rows


def _polynomials(shape: tuple[int, ...]) -> Array:
    """`[term, z, y, x]`"""
    degree = _DEGREE[2 if shape[0] == 1 else 3]
    z, y, x = (np.polynomial.legendre.legvander(np.linspace(-1, 1, size), min(degree, size - 1)).T for size in shape)
    orders = [each for each in product(range(len(z)), range(len(y)), range(len(x))) if sum(each) <= degree]
    return np.stack([z[a, :, None, None] * y[b, :, None] * x[c] for a, b, c in orders]).astype(np.float32)


def _smooth_maps(coil_images: Array, image: Array) -> Array:
    """The polynomials that, times `image`, come nearest to the coil images."""
    terms = _polynomials(image.shape).reshape(-1, image.size)
    power = np.abs(image.ravel()) ** 2
    gram = (terms * power) @ terms.T.astype(float)
    gram += (1e-6 * np.trace(gram) / len(gram) or 1) * np.eye(len(gram))
    right = terms @ (coil_images * image.conj()).reshape(len(coil_images), -1).T
    return unit_length((np.linalg.solve(gram, right).T @ terms).reshape(coil_images.shape).astype(np.complex64))


def _coil_slopes(motion: RigidMotion, maps: Array, image: Array, samples: Samples) -> Array:
    """`[pose, readout, coil, sample]`: what a pose adds because the coils stay behind, to first order."""
    pixel_mm = np.array(samples.voxel_mm[::-1][: samples.trajectory.shape[2]])
    along = np.stack([np.gradient(maps, size, axis=-1 - axis) for axis, size in enumerate(pixel_mm)])
    moves = np.einsum("pab,b...->pa...", generators(len(pixel_mm)), places(samples.shape, pixel_mm))
    return np.stack([motion(slope * image) for slope in (*along, *np.einsum("pa...,ac...->pc...", moves, along))])


def _summed(slopes: Array, poses: Array) -> Array:
    return np.asarray(np.einsum("rp,prcs->rcs", poses.astype(np.float32), slopes))


def _step(
    motion: RigidMotion, maps: Array, image: Array, slopes: Array, left: Array, weights: Array, shots: Array, count: int
) -> tuple[Array, Array]:
    """The changes of the image and of the poses that best explain `left`, with a prior that dark pixels are empty."""
    model, weights = motion @ Sensitivities(maps), weights[:, None]
    members = (shots == np.arange(count)[:, None]).astype(np.float32)  # [shot, readout]
    slopes = slopes.transpose(1, 0, 2, 3).reshape(len(shots), len(slopes), -1)  # [readout, pose, sample of any coil]
    weighted = slopes.conj() * np.broadcast_to(weights, left.shape).reshape(len(shots), 1, -1)
    curvatures = np.tensordot(members, (weighted @ slopes.swapaxes(1, 2)).real, 1).astype(float)
    # Poses are solved for in units of their own effect, and those that have next to none stay as they are.
    strengths, axes = np.linalg.eigh(curvatures)
    damping = _POSE_DAMPING * np.median(strengths[strengths[:, -1] > 0, -1]) if strengths.any() else 1
    units = (axes / np.sqrt(strengths.clip(0) + damping)[:, None]).astype(np.float32)
    held = (damping / (strengths.clip(0) + damping)).astype(np.float32)
    brightness = np.abs(image) / (np.percentile(np.abs(image), 98) or 1)
    prior = _PRIOR / (brightness**2 + _DARK)

    def parts(vector: Array) -> tuple[Array, Array]:
        return vector[: image.size].reshape(image.shape), vector[image.size :].real.reshape(count, -1)

    def back(data: Array, of_image: Array, of_poses: Array | float) -> Array:
        by_shot = members @ (weighted @ data.reshape(len(shots), -1, 1))[..., 0].real
        in_units = np.einsum("spq,sp->sq", units, by_shot) + of_poses
        return np.concatenate([(model.H(data * weights) + of_image).ravel(), in_units.ravel()])

    def normal(vector: Array) -> Array:
        change, steps = parts(vector)
        moved = np.einsum("spq,sq->sp", units, steps)[shots, None] @ slopes
        return back(model(change) + moved.reshape(left.shape), prior * change, held * steps)

    change, steps = parts(conjugate_gradients(normal, back(left, -prior * image, 0), _ITERATIONS))
    return change, np.einsum("spq,sq->sp", units, steps)


def still(samples: Samples, poses: Array, maps: Array, lag: float) -> Array:
    """The samples that the object would have given at rest. `poses` has a row for each readout."""
    motion = RigidMotion(samples.nufft, poses, samples.voxel_mm)
    image = least_squares(motion @ Sensitivities(maps), samples.data, samples.weights, 8)
    behind = _summed(_coil_slopes(motion, maps, image, samples), poses)
    samples = replace(samples, data=samples.data - lag * behind)
    return faultless(samples, fitted(samples, motion, maps), motion.turn)
