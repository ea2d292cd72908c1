"""Anatomy that is painted, shape over shape, on whatever cells an engine asks for."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.interpolate import make_interp_spline

from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.base import Lattice, Sites, Species, Subject
from mrdnode.emulator.subjects.voxels import Voxels

AIR = "air"
_WAVES = 24
_CELLS_PER_NODE = 4
_TEXTURE = ((25.0, 0.04), (6.0, 0.035))  # wavelengths in mm, and the deviations that they give the density


def ripples(positions_mm: Array, wavelength_mm: float, seed: int) -> Array:
    """A smooth random field of unit deviation. Its zeros form winding sheets, half a wavelength apart."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(size=(3, _WAVES))
    waves *= 2 * np.pi / wavelength_mm * rng.uniform(0.75, 1.25, _WAVES) / np.linalg.norm(waves, axis=0)
    angles = (positions_mm @ waves + rng.uniform(0, 2 * np.pi, _WAVES)).astype(np.float32)
    return np.asarray(np.cos(angles).sum(axis=1) * (2 / _WAVES) ** 0.5)


class Canvas:
    """Points in the patient, each of which belongs to one part."""

    def __init__(self, positions_mm: Array, parts: Sequence[str]) -> None:
        self.positions_mm, self._parts = positions_mm.astype(np.float32), list(parts)
        self.x, self.y, self.z = self.positions_mm.T
        self.layers = np.full(len(positions_mm), self._parts.index(AIR), np.int32)
        self._low_mm, self._high_mm = positions_mm.min(axis=0), positions_mm.max(axis=0)

    def paint(self, part: str, where: Array) -> None:
        self.layers[where] = self._parts.index(part)

    def holds(self, *parts: str) -> Array:
        return np.isin(self.layers, [self._parts.index(part) for part in parts])

    def radius(self, centre_mm: Sequence[float], radii_mm: Sequence[float] | Array, turn_deg: float = 0) -> Array:
        """1 on the surface of an ellipsoid that is turned about z."""
        cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
        to_ball = (np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) / radii_mm).astype(np.float32)
        return np.asarray(np.linalg.norm((self.positions_mm - np.array(centre_mm, np.float32)) @ to_ball, axis=1))

    def tube(self, knots_mm: Sequence[Sequence[float]] | Array) -> Array:
        """Which points lie within a tube through the knots `(x, y, z, radius)`."""
        inside = np.zeros(len(self.layers), bool)
        for start, end in pairwise(np.array(knots_mm, np.float32)):
            reach_mm = max(start[3], end[3])
            low_mm, high_mm = np.minimum(start, end)[:3] - reach_mm, np.maximum(start, end)[:3] + reach_mm
            if (low_mm > self._high_mm).any() or (high_mm < self._low_mm).any():
                continue
            near = np.flatnonzero((self.x > low_mm[0]) & (self.x < high_mm[0]) & (self.y > low_mm[1]))
            from_start, along = self.positions_mm[near] - start[:3], (end - start)[:3]
            share = np.clip(from_start @ along / (along @ along), 0, 1)
            distance_mm = np.linalg.norm(from_start - np.outer(share, along), axis=1)
            inside[near] |= distance_mm < start[3] + share * (end[3] - start[3])
        return inside


class Painted(Subject):
    """Each part is a layer. The anatomy is painted at rest, and motion then displaces that picture."""

    def __init__(self, parts: Mapping[str, Mapping[Species, float]], regions: Sequence[str]) -> None:
        self._parts = [AIR, *parts]
        self.species = list(dict.fromkeys(each for contents in parts.values() for each in contents if contents[each]))
        self.regions = {name: [self._parts.index(name)] for name in regions}
        self._amounts = np.array([[each.get(species, 0) for species in self.species] for each in [{}, *parts.values()]])
        self._at_rest = lru_cache(8)(self._painted)

    @abstractmethod
    def paint(self, canvas: Canvas) -> None: ...

    def rest_positions_mm(self, positions_mm: Array, motion: Motion) -> Array:
        """Where what is now at these positions lies when the heart is full and the breath is out."""
        return positions_mm

    def amounts(self, motion: Motion) -> Array:
        return self._amounts

    def sites(self, lattice: Lattice, motion: Motion) -> Sites:
        voxels = self._at_rest(lattice)
        if not self.moves or motion == Motion():
            cells = np.flatnonzero(voxels.densities)
            return Sites(cells, voxels.layers.ravel()[cells], voxels.densities.ravel()[cells])

        # Motion is smooth, so it is worked out at every few cells.
        nodes = [np.linspace(0, size - 1, math.ceil(size / _CELLS_PER_NODE) + (size > 1)) for size in lattice.shape]
        grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=3)
        positions_mm = lattice.centre_mm + (grid.reshape(-1, 3)[:, ::-1] - lattice.middle) @ lattice.steps_mm
        at_rest = lattice.offset_of(self.rest_positions_mm(positions_mm, motion)) + lattice.middle
        # What comes in from beyond the lattice is taken to be like its edge.
        indices = np.clip(at_rest[:, ::-1], 0, np.array(lattice.shape) - 1).reshape(grid.shape).astype(np.float32)
        for axis in (axis for axis in (0, 1, 2) if lattice.shape[axis] > 1):
            indices = make_interp_spline(nodes[axis], indices, k=1, axis=axis)(np.arange(lattice.shape[axis]))
        return voxels.sites(lattice.planes().ravel(), indices.reshape(-1, 3))

    def _painted(self, lattice: Lattice) -> Voxels:
        layers, densities = [], []
        for cells in lattice.planes():
            canvas = Canvas(lattice.positions_mm(cells), self._parts)
            self.paint(canvas)
            filled, density = self._amounts.sum(axis=1)[canvas.layers] > 0, np.zeros(len(cells), np.float32)
            waves = [size * ripples(canvas.positions_mm[filled], length_mm, 0) for length_mm, size in _TEXTURE]
            density[filled] = 1 + sum(waves)
            layers.append(canvas.layers)
            densities.append(density)
        return Voxels(np.reshape(layers, lattice.shape), np.reshape(densities, lattice.shape))
