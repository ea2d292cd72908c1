"""An object that shifts and turns between readouts, as an operator."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.operators import Nufft, Operator

POSE_SIZES = {2: 3, 3: 6}  # by dimensions


class RigidMotion(Operator):
    """The samples of an object whose point r lies at `R r + shift` in each readout, to use in place of `nufft`.

    `poses[readout, (x, y, angle)]` are in mm and degrees; the angle turns x towards y, about pixel `N // 2`. In 3D they
    are `(x, y, z)` and a rotation vector. `voxel_mm` is `(z, y, x)`. A shift is a phase and a turn one of the
    trajectory, so nothing is interpolated. It moves the coil images, and so the coils with the object.
    """

    def __init__(self, nufft: Nufft, poses: Array, voxel_mm: Sequence[float] = (1, 1, 1)) -> None:
        readouts, _, dimensions = nufft.trajectory.shape
        poses, wanted = np.asarray(poses, float), (readouts, POSE_SIZES[dimensions])
        if poses.shape != wanted or not np.isfinite(poses).all():
            raise ValueError(f"expected finite poses [readout, shifts and angles] of {wanted}, not of {poses.shape}")
        super().__init__(nufft.takes, nufft.gives)
        self._pixel_mm = np.array(voxel_mm[::-1][:dimensions], float)
        self._k_per_mm = nufft.trajectory / self._pixel_mm
        self._turned_per_mm = self._k_per_mm @ rotations(poses)
        self._nufft = Nufft((self._turned_per_mm * self._pixel_mm).astype(np.float32), nufft.shape, wrap=True)
        cycles = np.einsum("rsa,ra->rs", self._k_per_mm, poses[:, :dimensions])
        self.turn: Array = np.exp(-2j * np.pi * cycles).astype(np.complex64)  # [readout, sample], of the shifts

    def forward(self, coil_images: Array) -> Array:
        return np.asarray(self._nufft.forward(coil_images) * self.turn[:, None])

    def adjoint(self, data: Array) -> Array:
        return self._nufft.adjoint(data * self.turn.conj()[:, None])

    def slopes(self, coil_images: Array) -> Array:
        """`[pose, readout, coil, sample]`: how the samples change with each part of a pose, for small angles."""
        data, places_mm = self(coil_images), places(self._nufft.shape, self._pixel_mm)
        by_shift = np.moveaxis(self._k_per_mm, 2, 0)[:, :, None] * data
        moments = np.stack([self(coil_images * along) for along in places_mm])
        by_angle = np.einsum(
            "pab,rsa,brcs->prcs", generators(len(places_mm)), self._turned_per_mm, moments, optimize=True
        )
        return np.asarray(-2j * np.pi * np.concatenate([by_shift, by_angle]), np.complex64)


def rotations(poses: Array) -> Array:
    """`[pose, axis, axis]`"""
    if poses.shape[1] == POSE_SIZES[3]:
        return np.asarray(Rotation.from_rotvec(poses[:, 3:], degrees=True).as_matrix())
    return np.asarray(Rotation.from_rotvec(poses[:, 2:] * [0, 0, 1], degrees=True).as_matrix()[:, :2, :2])


def generators(dimensions: int) -> Array:
    """`[angle, axis, axis]`: times a place, how far one degree moves it."""
    about_each_axis = np.radians(np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2))
    return np.asarray(about_each_axis if dimensions == 3 else about_each_axis[2:, :2, :2])


def places(shape: Sequence[int], pixel_mm: Array) -> Array:
    """`[(x, y[, z]), z, y, x]` in mm from the centre."""
    offsets = np.meshgrid(*map(centred_range, shape), indexing="ij")[::-1]
    return np.stack([along * size for along, size in zip(offsets, pixel_mm, strict=False)]).astype(np.float32)


def relative_to(poses: Array, reference: Array) -> Array:
    """The same motion, of the object as it lies in the pose `reference`."""
    turns = rotations(poses) @ rotations(reference[None])[0].T
    dimensions = turns.shape[1]
    shifts = poses[:, :dimensions] - turns @ reference[:dimensions]
    angles = poses[:, 2:] - reference[2] if dimensions == 2 else Rotation.from_matrix(turns).as_rotvec(degrees=True)
    return np.hstack([shifts, angles])


def farthest_px(poses: Array, shape: Sequence[int], voxel_mm: Sequence[float]) -> float:
    """How far the poses move tissue that lies a third of the field of view from the centre, at most."""
    dimensions = 2 if shape[0] == 1 else 3
    shifts_px = np.linalg.norm(poses[:, :dimensions] / voxel_mm[::-1][:dimensions], axis=1)
    return float(np.max(shifts_px + np.radians(np.linalg.norm(poses[:, dimensions:], axis=1)) * max(shape) / 3))
