"""Least squares for a series that is a sum of a few images, each with its own time course."""

import math
from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.sensitivities import combine, walsh
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.sense import conjugate_gradients

_HARMONIC_DAMPING = 3e-3


class Courses:
    """`courses[course, frame]` are orthonormal, and `frames` gives the frame of each of the gridder's views."""

    def __init__(self, gridder: Gridder, frames: Array, courses: Array) -> None:
        self._gridder, self._per_view = gridder, courses[:, frames, None, None].astype(np.complex64)
        self._frames = courses.shape[1]

    def demodulated(self, data: Array, course: int) -> Array:
        """Coil images of one course, from the views of all frames."""
        return self._gridder(data * (self._per_view[course].conj() * self._frames))

    def expected(self, images: Array, maps: Array) -> Array:
        nufft = self._gridder.nufft
        total: Array | None = None
        for image, course in zip(images, self._per_view, strict=True):
            part = nufft.forward((maps * image).reshape(-1, *nufft.shape))
            part *= course / np.float32(math.sqrt(image.size))
            total = part if total is None else np.add(total, part, out=total)
        return np.asarray(total)

    def fitted(self, data: Array, maps: Array, iterations: int, tolerance: float, damping: Array | float) -> Array:
        """Images `[course, z, y, x]`. `damping` is Tikhonov's factor, for all courses or for each."""
        factors = np.reshape(damping, (-1, 1, 1, 1)).astype(np.float32)

        def adjoint(samples: Array) -> Array:
            return np.stack([combine(self.demodulated(samples, course), maps) for course in range(len(self._per_view))])

        return conjugate_gradients(
            lambda images: adjoint(self.expected(images, maps)) + factors * images, adjoint(data), iterations, tolerance
        )


def frame_numbers(lengths: Sequence[int]) -> Array:
    return np.repeat(np.arange(len(lengths)), lengths)


def harmonic_images(gridder: Gridder, data: Array, basis: Array, powers: Array, iterations: int = 10) -> Array:
    """Coil-combined images of a constant and of each column of `basis[view, column]`, damped by the pairs' powers."""
    columns = np.column_stack([np.ones(len(basis)), basis])
    lengths = np.linalg.norm(columns, axis=0)
    damping = np.array([0, *np.repeat(_HARMONIC_DAMPING * np.sqrt(powers.max(initial=0) / powers), 2)])
    model = Courses(gridder, np.arange(len(basis)), (columns / lengths).T)
    images = model.fitted(data, walsh(gridder(data)), iterations, 1e-3, damping)
    return np.asarray(images / lengths[:, None, None, None], np.complex64)
