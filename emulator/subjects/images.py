"""A user's own volume or cine series as the subject."""

from pathlib import Path
from typing import Literal

import numpy as np
import scipy.ndimage
from pydantic import Field

from mrdnode.core.errors import ChainError, describe
from mrdnode.core.settings import Settings
from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.base import BLOOD, Lattice, Sites, Species, Subject
from mrdnode.emulator.subjects.voxels import Grid, read_nifti

_BOLUS_STAGES = 6


class ImageFile(Settings):
    kind: Literal["image"]
    file: Path = Field(
        description="NIfTI, 3D or with time last; or `.npy`, `[y, x]`, `[time, y, x]` or `[time, z, y, x]`. "
        "Values are proton density, frames are one heartbeat, and the middle goes to the isocentre."
    )
    voxel_mm: float = Field(1.5, gt=0, description="Of an `.npy` file, which does not say.")
    t1_ms: float = Field(300, gt=0, description="Of all of it, unless it is blood.")
    t2_ms: float = Field(80, gt=0, description="Of all of it, unless it is blood.")
    bolus: bool = Field(False, description="Take it for blood, which a bolus fills from the front to the back.")
    transit_s: float = Field(6, ge=0, description="How long the bolus takes to get across.")

    def build(self) -> "ImageSubject":
        try:
            frames, grid = self._load()
        except Exception as error:
            raise ChainError(f"subject.file: cannot use {self.file} ({describe(error)})") from error
        if not np.isfinite(frames).all() or not frames.any():
            raise ChainError(f"subject.file: {self.file} is all zero, or holds NaN or infinity")
        return ImageSubject(self, frames / frames.max(), grid)

    def _load(self) -> tuple[Array, Grid]:
        """Frames `[time, i, j, k]`."""
        if self.file.suffix.lower() == ".npy":
            array = np.abs(np.load(self.file)).astype(np.float32)
            if not 2 <= array.ndim <= 4:
                raise ValueError(f"it has {array.ndim} axes")
            array = array if array.ndim == 4 else array.reshape(-1, 1, *array.shape[-2:])
            return array.transpose(0, 3, 2, 1), Grid(array.shape[:0:-1], np.eye(3) * self.voxel_mm)
        frames, grid = read_nifti(self.file)
        return np.abs(frames).astype(np.float32), grid


class ImageSubject(Subject):
    """A layer for each frame and stage of the bolus. A single slice goes on unchanged through its plane."""

    def __init__(self, settings: ImageFile, frames: Array, grid: Grid) -> None:
        self._frames, self._grid = frames, grid
        self._stages = _BOLUS_STAGES if settings.bolus else 1
        delays_s = np.linspace(0, settings.transit_s, self._stages)
        self.species = [BLOOD.enhanced(1.5 + delay_s) for delay_s in delays_s]
        if not settings.bolus:
            self.species = [Species("tissue", settings.t1_ms, settings.t2_ms)]
        layers = np.arange(len(frames) * self._stages).reshape(len(frames), -1)
        self.regions = {
            f"stage {stage + 1}": layers[:, stage].tolist() for stage in range(self._stages) if settings.bolus
        }
        self.half_size_mm, self.detail_mm = grid.half_size_mm, grid.detail_mm
        occupied_mm = (np.argwhere(frames.max(axis=0) > 0.1) - grid.middle) @ grid.to_patient[1]
        self._stage_edges_mm = np.quantile(occupied_mm, np.arange(1, self._stages) / self._stages)

    def amounts(self, motion: Motion) -> Array:
        count = len(self._frames)
        position = motion.cardiac_phase * count
        weights = np.zeros(count)
        weights[int(position) % count] += 1 - position % 1
        weights[int(position + 1) % count] += position % 1
        return np.kron(weights[:, None], np.eye(self._stages))

    def sites(self, lattice: Lattice, motion: Motion) -> Sites:
        layers: list[list[tuple[Array, Array]]] = [[] for _ in range(len(self._frames) * self._stages)]
        for cells in lattice.planes():
            positions_mm = lattice.positions_mm(cells)
            indices = self._grid.indices(positions_mm)
            stages = np.searchsorted(self._stage_edges_mm, positions_mm[:, 1])
            for number, frame in enumerate(self._frames):
                values = scipy.ndimage.map_coordinates(frame, indices.T, order=1, mode="grid-constant")
                for stage in range(self._stages):
                    chosen = (stages == stage) & (values > 0)
                    layers[number * self._stages + stage].append((cells[chosen], values[chosen]))
        joined = (map(np.concatenate, zip(*planes, strict=True)) for planes in layers)
        return Sites.of_layers([(cells, values) for cells, values in joined])
