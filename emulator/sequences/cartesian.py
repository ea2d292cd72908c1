"""Cartesian sequences: 2D, multi-slice and 3D, with acceleration and navigator echoes."""

import math
from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from mrdnode.core import Space
from mrdnode.emulator.blocks import STRAIGHT, Block, View
from mrdnode.emulator.scanner import Scanner
from mrdnode.emulator.sequences.base import Layout
from mrdnode.emulator.sequences.gradient_echo import GradientEcho, Size
from mrdnode.emulator.sequences.train import FrameIndex, Line, Shot, Train

_ALONG_X = (1, 0, 0)


class Cartesian(GradientEcho):
    kind: Literal["cartesian"] = "cartesian"
    matrix: tuple[Size, Size] = Field((128, 96), description="Pixels along x and y.")
    fov_mm: tuple[PositiveFloat, PositiveFloat] = Field((320, 240), description="Along x and y.")
    partitions: Size = Field(1, description="Phase encodings across the slab.")
    slices: int = Field(1, ge=1, description="Interleaved within each repetition time.")
    slice_gap_mm: float = Field(2, ge=0, description="Between the edges of slices.")
    acceleration: tuple[Size, Size] = Field((1, 1), description="Acquire every so many lines along y and z.")
    reference_lines: int = Field(0, ge=0, description="Width of the fully sampled centre of an accelerated scan.")
    partial_fourier: float = Field(1, gt=0.5, le=1, description="Fraction of the lines along y to acquire.")
    order: Literal["linear", "zigzag", "random"] = Field(
        "linear", description="Of the lines in each frame: always up; up and down in turn; or shuffled."
    )
    lines_per_beat: int | None = Field(
        None, ge=1, description="In a gated scan, share one image's lines out over the heartbeats, so many each."
    )
    navigators: Literal["none", "fixed", "cycling", "all"] = Field(
        "none", description="After each line: one at ky = 0; one of `navigator_lines` in turn; or all of those."
    )
    navigator_lines: int = Field(3, ge=1, description="Lines around ky = 0 that navigators visit.")

    @model_validator(mode="after")
    def _fills_its_beats(self) -> Self:
        if self.lines_per_beat:
            beats = math.ceil(len(self._encodings()) / self.lines_per_beat)
            if not self.gating or self.frames != beats:
                raise ValueError(f"lines_per_beat {self.lines_per_beat} needs gating, and frames: {beats}")
        return self

    def layouts(self) -> list[Layout]:
        (x, y), (x_mm, y_mm), z = self.matrix, self.fov_mm, self.partitions
        encoded = Space((z, y, x * self.oversampling), (self.thickness_mm, y_mm, x_mm * self.oversampling))
        recon = Space((z, y, x), (self.thickness_mm, y_mm, x_mm))
        return [Layout("cartesian", encoded, recon, y, y // 2, z // 2, self.acceleration[::-1])]

    def _encodings(self) -> list[tuple[int, int, int, int]]:
        """Each line as (y, z) from the centre, whether it is a reference line, and whether an imaging one."""
        lines, (factor_y, factor_z) = self.matrix[1], self.acceleration
        width = self.reference_lines if factor_y * factor_z > 1 else 0
        encodings = []
        for z in range(-(self.partitions // 2), self.partitions - self.partitions // 2):
            for y in range(round(lines * (1 - self.partial_fourier)) - lines // 2, lines - lines // 2):
                reference = all(-(width // 2) <= offset < width - width // 2 for offset in (y, z))
                imaging = y % factor_y == 0 and z % factor_z == 0
                if reference or imaging:
                    encodings.append((y, z, int(reference), int(imaging and reference)))
        return encodings

    def _navigators(self, shot: int) -> list[int]:
        lines = [line - self.navigator_lines // 2 for line in range(self.navigator_lines)]
        return {"none": [], "fixed": [0], "cycling": [lines[shot % len(lines)]], "all": lines}[self.navigators]

    def _line(self, y: int, z: int, **labels: int) -> Line:
        offset_per_m = (0, y * 1e3 / self.fov_mm[1], z * 1e3 / self.thickness_mm)
        return Line(_ALONG_X, offset_per_m, {"LIN": y + self.matrix[1] // 2, "PAR": z + self.partitions // 2, **labels})

    def blocks(self, scanner: Scanner, seed: int, view: View = STRAIGHT) -> Iterator[Block]:
        encodings = self._encodings()

        def shots_of(frame: FrameIndex) -> list[Shot]:
            turn = 0 if self.lines_per_beat else frame.repetition
            order = np.arange(len(encodings))[:: -1 if self.order == "zigzag" and turn % 2 else 1]
            if self.order == "random":
                order = np.random.default_rng([seed, 3, turn]).permutation(order)
            segment = {}
            if self.lines_per_beat:
                order = order[frame.repetition * self.lines_per_beat :][: self.lines_per_beat]
                segment = {"REP": 0, "SEG": frame.repetition}
            shots = []
            for count, (y, z, reference, both) in enumerate((encodings[index] for index in order), turn * len(order)):
                for number in range(self.slices):
                    lines = [self._line(y, z, SLC=number, NAV=0, REF=reference, IMA=both, **segment)]
                    lines += [
                        self._line(at, 0, SLC=number, NAV=1, REF=0, IMA=0, **segment) for at in self._navigators(count)
                    ]
                    slice_mm = (number - (self.slices - 1) / 2) * (self.thickness_mm + self.slice_gap_mm)
                    shots.append(Shot(lines, view, slice_mm))
            return shots

        reach = self._line(self.matrix[1] // 2, self.partitions // 2).offset_per_m
        return Train(
            self,
            scanner,
            matrix=self.matrix[0],
            fov_mm=self.fov_mm[0],
            reach_per_m=math.hypot(*reach),
            voxel_z_mm=self.thickness_mm / self.partitions,
            lines_per_shot=1 + len(self._navigators(0)),
            shots_per_tr=self.slices,
        ).scan(shots_of)
