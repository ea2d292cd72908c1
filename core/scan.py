"""What the header says about a scan, in the axis order of our arrays, and the way to its user."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from mrdnode.core.errors import DataError
from mrdnode.core.standard import IMAGE_COUNTERS

Level = Literal["info", "warning", "error"]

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


class Scan:
    """One scan. `header` is an `ismrmrd.xsd.ismrmrdHeader`, which all gadgets share and none changes."""

    def __init__(self, header: Any, report: Callable[[Level, str], None] = lambda level, text: None) -> None:
        self.header = header
        self.xml = b""  # The header as it came, before any repair.
        self.live = True  # False for a file, where nobody waits for each image.
        self.whitened = False  # True once readouts have noise of deviation 1 in each part.
        self._report = report
        self._said: set[str] = set()
        self._lock = threading.Lock()
        self._encodings: dict[int, Encoding] = {}

    def encoding(self, number: int = 0) -> Encoding:
        if number not in self._encodings:
            if number >= len(self.header.encoding):
                raise DataError(
                    f"the data are in encoding space {number}, "
                    f"but the header describes only {len(self.header.encoding)}"
                )
            self._encodings[number] = _read_encoding(self.header.encoding[number])
        return self._encodings[number]

    def leaves_out(self, number: int, *, cartesian: bool) -> bool:
        """Whether a chain for one kind of trajectory should skip this encoding space of a scan that has both."""
        kinds = [encoding.trajectory.value in ("cartesian", "epi") for encoding in self.header.encoding]
        if number >= len(kinds) or kinds[number] == cartesian or cartesian not in kinds:
            return False
        chain = "gridding" if cartesian else "cartesian"
        self.warn(
            f"encoding space {number} is {self.encoding(number).trajectory} and was left out; use -c {chain} for it"
        )
        return True

    def note(self, text: str, topic: str | None = None) -> None:
        """Tell the user what was decided, once per `topic` (by default, per text)."""
        self._say("info", text, topic)

    def warn(self, text: str, topic: str | None = None) -> None:
        """Tell the user why the images may be wrong, once per `topic` (by default, per text)."""
        self._say("warning", text, topic)

    def _say(self, level: Level, text: str, topic: str | None) -> None:
        with self._lock:
            if (topic or text) in self._said:
                return
            self._said.add(topic or text)
        self._report(level, text)


def _read_encoding(encoding: Any) -> Encoding:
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
