"""What the header says about an encoding space, in the axis order of our arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from mrdnode.core.errors import DataError
from mrdnode.core.standard import IMAGE_COUNTERS

STEPS = ("kspace_encode_step_2", "kspace_encode_step_1")  # the counters along z and y

_LIMIT_ELEMENTS = {
    "kspace_encode_step_1": "kspace_encoding_step_1",
    "kspace_encode_step_2": "kspace_encoding_step_2",
    **{counter: counter for counter in (*IMAGE_COUNTERS, "segment")},
}


@dataclass(frozen=True)
class Space:
    """A matrix and its field of view, both as (z, y, x)."""

    shape: tuple[int, ...]
    fov_mm: tuple[float, ...]

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        return tuple(fov / size for fov, size in zip(self.fov_mm, self.shape, strict=True))


class Limit(NamedTuple):
    """The inclusive range of a counter."""

    minimum: int = 0
    maximum: int = 0
    centre: int = 0

    @property
    def size(self) -> int:
        return max(self.maximum - self.minimum + 1, 1)

    def centre_or(self, undeclared: int) -> int:
        """The counter at k = 0. Writers that leave `center` at zero mean the middle of the range."""
        if self.size == 1:
            return undeclared
        return self.centre if self.minimum < self.centre <= self.maximum else self.minimum + self.size // 2


@dataclass(frozen=True)
class Encoding:
    """One encoding space. `limits` has every counter of `idx`; one that is not declared is all zero."""

    encoded: Space
    recon: Space
    trajectory: str
    limits: Mapping[str, Limit]
    acceleration: tuple[int, int]  # along (z, y)


def read_encoding(header: Any, number: int) -> Encoding:
    if number >= len(header.encoding):
        raise DataError(
            f"the data are in encoding space {number}, but the header describes only {len(header.encoding)}"
        )
    encoding = header.encoding[number]
    declared = {counter: getattr(encoding.encodingLimits, name) for counter, name in _LIMIT_ELEMENTS.items()}
    factor = encoding.parallelImaging and encoding.parallelImaging.accelerationFactor
    return Encoding(
        encoded=_read_space(encoding.encodedSpace, "encodedSpace"),
        recon=_read_space(encoding.reconSpace, "reconSpace"),
        trajectory=encoding.trajectory.value,
        limits={
            counter: Limit(limit.minimum, limit.maximum, limit.center) if limit else Limit()
            for counter, limit in declared.items()
        },
        acceleration=(
            (max(factor.kspace_encoding_step_2, 1), max(factor.kspace_encoding_step_1, 1)) if factor else (1, 1)
        ),
    )


def _read_space(space: Any, name: str) -> Space:
    shape = tuple(getattr(space.matrixSize, axis) for axis in "zyx")
    if min(shape) < 1:
        raise DataError(f"the header gives no usable {name} matrixSize, so the size of the image is unknown")
    return Space(shape, tuple(getattr(space.fieldOfView_mm, axis) for axis in "zyx"))
