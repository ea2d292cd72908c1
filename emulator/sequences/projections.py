"""Thick-slab radial projections at several view angles, with a 3D volume of the same anatomy."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.emulator.blocks import Block, View
from mrdnode.emulator.scanner import Scanner
from mrdnode.emulator.sequences.base import Layout
from mrdnode.emulator.sequences.cartesian import Cartesian
from mrdnode.emulator.sequences.radial import PlanarSpokes
from mrdnode.emulator.sequences.train import FrameIndex, Line, Shot, Train


class Projections(PlanarSpokes):
    kind: Literal["projections"]
    thickness_mm: float = Field(240, gt=0, description="Of each slab, along its rays.")
    angles_deg: list[float] = Field(
        [0, 60], min_length=1, description="Each view's turn about the phase axis; counted by `slice`."
    )
    volume: Cartesian | None = Field(None, description="A 3D scan after the series, in encoding space 1.")

    def layouts(self) -> list[Layout]:
        series = self.layout("goldenangle" if self.order == "golden" else "radial", 1, self.thickness_mm)
        return [series, *(self.volume.layouts() if self.volume else [])]

    def blocks(self, scanner: Scanner, seed: int) -> Iterator[Block]:
        turns = [(math.cos(angle), math.sin(angle)) for angle in map(math.radians, self.angles_deg)]
        views = [View(np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])) for cos, sin in turns]

        def shots_of(frame: FrameIndex) -> list[Shot]:
            return [
                Shot([Line(direction, labels={"LIN": spoke, "SLC": number})], view)
                for spoke, direction in enumerate(self.directions(frame))
                for number, view in enumerate(views)
            ]

        pixel_mm = self.fov_mm / self.matrix
        yield from Train(self, scanner, matrix=self.matrix, fov_mm=self.fov_mm, voxel_z_mm=4 * pixel_mm).scan(shots_of)
        if self.volume:
            yield from self.volume.blocks(scanner, seed, View(encoding=1))
