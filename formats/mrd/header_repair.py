"""Mends for header values that are well-formed but cannot be meant."""

import math
from collections.abc import Iterator
from typing import Any

from mrdnode.core.standard import PROTON_HZ_PER_T

_HIGHEST_PROTON_HZ = 1.5e9


def repair_values(header: Any) -> Iterator[str]:
    """Change `header` in place, and say what was changed."""
    for encoding in header.encoding:
        spaces = {"encodedSpace": encoding.encodedSpace, "reconSpace": encoding.reconSpace}
        for space in spaces.values():
            yield from _metres_to_mm(space.fieldOfView_mm)
        for (name, space), other in zip(spaces.items(), reversed(spaces.values()), strict=True):
            for axis in "xyz":
                yield from _fill_axis(name, space, other, axis)
        yield from _slices_out_of_matrix(encoding)
    yield from _repair_frequency(header)


def _slices_out_of_matrix(encoding: Any) -> Iterator[str]:
    slices, partitions = encoding.encodingLimits.slice, encoding.encodingLimits.kspace_encoding_step_2
    if (
        slices
        and slices.maximum
        and not (partitions and partitions.maximum)
        and encoding.trajectory.value == "cartesian"
    ):
        for space in (encoding.encodedSpace, encoding.reconSpace):
            if space.matrixSize.z == slices.maximum + 1:
                space.fieldOfView_mm.z, space.matrixSize.z = space.fieldOfView_mm.z / space.matrixSize.z, 1
                yield "matrixSize.z counted the slices, and was set to 1"


def _metres_to_mm(fov: Any) -> Iterator[str]:
    if 0 < fov.x < 1 and 0 < fov.y < 1:
        fov.x, fov.y, fov.z = fov.x * 1000, fov.y * 1000, fov.z * 1000 if fov.z < 1 else fov.z
        yield "a field of view under 1 mm was read as metres"


def _fill_axis(name: str, space: Any, other: Any, axis: str) -> Iterator[str]:
    """Take what an axis lacks from the other space, assuming the same pixel size."""
    size, fov = getattr(space.matrixSize, axis), getattr(space.fieldOfView_mm, axis)
    other_size, other_fov = getattr(other.matrixSize, axis), getattr(other.fieldOfView_mm, axis)
    pixel_mm = other_fov / other_size if other_size > 0 and other_fov > 0 else None
    if size < 1 and (other_size > 0 or axis == "z"):
        size = round(min(max(fov / pixel_mm if pixel_mm and fov > 0 else other_size, 1), 2**16 - 1))
        setattr(space.matrixSize, axis, size)
        yield f"{name}.matrixSize.{axis} was set to {size}"
    if fov <= 0 < size:
        fov = size * pixel_mm if pixel_mm else other_fov if other_fov > 0 else float(size)
        setattr(space.fieldOfView_mm, axis, fov)
        yield f"{name}.fieldOfView_mm.{axis} was set to {fov:g}"


def _repair_frequency(header: Any) -> Iterator[str]:
    conditions, system = header.experimentalConditions, header.acquisitionSystemInformation
    frequency_hz = conditions.H1resonanceFrequency_Hz
    if frequency_hz <= _HIGHEST_PROTON_HZ:
        return
    field_t = (system and system.systemFieldStrength_T) or 0
    if frequency_hz / 1e6 < _HIGHEST_PROTON_HZ and math.isclose(frequency_hz, field_t * PROTON_HZ_PER_T, rel_tol=0.1):
        conditions.H1resonanceFrequency_Hz, system.systemFieldStrength_T = (round(frequency_hz / 1e6), field_t / 1e6)
        yield "the resonance frequency and field strength were a million times too large"
    else:
        conditions.H1resonanceFrequency_Hz = round(field_t * PROTON_HZ_PER_T) if 0 < field_t < 35 else 0
        yield f"the resonance frequency of {frequency_hz:.3g} Hz was set to {conditions.H1resonanceFrequency_Hz}"
