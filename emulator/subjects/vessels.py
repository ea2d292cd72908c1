"""A 3D tree of arteries, and one of veins that crosses it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from mrdnode.core.settings import Settings
from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.base import BLOOD, MUSCLE, Lattice, Sites, Subject
from mrdnode.emulator.subjects.ellipsoids import Ellipsoids, Part

_HALF_SIZE_MM = np.array([80.0, 90.0, 48.0])
_GENERATION_DELAY_S = 0.7


class Vessels(Settings):
    kind: Literal["vessels"]
    generations: int = Field(3, ge=1, le=6, description="How often each trunk divides, plus one.")
    tissue: float = Field(0, ge=0, description="Proton density of the still tissue around the vessels.")
    shape_seed: int = Field(1, ge=0, description="Another seed grows other trees.")

    def build(self) -> "VesselTree":
        return VesselTree(self)


class _Branch(NamedTuple):
    points_mm: Array
    radius_mm: float
    generation: int


def _grow(
    start: Array, heading: Array, generation: int, generations: int, rng: np.random.Generator
) -> Iterator[_Branch]:
    points = [start]
    for _ in range(4):
        heading = heading + 0.18 * rng.normal(size=3) - 0.9 * (points[-1] / _HALF_SIZE_MM) ** 5
        heading = heading / np.linalg.norm(heading)
        points.append(
            np.clip(points[-1] + heading * 15 * 0.85**generation, -0.93 * _HALF_SIZE_MM, 0.93 * _HALF_SIZE_MM)
        )
    yield _Branch(np.array(points), 4.5 * 0.76**generation, generation)
    if generation + 1 < generations:
        sideways = np.cross(heading, rng.normal(size=3) * [0.5, 0.5, 1])
        for side in (1, -1):
            turned = heading + side * 0.8 * sideways / np.linalg.norm(sideways)
            yield from _grow(points[-1], turned, generation + 1, generations, rng)


class VesselTree(Subject):
    def __init__(self, settings: Vessels) -> None:
        rng, count = np.random.default_rng(settings.shape_seed), settings.generations
        arteries = list(_grow(np.array([-18.0, 80, -14]), np.array([0.2, -1, 0.1]), 0, count, rng))
        veins = list(_grow(np.array([30.0, 78, 16]), np.array([-0.25, -1, 0]), 0, count, rng))
        self._branches = arteries + veins
        # Arteries fill from the trunk outwards, and veins from their tips inwards.
        self.species = [
            *(BLOOD.enhanced(1.5 + _GENERATION_DELAY_S * level) for level in range(count)),
            *(BLOOD.enhanced(6.5 + _GENERATION_DELAY_S * (count - level), 6.0, 1.2) for level in range(count)),
            MUSCLE,
        ]
        kinds = [branch.generation for branch in arteries] + [count + branch.generation for branch in veins]
        self._amounts = np.eye(len(self.species))[[*kinds, -1]]
        self._amounts[:-1, -1] -= settings.tissue
        self._amounts[-1] *= settings.tissue
        self.regions = {
            f"{name} {index + 1}": [first + index]
            for name, first in (("artery", 0), ("vein", len(arteries)))
            for index in range(len(arteries))
        }
        self.half_size_mm = _HALF_SIZE_MM * (1.7 if settings.tissue else 1.05)
        self.detail_mm = min(branch.radius_mm for branch in self._branches) / 2
        flesh = Part("tissue", (0, 0, 0), (_HALF_SIZE_MM * [1.3, 1.3, 1.65]).tolist())
        self._tissue = Ellipsoids([flesh]) if settings.tissue else None

    def amounts(self, motion: Motion) -> Array:
        return self._amounts

    def sites(self, lattice: Lattice, motion: Motion) -> Sites:
        layers = [_tube(branch, lattice) for branch in self._branches]
        # Where branches meet, they share a cell; they do not add up.
        _, which = np.unique(np.concatenate([cells for cells, _ in layers]), return_inverse=True)
        filled = np.maximum(np.bincount(which, np.concatenate([fractions for _, fractions in layers])), 1)[which]
        ends = np.cumsum([len(cells) for cells, _ in layers])
        layers = [
            (cells, fractions / filled[end - len(cells) : end])
            for (cells, fractions), end in zip(layers, ends, strict=True)
        ]
        if self._tissue:
            layers.append(self._tissue.sites(lattice, motion)[::2])
        return Sites.of_layers(layers)


def _tube(branch: _Branch, lattice: Lattice) -> tuple[Array, Array]:
    all_cells, all_fractions = [], []
    for start_mm, end_mm in pairwise(branch.points_mm):
        ends, margin = lattice.offset_of(np.array([start_mm, end_mm])), branch.radius_mm / lattice.spacing_mm
        cells, offsets = lattice.box(ends.min(axis=0) - margin, ends.max(axis=0) + margin)
        from_start, along = (offsets - ends[0]) * lattice.spacing_mm, (ends[1] - ends[0]) * lattice.spacing_mm
        outward = from_start - np.outer(np.clip(from_start @ along / (along @ along + 1e-12), 0, 1), along)
        distance_mm = np.linalg.norm(outward, axis=1) + 1e-9
        cell_mm = np.linalg.norm(outward * lattice.spacing_mm, axis=1) / distance_mm + 1e-9
        fractions = np.clip(0.5 + (branch.radius_mm - distance_mm) / cell_mm, 0, 1)
        all_cells.append(cells[fractions > 0])
        all_fractions.append(fractions[fractions > 0])
    cells, which = np.unique(np.concatenate(all_cells), return_inverse=True)
    fullest = np.zeros(len(cells))
    np.maximum.at(fullest, which, np.concatenate(all_fractions))
    return cells, fullest
