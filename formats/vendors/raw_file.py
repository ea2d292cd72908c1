"""Samples in a file that says nothing of itself, so that its size is the only check on its side files."""

from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from mrdnode.core.errors import CutShort, DataError
from mrdnode.core.standard import Array


class RawFile:
    """Read piece by piece and never mapped, so that the memory in use does not grow with the file."""

    def __init__(self, path: Path) -> None:
        try:
            self.path, self._file = path, path.open("rb")
        except OSError as error:
            raise DataError(f"cannot read {path}: {error.strerror}") from error
        self.size = path.stat().st_size

    def close(self) -> None:
        self._file.close()

    def read(self, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        values = np.empty(shape, dtype)
        self._file.seek(offset)
        if self._file.readinto(values.reshape(-1).view(np.uint8).data) < values.nbytes:
            raise CutShort(f"{self.path} is cut short: it ends after {self.size} bytes")
        return values

    def misfit(self, expected: int, describer: str) -> DataError:
        """The error for a file that has not the `expected` size."""
        sizes = f"it has {self.size} bytes, where {describer} describes {expected}"
        if self.size < expected:
            return CutShort(f"{self.path} is cut short, or {describer} is of another scan: {sizes}")
        return DataError(f"{self.path} is too long, so {describer} may be of another scan: {sizes}")


def as_complex(pairs: Array) -> Array:
    """Real and imaginary parts take turns along the last axis."""
    return pairs.astype(np.float32).view(np.complex64)


def not_covered(path: Path, scan_type: str) -> DataError:
    return DataError(f"{path} is {scan_type}, which this reader does not cover")
