"""A file on which HDF5 never sees a write fail. After one, the library crashes as it closes its objects."""

import io
import os
from pathlib import Path
from typing import Any


class DeferringFile(io.RawIOBase):
    """What the disk does not take is held in memory, where HDF5 can read it back, until `check` is called."""

    def __init__(self, path: Path) -> None:
        self._file = io.FileIO(path, "w+")
        self._position = self._size = 0
        self._failure: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def write(self, buffer: Any) -> int:
        rest = whole = memoryview(buffer).cast("B")
        try:
            self._file.seek(self._position)
            while rest and not self._failure:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)  # Its frames would point into HDF5's buffer.
        if self._failure:
            self._held.append((self._position, bytes(whole)))
        self._position += len(whole)
        self._size = max(self._size, self._position)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        self._file.seek(start)
        count = self._file.readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, held in self._held:
            first, end = max(offset, start), min(offset + len(held), start + len(view))
            if first < end:
                view[first - start : end - start] = held[first - offset : end - offset]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self._failure = self._failure or error
        return self._size

    def close(self) -> None:
        self._held.clear()
        self._file.close()
        super().close()
