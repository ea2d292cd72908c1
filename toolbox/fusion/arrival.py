"""The bolus's time of arrival."""

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import divided


class Arrival:
    """The mean time of each voxel's rise, `Σ t · Δm / Σ Δm` for the running maximum m. No frame needs to be kept."""

    def __init__(self, voxels: int) -> None:
        self._peaks, self._rises, self._moments = np.zeros((3, voxels))
        self._latest_s: float | None = None

    def add(self, values: Array, time_s: float) -> None:
        if self._latest_s is not None:
            rises = np.maximum(values - self._peaks, 0)
            self._rises += rises
            self._moments += rises * (self._latest_s + time_s) / 2
        self._peaks, self._latest_s = np.maximum(self._peaks, values), time_s

    def result(self) -> tuple[Array, Array]:
        """Times in s, and by how much each voxel rose."""
        return divided(self._moments, self._rises), self._rises
