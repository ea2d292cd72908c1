"""Rigid motion from navigators: the same path through k-space, read in every shot.

Any path will do. A line shows the shift along itself; a circle or a spiral also shows a turn. Fu et al., MRM 34:746
(1995).
"""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.corrections.rigid import POSE_SIZES, RigidMotion, rotations
from mrdnode.toolbox.corrections.samples import Samples, least_squares
from mrdnode.toolbox.operators import Nufft

_ROUNDS = 8
_TRIAL_DEG = 10  # A path shows a turn if most of it, turned by so much, stays within reach of its own samples.
_REACH_CYCLES, _MOST = 0.6, 0.8
_FIRST_ANGLES_DEG = np.arange(-15, 16, 1.5)


class Navigated(NamedTuple):
    poses: Array  # [shot, pose], from the first shot
    seen: Array  # [pose], whether the path shows it; the others are zero
    left: float  # the power of a sample's difference from the first shot's, once they are aligned
    before: float  # the same, as they came
    signal: float


def navigated(navigators: Samples) -> Navigated:
    """Each readout of `navigators` is one shot's, and all have the same path."""
    path, first, shape = navigators.trajectory[:1], navigators.data[:1], navigators.shape
    shots, dimensions = len(navigators.data), path.shape[2]
    cycles = path[0] * np.array(shape[::-1][:dimensions])
    seen = np.concatenate([np.ptp(cycles, axis=0) > 0.5, _turns_seen(navigators.k_per_mm[0], navigators)])
    # Edges move with the object, while the shading at the centre of k-space stays with the coils.
    weights = np.maximum(np.linalg.norm(cycles, axis=1), 0.5).astype(np.float32)
    weights /= weights.mean()
    once = Nufft(path, shape, wrap=True)
    coil_images = least_squares(once, first, np.ones(path.shape[:2], np.float32), iterations=40)
    unfitted = first - once(coil_images)

    def expected(poses: Array) -> tuple[RigidMotion, Array]:
        motion = RigidMotion(navigators.nufft, poses, navigators.voxel_mm)
        return motion, motion(coil_images) + unfitted * motion.turn[:, None]

    def gains(model: Array, data: Array) -> Array:
        """Each coil of each shot has its own: the object moves through their maps, and the field drifts."""
        shared, power = (np.sum(weights * model.conj() * each, axis=-1, keepdims=True) for each in (data, model))
        return np.asarray(shared / np.maximum(power.real, 1e-30))

    def misfit(model: Array) -> float:
        return float(np.mean(weights * np.abs(navigators.data - gains(model, navigators.data) * model)[1:] ** 2))

    poses = np.zeros((shots, POSE_SIZES[dimensions]))
    if dimensions == 2 and seen[2]:
        poses[:, 2] = _first_angles(navigators, coil_images, weights)
    poses[:, :dimensions] = _first_shifts(navigators, expected(poses)[1], weights) * seen[:dimensions]
    for _ in range(_ROUNDS):
        motion, model = expected(poses)
        gain, slopes = gains(model, navigators.data), motion.slopes(coil_images)[seen]
        slopes = gain * (slopes - gains(model, slopes) * model)
        curvatures = np.einsum("prcs,qrcs->rpq", weights * slopes.conj(), slopes).real.astype(float)
        pulls = np.einsum("prcs,rcs->rp", weights * slopes.conj(), navigators.data - gain * model).real
        poses[:, seen] += (np.linalg.pinv(curvatures, 1e-6) @ pulls[..., None])[..., 0]
    signal = float(np.mean(weights * np.abs(navigators.data) ** 2))
    return Navigated(poses, seen, misfit(expected(poses)[1]), misfit(first), signal)


def _turns_seen(k_per_mm: Array, navigators: Samples) -> Array:
    dimensions = k_per_mm.shape[1]
    fov_mm = np.multiply(navigators.shape, navigators.voxel_mm)[::-1][:dimensions]
    tree, trials = scipy.spatial.KDTree(k_per_mm * fov_mm), _TRIAL_DEG * np.eye(POSE_SIZES[dimensions])[dimensions:]
    seen = []
    for turn in rotations(trials):
        moves = np.linalg.norm((k_per_mm @ turn - k_per_mm) * fov_mm, axis=1).max() > _REACH_CYCLES
        seen.append(moves and np.mean(tree.query(k_per_mm @ turn * fov_mm)[0] < _REACH_CYCLES) > _MOST)
    return np.array(seen)


def _first_angles(navigators: Samples, coil_images: Array, weights: Array) -> Array:
    """By the magnitudes, which a shift leaves alone."""
    trials = np.outer(_FIRST_ANGLES_DEG, [0, 0, 1])
    paths = Nufft(np.repeat(navigators.trajectory[:1], len(trials), axis=0), navigators.shape, wrap=True)
    turned = np.abs(RigidMotion(paths, trials, navigators.voxel_mm)(coil_images))
    likeness = np.einsum("rcs,tcs->rt", weights * np.abs(navigators.data), turned)
    lengths = np.sqrt(np.sum(weights * turned**2, axis=(1, 2)) + 1e-30)
    return np.asarray(_FIRST_ANGLES_DEG[np.argmax(likeness / lengths, axis=1)])


def _first_shifts(navigators: Samples, expected: Array, weights: Array) -> Array:
    """In mm, to the nearest pixel: the peak of each shot's cross-correlation."""
    path, shape = navigators.trajectory[:1], np.array(navigators.shape)
    nufft, products = (
        Nufft(path, navigators.shape, wrap=True),
        weights * np.sum(navigators.data * expected.conj(), axis=1),
    )
    offsets = np.indices(navigators.shape).reshape(3, -1).T - shape // 2
    # Where the path leaves a direction open, the least shift wins.
    preference = 1 - np.sum((offsets / shape) ** 2, axis=1)
    peaks = [np.argmax(np.abs(nufft.H(each[None, None])).ravel() * preference) for each in products]
    return np.asarray((offsets[peaks] * navigators.voxel_mm)[:, ::-1][:, : path.shape[2]])
