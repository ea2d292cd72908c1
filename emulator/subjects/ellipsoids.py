"""Subjects made of nested ellipsoids, whose slices have a Fourier transform in closed form."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.base import Lattice, Sites, Species, Subject


@dataclass(frozen=True)
class Part:
    """An ellipsoid whose contents replace those of the part it lies `within`."""

    name: str
    centre_mm: Sequence[float]
    radii_mm: Sequence[float]
    contents: Mapping[Species, float] = field(default_factory=dict)
    within: str | None = None
    turn_deg: float = 0  # about z
    region: bool = False


Deformation = Callable[[Array, Array, Motion], tuple[Array, Array]]


class Ellipsoids(Subject):
    """`deform` takes the centres and radii at rest, `[part, axis]`, to those in a state of motion."""

    def __init__(self, parts: Sequence[Part], deform: Deformation | None = None) -> None:
        self.species = list(dict.fromkeys(species for part in parts for species in part.contents))
        self.regions = {part.name: [layer] for layer, part in enumerate(parts) if part.region}
        self.moves = deform is not None
        self._deform = deform
        self._centres_mm = np.array([part.centre_mm for part in parts], float)
        self._radii_mm = np.array([part.radii_mm for part in parts], float)
        turns = [(math.cos(turn), math.sin(turn)) for turn in np.radians([part.turn_deg for part in parts])]
        self._axes = np.array([[[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]] for cos, sin in turns])
        own = {part.name: np.array([part.contents.get(species, 0) for species in self.species]) for part in parts}
        self._amounts = np.array([own[part.name] - own.get(part.within or "", 0) for part in parts], float)
        self._spins = np.array(list(own.values())) * self._radii_mm.prod(axis=1)[:, None]  # [part, species]
        widths_mm = np.linalg.norm(self._axes * self._radii_mm[..., None], axis=1)
        self.half_size_mm = (np.abs(self._centres_mm) + widths_mm).max(axis=0) * (1.08 if deform else 1.01)
        self.detail_mm = float(min(max(self._radii_mm.min(), 3), self._radii_mm.max() / 8))

    def amounts(self, motion: Motion) -> Array:
        return self._amounts

    def displacements_mm(self, motion: Motion) -> Array:
        """A species moves as the centres of the parts that hold it do, on average."""
        moved_mm = self.geometry(motion)[0] - self._centres_mm
        return np.asarray(self._spins.T @ moved_mm / np.maximum(self._spins.sum(axis=0), 1e-30)[:, None])

    def geometry(self, motion: Motion) -> tuple[Array, Array]:
        """Centres `[part, 3]`, and matrices `[part, 3, 3]` that take each part to the unit ball."""
        centres_mm, radii_mm = self._centres_mm, self._radii_mm
        if self._deform:
            centres_mm, radii_mm = self._deform(centres_mm, radii_mm, motion)
        return centres_mm, self._axes / radii_mm[..., None]

    def sites(self, lattice: Lattice, motion: Motion) -> Sites:
        layers = []
        spanned = np.array(lattice.shape[::-1]) > 1
        for centre_mm, to_ball in zip(*self.geometry(motion), strict=True):
            centre, matrix = lattice.offset_of(centre_mm), to_ball @ lattice.steps_mm.T
            reach = np.linalg.norm(np.linalg.inv(matrix), axis=1)
            cells, offsets = lattice.box(centre - reach, centre + reach)
            in_ball = (offsets - centre) @ matrix.T
            radius = np.linalg.norm(in_ball, axis=1)
            # The distance to the surface, in cells, gives the part of a cell that is inside.
            slope = np.linalg.norm(in_ball @ (matrix * spanned), axis=1)
            layers.append((cells, np.clip(0.5 + (1 - radius) * (radius + 1e-9) / (slope + 1e-15), 0, 1)))
        return Sites.of_layers(layers)
