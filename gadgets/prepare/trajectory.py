"""Brings a stored trajectory to cycles per recon pixel."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Encoding, Gadget, Readouts, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.prepare.spiral_design import with_designed_spirals
from mrdnode.toolbox.trajectories.gridding import EDGE_CYCLES_PER_PIXEL
from mrdnode.toolbox.trajectories.spokes import as_spokes

Unit = Literal[
    "cycles_per_pixel",
    "cycles_per_encoded_pixel",
    "cycles_per_fov",
    "radians_per_pixel",
    "cycles_per_encoded_fov",
    "cycles_per_m",
    "radians_per_m",
    "cycles_per_mm",
    "radians_per_mm",
    "half_cycles_per_pixel",
]

# These fit many a trajectory by chance, so they are never taken without a warning.
_RARE_UNITS = ("cycles_per_mm", "radians_per_mm", "half_cycles_per_pixel")
_EDGE_TOLERANCE = 1.15
_MOST_READOUTS_HELD = 1024


@dataclass(frozen=True)
class _Reading:
    unit: Unit
    columns: int


class TrajectoryUnits(Gadget):
    """Convert trajectories to cycles per recon pixel, with as many columns as the image has dimensions.

    A 3D scan with only kx and ky is a stack: kz comes from `kspace_encode_step_2`. Readouts without a trajectory get
    the spiral of the header's `HargreavesVDS2000` design, if it has one. A scan of the reversed sign in space gets -k.
    """

    gives = (CYCLES_PER_PIXEL,)

    unit: Unit | Literal["auto"] = Field(
        "auto", description="The stored unit. `auto` takes the one that puts the trajectory at the edge of k-space."
    )
    third_column: Literal["auto", "kz", "ignore"] = Field(
        "auto", description="In a 3D scan, whether a third column is kz or something else, such as density weights."
    )

    def process(self, blocks: Iterator[Readouts], scan: Scan) -> Iterator[Readouts]:
        readings: dict[int, _Reading] = {}
        held: dict[int, list[Readouts]] = defaultdict(list)
        for block, designed in with_designed_spirals(blocks, scan):
            number = block.encoding_number
            if designed:
                yield self._convert(block, _Reading("cycles_per_pixel", 2), scan)
                continue
            if scan.leaves_out(number, cartesian=False):
                continue
            _trajectory_of(block)
            # Readout by readout, so that the decision does not depend on how they were blocked.
            while number not in readings and len(block):
                held[number].append(block[:1])
                block = block[1:]
                first, latest = held[number][0], held[number][-1]
                last_chance = (
                    len(held[number]) == _MOST_READOUTS_HELD or latest.idx["repetition"] > first.idx["repetition"]
                )
                # A readout that keeps away from the centre, such as a ring, does not show how far the others go.
                if (last_chance or _crosses_centre(latest)) and (
                    reading := self._decide(held[number] if last_chance else [latest], scan, bool(last_chance))
                ):
                    readings[number] = reading
                    yield self._convert(Readouts.join(held.pop(number)), reading, scan)
            if len(block):
                yield self._convert(block, readings[number], scan)
        for waiting in held.values():
            if reading := self._decide(waiting, scan, last_chance=True):
                yield self._convert(Readouts.join(waiting), reading, scan)

    def _decide(self, blocks: list[Readouts], scan: Scan, last_chance: bool) -> _Reading | None:
        block = Readouts.join(blocks)
        encoding, trajectory = scan.encoding(block.encoding_number), _trajectory_of(block)
        columns = 3 if self._has_kz(trajectory, encoding, scan) else 2
        if self.unit != "auto":
            return _Reading(self.unit, columns)
        if scan.sampling(block.encoding_number).unit_stated:
            return _Reading("cycles_per_pixel", columns)
        points = trajectory[..., :columns].reshape(-1, columns)
        scales = _scales(encoding)
        edge = scales["cycles_per_encoded_pixel"][0]
        extents = {unit: _extents(points * scale[:columns] / edge) for unit, scale in scales.items()}
        # Spokes stay within the circle; other trajectories may go into the corners.
        outermost = int(not last_chance and as_spokes(trajectory[..., :columns]) is not None)
        inside = {unit: extent for unit, extent in extents.items() if extent[outermost] <= _EDGE_TOLERANCE}
        # Nearly equal fits go to the more usual unit, which is listed first.
        misfits = {
            unit: min(abs(math.log(part or 1e-30)) for part in extent) // 0.03 for unit, extent in inside.items()
        }
        fitting = [unit for unit in inside if inside[unit][1] >= 1 / _EDGE_TOLERANCE and unit not in _RARE_UNITS]
        if last_chance and fitting and min(misfits, key=misfits.__getitem__) in _RARE_UNITS:
            fitting = [unit for unit in fitting if misfits[unit] < 2]
        if fitting:
            unit = min(fitting, key=misfits.__getitem__)
            scan.note(f"the trajectory is read as {unit}")
            return _Reading(unit, columns)
        if not last_chance:
            return None
        if not points.any():
            raise DataError("the trajectory is all zeros, so the samples cannot be placed")
        if not inside:
            raise DataError(
                f"the trajectory reaches {np.abs(points).max():.4g}, beyond the recon matrix in every known unit; "
                "name it with --set trajectory_units.unit=..."
            )
        unit = min(inside, key=misfits.__getitem__)
        scan.warn(
            f"the trajectory reaches the edge of k-space in no usual unit; it is read as {unit}, at "
            f"{inside[unit][0]:.0%} of the edge. If the image has the wrong size, use --set trajectory_units.unit=..."
        )
        return _Reading(unit, columns)

    def _has_kz(self, trajectory: Array, encoding: Encoding, scan: Scan) -> bool:
        if trajectory.shape[2] < 3 or self.third_column == "ignore":
            return False
        third = trajectory[..., 2]
        if encoding.recon.shape[0] == 1:
            if np.ptp(third) > 0:
                scan.note("the recon space is 2D, so the trajectory's third column is not used")
            return False
        if self.third_column == "kz":
            return True
        # Density weights fall and rise along a spoke without changing sign, which kz cannot do.
        dips = third.min() >= 0 and (third.min(axis=1) < 0.25 * third[:, [0, -1]].min(axis=1)).all()
        if dips:
            scan.note("the trajectory's third column holds density weights, not kz, and is not used")
        return not dips

    def _convert(self, block: Readouts, reading: _Reading, scan: Scan) -> Readouts:
        encoding, stored = scan.encoding(block.encoding_number), _trajectory_of(block)
        if stored.shape[2] < reading.columns:
            raise DataError("its trajectory has lost the kz column of earlier readouts", int(block.numbers[0]))
        trajectory = stored[..., : reading.columns]
        if block.encoding_number not in scan.known.trajectory_scales:
            scan.known.trajectory_scales[block.encoding_number] = tuple(_scales(encoding)[reading.unit].tolist())
        if reading.unit != "cycles_per_pixel":
            trajectory = trajectory * _scales(encoding)[reading.unit][: reading.columns].astype(np.float32)
        reach = np.abs(trajectory).max(axis=(1, 2))
        beyond = np.flatnonzero(reach > 0.5 * math.sqrt(2) * _EDGE_TOLERANCE)
        sampling = scan.sampling(block.encoding_number)
        if self.unit == "auto" and not sampling.unit_stated and len(beyond):
            in_plane = np.abs(trajectory[beyond[0], :, :2]).max() == reach[beyond[0]]
            mend = "unit=..." if in_plane else "third_column=ignore if that column is not kz"
            raise DataError(
                f"its trajectory reaches {reach[beyond[0]]:.3g} cycles per pixel as {reading.unit}; "
                f"use --set trajectory_units.{mend}",
                int(block.numbers[beyond[0]]),
            )
        if reach.max() > EDGE_CYCLES_PER_PIXEL:
            scan.warn("the trajectory goes beyond the recon matrix; the samples out there are left out")
        if encoding.recon.shape[0] > 1:
            trajectory = _with_partitions(trajectory, block, encoding)
        if not sampling.demodulated:
            voxel_mm = encoding.recon.voxel_mm[::-1][: trajectory.shape[2]]
            block = block.shifted_to_centre(-sampling.spatial_sign * trajectory / voxel_mm)
        trajectory = -trajectory if sampling.mirrored else trajectory
        return replace(block, trajectory=trajectory).edited(trajectory_dimensions=trajectory.shape[2])


def _trajectory_of(block: Readouts) -> Array:
    if block.trajectory is None or block.trajectory.shape[2] < 2:
        raise DataError(
            "it carries no trajectory, which this chain needs: give one with --trajectory golden-angle, half-circle, "
            "full-circle or FILE.seq; for Cartesian lines use -c cartesian or -c grappa",
            int(block.numbers[0]),
        )
    if not np.isfinite(block.trajectory).all():
        first = np.isfinite(block.trajectory).all(axis=(1, 2)).argmin()
        raise DataError("its trajectory includes NaN or infinity", int(block.numbers[first]))
    return block.trajectory


def _crosses_centre(readout: Readouts) -> bool:
    radii = np.linalg.norm(_trajectory_of(readout)[0, :, :2], axis=1)
    return bool(radii.min() < 0.1 * radii.max())


def _scales(encoding: Encoding) -> dict[Unit, Array]:
    """Cycles per pixel for one of each unit, along (x, y, z)."""
    pixel_mm = np.array(encoding.recon.voxel_mm[::-1])
    encoded_mm = np.array(encoding.encoded.fov_mm[::-1])
    if encoding.trajectory in ("radial", "goldenangle"):
        encoded_mm[1] = encoded_mm[0]  # Spokes are oversampled in every direction, whatever y says.
    interpolated = math.isclose(encoded_mm[0], encoding.recon.fov_mm[2], rel_tol=0.01)
    interpolation = min(encoding.encoded.shape[2] / encoding.recon.shape[2], 1) if interpolated else 1
    return {
        "cycles_per_pixel": np.ones(3),
        "cycles_per_encoded_pixel": np.array([interpolation, interpolation, 1]),
        "cycles_per_fov": 1 / np.array(encoding.recon.shape[::-1]),
        "radians_per_pixel": np.full(3, 1 / (2 * np.pi)),
        "cycles_per_encoded_fov": pixel_mm / encoded_mm,
        "cycles_per_m": pixel_mm / 1000,
        "radians_per_m": pixel_mm / 1000 / (2 * np.pi),
        "cycles_per_mm": pixel_mm,
        "radians_per_mm": pixel_mm / (2 * np.pi),
        "half_cycles_per_pixel": np.full(3, 0.5),
    }


def _extents(points: Array) -> tuple[float, float]:
    """How far the points go, over the edge of k-space: along an axis, and from the centre.

    The kz of a stack says nothing of the unit in its planes.
    """
    points = points[:, :2] if points.shape[1] == 3 and np.ptp(points[:, 2]) == 0 else points
    return 2 * float(np.abs(points).max()), 2 * float(np.linalg.norm(points, axis=1).max())


def _with_partitions(trajectory: Array, block: Readouts, encoding: Encoding) -> Array:
    """Take kz from the partition counter where the trajectory has none, or a column of zeros in its place."""
    limit = encoding.limits["kspace_encode_step_2"]
    if trajectory.shape[2] == 3 and limit.size == 1:
        return trajectory
    steps = block.idx["kspace_encode_step_2"].astype(int) - limit.centre_or(encoding.encoded.shape[0] // 2)
    counted = (steps * encoding.recon.voxel_mm[0] / encoding.encoded.fov_mm[0]).astype(np.float32)[:, None]
    kz = np.broadcast_to(counted, trajectory.shape[:2])
    if trajectory.shape[2] == 3:
        stack = limit.size <= encoding.encoded.shape[0]
        kz = np.where(trajectory[..., 2].any(axis=1, keepdims=True) | (not stack), trajectory[..., 2], kz)
    return np.dstack([trajectory[..., :2], kz])
