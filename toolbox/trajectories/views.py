"""Samples with their trajectory, and the two ways between them and coil images."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import Nufft
from mrdnode.toolbox.trajectories.gridding import Gridder


class Views(NamedTuple):
    trajectory: Array  # [view, sample, axis], in cycles per pixel
    data: Array  # [view, coil, sample]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def gridded(self, shape: Sequence[int]) -> Array:
        """Coil images `[coil, z, y, x]`."""
        return Gridder(self.trajectory, shape)(self.data)


def resample(coil_images: Array, trajectories: Sequence[Array]) -> list[Array]:
    """The data that `coil_images[coil, z, y, x]` would give on each trajectory, on the scale of a unitary FFT."""
    data = Nufft(np.concatenate(trajectories), coil_images.shape[1:], wrap=True)(coil_images)
    return np.split(data, np.cumsum([len(trajectory) for trajectory in trajectories])[:-1])
