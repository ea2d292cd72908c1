"""Radial sequences: 2D, stack of stars, and 3D."""

import math
from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mrdnode.core import Space
from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import Block
from mrdnode.emulator.scanner import Scanner
from mrdnode.emulator.sequences.base import Layout
from mrdnode.emulator.sequences.gradient_echo import GradientEcho, Size
from mrdnode.emulator.sequences.train import FrameIndex, Line, Shot, Train

_GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2


def spread_order(count: int) -> Array:
    """`range(count)`, ordered so that any run of neighbours covers the range about evenly."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN_FRACTION % 1))


class Spokes(GradientEcho):
    matrix: Size = Field(128, ge=8, description="Pixels across.")
    fov_mm: float = Field(320, gt=0, description="The field of view.")
    views: int = Field(201, ge=1, le=2**16, description="Spokes in a frame, or in each of its partitions.")

    def interleaf(self, frame: FrameIndex) -> tuple[int, int]:
        """The frame's place among all those that share a composite, and their number."""
        flows = 1 + bool(self.venc_cm_s)
        return (frame.echo * flows + frame.flow) * self.frames + frame.repetition, self.frames * self.contrasts * flows

    def layout(self, trajectory: str, depth: int, depth_mm: float) -> Layout:
        wide, wide_mm = self.matrix * self.oversampling, self.fov_mm * self.oversampling
        recon = Space((depth, self.matrix, self.matrix), (depth_mm, self.fov_mm, self.fov_mm))
        return Layout(trajectory, Space((depth, wide, wide), (depth_mm, wide_mm, wide_mm)), recon)


class PlanarSpokes(Spokes):
    order: Literal["interleaved", "golden", "linear"] = Field(
        "interleaved",
        description="Evenly spaced spokes that turn from frame to frame; golden angle; or the same in every frame.",
    )

    def directions(self, frame: FrameIndex, nudge: float = 0) -> Array:
        """`nudge` turns the spokes by a fraction of the angle between the composite's."""
        index, count = self.interleaf(frame)
        views = np.arange(self.views)
        if self.order == "golden":
            angles = np.pi * _GOLDEN_FRACTION * (index * self.views + views + nudge)
        else:
            turn = (spread_order(count)[index] + nudge) / count if self.order == "interleaved" else nudge
            angles = np.pi * (views + turn) / self.views
            if self.echo_fraction < 1:  # The short sides must not all point one way.
                angles += np.pi * ((views + index) % 2)
        return np.stack([np.cos(angles), np.sin(angles), np.zeros(self.views)], axis=1)


class Radial(PlanarSpokes):
    """2D radial, or a stack of stars."""

    kind: Literal["radial"]
    partitions: Size = Field(1, description="Phase encodings across the slab.")
    schedule: Literal["all", "abc"] = Field(
        "all", description="`abc`: every frame has the centre of the stack, and its two sides take turns by heartbeat."
    )
    interleave_partitions: bool = Field(False, description="Give each partition its own spoke angles.")

    @model_validator(mode="after")
    def _has_sides(self) -> Self:
        if self.schedule == "abc" and self.partitions < 3:
            raise ValueError(f"schedule abc needs 3 or more partitions, not {self.partitions}")
        return self

    def layouts(self) -> list[Layout]:
        layout = self.layout("goldenangle" if self.order == "golden" else "radial", self.partitions, self.thickness_mm)
        return [layout._replace(centre_partition=self.partitions // 2)]

    def blocks(self, scanner: Scanner, seed: int) -> Iterator[Block]:
        step_per_m = 1e3 / self.thickness_mm

        def shots_of(frame: FrameIndex) -> list[Shot]:
            shots = []
            for partition in self._partitions(frame):
                offset_per_m = (0, 0, (partition - self.partitions // 2) * step_per_m)
                directions = self.directions(frame, self.interleave_partitions * partition / self.partitions)
                for view, direction in enumerate(directions):
                    shots.append(Shot([Line(direction, offset_per_m, {"LIN": view, "PAR": partition})]))
            return shots

        return Train(
            self,
            scanner,
            matrix=self.matrix,
            fov_mm=self.fov_mm,
            reach_per_m=self.partitions // 2 * step_per_m,
            voxel_z_mm=self.thickness_mm / self.partitions,
        ).scan(shots_of)

    def _partitions(self, frame: FrameIndex) -> range:
        side = self.partitions // 3 if self.schedule == "abc" else 0
        return range(side, self.partitions) if (frame.repetition + frame.phase) % 2 else range(self.partitions - side)


class Radial3d(Spokes):
    """Spokes whose ends follow a spiral over the hemisphere, after a hard pulse."""

    kind: Literal["radial-3d"]
    matrix: Size = Field(32, ge=8, description="Voxels across.")
    rf_ms: float = Field(0.2, gt=0, description="Length of the hard pulse.")

    def layouts(self) -> list[Layout]:
        layout = self.layout("radial", self.matrix, self.fov_mm)
        wide, wide_mm = layout.encoded.shape[2], layout.encoded.fov_mm[2]
        return [layout._replace(encoded=Space((wide,) * 3, (wide_mm,) * 3))]

    def directions(self, frame: FrameIndex) -> Array:
        """Each frame is one spiral; frames are staggered in height and turned about z, so that they interleave."""
        index, count = self.interleaf(frame)
        z = (np.arange(self.views) + (spread_order(count)[index] + 0.5) / count) / self.views
        azimuth = math.sqrt(2 * self.views * math.pi) * np.arcsin(z) + 2 * math.pi * (index * math.sqrt(2) % 1)
        return np.stack([np.cos(azimuth) * np.sqrt(1 - z**2), np.sin(azimuth) * np.sqrt(1 - z**2), z], axis=1)

    def blocks(self, scanner: Scanner, seed: int) -> Iterator[Block]:
        def shots_of(frame: FrameIndex) -> list[Shot]:
            return [Shot([Line(spoke, labels={"LIN": view})]) for view, spoke in enumerate(self.directions(frame))]

        voxel_mm = self.fov_mm / self.matrix
        train = Train(self, scanner, matrix=self.matrix, fov_mm=self.fov_mm, voxel_z_mm=voxel_mm, selective=False)
        return train.scan(shots_of)
