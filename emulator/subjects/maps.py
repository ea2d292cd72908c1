"""A subject from NIfTI maps of density, relaxation, diffusion and the fields."""

import warnings
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.cluster.vq
import scipy.ndimage
from pydantic import Field

from mrdnode.core.errors import ChainError, describe
from mrdnode.core.settings import Settings
from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.base import Lattice, Sites, Species, Subject
from mrdnode.emulator.subjects.voxels import Grid, Voxels, read_nifti

# Of a map's median within the subject. Beyond them, it is in another unit.
_PLAUSIBLE = {
    "t1_ms": (10, 2e4, "milliseconds"),
    "t2_ms": (1, 1e4, "milliseconds"),
    "t2_star_ms": (0.5, 1e4, "milliseconds"),
    "diffusion_mm2_per_s": (0, 0.05, "mm²/s"),
    "b0_hz": (-5e3, 5e3, "hertz"),
    "b1": (0.1, 4, "units of the nominal field"),
}
_USUAL_DIFFUSION_MM2_PER_S = 1e-3
_CLUSTERED_VOXELS = 20_000


class Maps(Settings):
    """Every key but `file` is a number, or a NIfTI map on the same voxels."""

    kind: Literal["maps"]
    file: Path = Field(description="Proton density as NIfTI, scaled so that its largest value is 1.")
    t1_ms: float | Path = Field(1000, description="Longitudinal relaxation time: a number, or a NIfTI map.")
    t2_ms: float | Path = Field(80, description="Transverse relaxation time, likewise.")
    t2_star_ms: float | Path | None = Field(None, description="Decay time of a gradient echo. By default T2.")
    diffusion_mm2_per_s: float | Path = Field(0, description="The same in every direction.")
    b0_hz: float | Path = Field(0, description="How far the spins are above the carrier. Needs `engine: bloch`.")
    b1: float | Path = Field(1, description="The transmit field, where 1 is nominal. Needs `engine: bloch`.")
    tissues: int = Field(
        24, ge=1, le=256, description="Voxels are grouped into so many, by relaxation and diffusion. More are slower."
    )

    def build(self) -> "MapSubject":
        density, grid = _read(self.file, "file")
        if not np.isfinite(density).all() or density.max() <= 0:
            raise ChainError(f"subject.file: {self.file} is all zero, or holds NaN or infinity")
        inside = density > 0
        t1_ms, t2_ms, diffusion = (self._map(key, grid, inside) for key in ("t1_ms", "t2_ms", "diffusion_mm2_per_s"))
        t2_star_ms = t2_ms if self.t2_star_ms is None else np.minimum(self._map("t2_star_ms", grid, inside), t2_ms)
        inside &= (t1_ms > 0) & (t2_star_ms > 0)  # A fit leaves zeros where it failed.
        properties = np.column_stack([each[inside] for each in (t1_ms, t2_ms, t2_star_ms, np.maximum(diffusion, 0))])
        layers = np.zeros(grid.shape, np.int32)
        species, layers[inside] = _tissues(properties, self.tissues)
        voxels = Voxels(layers, density * inside / density.max())
        return MapSubject(species, voxels, grid, self._map("b0_hz", grid, inside), self._map("b1", grid, inside))

    def _map(self, key: str, grid: Grid, inside: Array) -> Array:
        if isinstance(given := getattr(self, key), Path):
            values, own = _read(given, key)
            if own.shape != grid.shape or not np.allclose(own.to_patient, grid.to_patient, atol=1e-3):
                raise ChainError(f"subject.{key}: the voxels of {given} are not those of {self.file}; resample it")
            values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        else:
            values = np.broadcast_to(np.float32(given), grid.shape)
        least, most, unit = _PLAUSIBLE[key]
        if not least <= (median := np.median(values[inside])) <= most:
            raise ChainError(f"subject.{key}: the median within the subject is {median:.3g}; it must be in {unit}")
        return values


def _read(file: Path, key: str) -> tuple[Array, Grid]:
    try:
        frames, grid = read_nifti(file)
    except Exception as error:
        raise ChainError(f"subject.{key}: cannot use {file} ({describe(error)})") from error
    if len(frames) > 1 or np.iscomplexobj(frames):
        raise ChainError(f"subject.{key}: {file} must be one real volume, not {len(frames)} of {frames.dtype}")
    return frames[0].astype(np.float32), grid


def _tissues(properties: Array, most: int) -> tuple[list[Species], Array]:
    """Species for `properties[voxel, (T1, T2, T2*, diffusion)]`, and each voxel's. A few distinct ones stay exact."""
    features = np.log(properties + np.array([0, 0, 0, _USUAL_DIFFUSION_MM2_PER_S]))
    some = features[:: max(len(features) // _CLUSTERED_VOXELS, 1)]
    if len(np.unique(some, axis=0)) > most or len(centres := np.unique(features, axis=0)) > most:
        with warnings.catch_warnings(action="ignore"):  # of clusters that end up empty, which do no harm
            count = min(most, len(np.unique(some, axis=0)))
            centres = scipy.cluster.vq.kmeans2(some, count, minit="++", seed=0)[0]
    _, which = np.unique(scipy.cluster.vq.vq(features, centres)[0], return_inverse=True)
    means = np.column_stack([np.bincount(which, column) for column in properties.T]) / np.bincount(which)[:, None]
    species = [
        Species(f"tissue {number}", t1_ms, t2_ms, diffusion_mm2_per_s=diffusion, t2_star_ms=t2_star_ms)
        for number, (t1_ms, t2_ms, t2_star_ms, diffusion) in enumerate(means.tolist(), 1)
    ]
    return species, which


class MapSubject(Subject):
    def __init__(self, species: list[Species], voxels: Voxels, grid: Grid, b0_hz: Array, b1: Array) -> None:
        self.species, self.regions = species, {}
        self.half_size_mm, self.detail_mm = grid.half_size_mm, grid.detail_mm
        self._voxels, self._grid = voxels, grid
        # Maps of the fields mean nothing outside the subject, where they would spoil the interpolation at its edge.
        nearest = scipy.ndimage.distance_transform_edt(voxels.densities <= 0, return_indices=True)[1]
        self._b0_hz, self._b1 = b0_hz[*nearest], b1[*nearest]

    def amounts(self, motion: Motion) -> Array:
        return np.eye(len(self.species))

    def sites(self, lattice: Lattice, motion: Motion) -> Sites:
        return Sites.join(
            [self._voxels.sites(cells, self._grid.indices(lattice.positions_mm(cells))) for cells in lattice.planes()]
        )

    def b0_hz(self, positions_mm: Array, field_t: float) -> Array:
        return self._at(self._b0_hz, positions_mm)

    def b1(self, positions_mm: Array) -> Array:
        return self._at(self._b1, positions_mm)

    def _at(self, values: Array, positions_mm: Array) -> Array:
        indices = self._grid.indices(positions_mm).T
        return np.asarray(scipy.ndimage.map_coordinates(values, indices, order=1, mode="nearest"), float)
