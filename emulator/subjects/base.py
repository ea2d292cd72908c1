"""What the engines need to know of a subject."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field

from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.scanner import WATER_PPM

_RELAXIVITY_HZ_PER_MMOL = np.array([4.5, 5.5])


@dataclass(frozen=True)
class Bolus:
    """A gamma-variate first pass, and the level at which recirculation leaves it."""

    arrival_s: float
    rise_s: float = 4.0
    peak_mmol: float = 2.0

    def mmol(self, since_injection_s: float) -> float:
        age = (since_injection_s - self.arrival_s) / self.rise_s
        if age <= 0:
            return 0.0
        return self.peak_mmol * (age**3 * math.exp(3 * (1 - age)) + 0.12 * (1 - math.exp(-(age**2) / 4)))


@dataclass(frozen=True)
class Species:
    """Spins of one kind."""

    name: str
    t1_ms: float
    t2_ms: float
    ppm: float = WATER_PPM
    bolus: Bolus | None = None
    diffusion_mm2_per_s: float = 0
    velocity_mm_per_s: tuple[float, float, float] = (0, 0, 0)  # of flow through a shape that stays in place
    t2_star_ms: float | None = None  # None: the field is even within a voxel, so T2* is T2.

    @property
    def r2_prime_hz(self) -> float:
        """The part of 1 / T2* that a spin echo undoes."""
        return max(1e3 / self.t2_star_ms - 1e3 / self.t2_ms, 0.0) if self.t2_star_ms else 0.0

    def enhanced(self, arrival_s: float, rise_s: float = 4.0, peak_mmol: float = 2.0) -> Self:
        return replace(self, bolus=Bolus(arrival_s, rise_s, peak_mmol))


BLOOD = Species("blood", 1400, 200)
MUSCLE = Species("muscle", 1000, 45)
FAT = Species("lipid", 330, 70, ppm=1.3)
FatPpm = Annotated[
    float, Field(description="Where fat resonates. At water's 4.7 it causes no chemical-shift artefact.")
]


@dataclass(frozen=True, eq=False)
class Lattice:
    """Cells `[z, y, x]`, of which cell `N // 2` is at `centre_mm`. The rows of `axes` point along x, y and z."""

    shape: tuple[int, ...]
    spacing_mm: Array  # (x, y, z)
    centre_mm: Array
    axes: Array

    @property
    def steps_mm(self) -> Array:
        """Rows: from one cell to the next along x, y and z."""
        return np.asarray(self.axes * self.spacing_mm[:, None])

    @property
    def middle(self) -> Array:
        return np.array([size // 2 for size in self.shape[::-1]])

    def offsets(self, cells: Array) -> Array:
        """`[cell, (x, y, z)]` from the middle, of flat indices."""
        return np.asarray(np.stack(np.unravel_index(cells, self.shape)[::-1], axis=1) - self.middle)

    def positions_mm(self, cells: Array) -> Array:
        return np.asarray(self.centre_mm + self.offsets(cells) @ self.steps_mm)

    def planes(self) -> Array:
        """`[z, cell]`, flat indices."""
        return np.arange(math.prod(self.shape)).reshape(self.shape[0], -1)

    def offset_of(self, position_mm: Array) -> Array:
        return np.asarray((position_mm - self.centre_mm) @ self.axes.T / self.spacing_mm)

    def box(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The flat indices and offsets of the cells between two offsets, and a cell beyond."""
        first = np.maximum(np.floor(low) + self.middle, 0).astype(int)
        last = np.minimum(np.ceil(high) + self.middle + 1, self.shape[::-1]).astype(int)
        x, y, z = (np.arange(start, stop) for start, stop in zip(first, last, strict=True))
        cells = ((z[:, None, None] * self.shape[1] + y[:, None]) * self.shape[2] + x).ravel()
        return cells, self.offsets(cells).astype(np.float32)


class Sites(NamedTuple):
    """How much of which lattice cell each layer fills. A cell appears once per layer."""

    cells: Array
    layers: Array
    fractions: Array

    @classmethod
    def join(cls, parts: Sequence["Sites"]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of_layers(cls, layers: Sequence[tuple[Array, Array]]) -> Self:
        """From each layer's cells and fractions."""
        kept = [(cells[fractions > 0], fractions[fractions > 0]) for cells, fractions in layers]
        numbers = np.repeat(np.arange(len(kept)), [len(cells) for cells, _ in kept])
        cells, fractions = map(np.concatenate, zip(*kept, strict=True))
        return cls(cells, numbers, fractions.astype(np.float32))


class Subject(ABC):
    """A sum of layers, each with a shape and an amount of each species."""

    species: Sequence[Species]
    regions: Mapping[str, Sequence[int]]  # the layers of each part whose signal curve matters
    half_size_mm: Array  # (x, y, z) of the box around the isocentre that holds it
    detail_mm: float  # the smallest structure
    moves: bool = False  # whether `sites` depends on the motion

    @abstractmethod
    def amounts(self, motion: Motion) -> Array:
        """`[layer, species]`, as proton densities."""

    @abstractmethod
    def sites(self, lattice: Lattice, motion: Motion) -> Sites: ...

    def b0_hz(self, positions_mm: Array, field_t: float) -> Array:
        """`[position]`: how far the subject's own field puts every resonance above its place."""
        return np.zeros(len(positions_mm))

    def b1(self, positions_mm: Array) -> Array:
        """`[position]`: the transmit field, over its nominal strength."""
        return np.ones(len(positions_mm))

    def velocities_mm_per_s(self, motion: Motion) -> Array:
        """`[species, (x, y, z)]` of flow, which may pulse with the heart."""
        return np.array([species.velocity_mm_per_s for species in self.species], float)

    def displacements_mm(self, motion: Motion) -> Array:
        """`[species, (x, y, z)]`: how far heartbeat and breath have carried the spins, as `sites` has their shapes."""
        return np.zeros((len(self.species), 3))

    def rates_hz(self, since_injection_s: float) -> Array:
        """`[species, (R1, R2)]`"""
        native = np.array([(1e3 / species.t1_ms, 1e3 / species.t2_ms) for species in self.species])
        mmol = [species.bolus.mmol(since_injection_s) if species.bolus else 0.0 for species in self.species]
        return np.asarray(native + np.outer(mmol, _RELAXIVITY_HZ_PER_MMOL))
