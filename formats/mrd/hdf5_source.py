"""Opens an ISMRMRD HDF5 file, even one that is cut short."""

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from mrdnode.core.errors import CutShort, DataError
from mrdnode.formats.mrd.hdf5_reader import Hdf5Reader
from mrdnode.formats.source import Reader, Request, Source


class _Lengthened(io.RawIOBase):
    """A file that seems to go on with zeros, since HDF5 refuses to open one that is shorter than it says."""

    def __init__(self, file: io.FileIO) -> None:
        self._file, self._place = file, 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, 2**42)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        self._file.seek(self._place)
        count = self._file.readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        self._place += len(view)
        return len(view)


def _open_hdf5(path: Path, if_cut: io.FileIO | None) -> h5py.File:
    try:
        return h5py.File(path, "r", locking="best-effort")
    except OSError as error:
        if "truncated file" in str(error):
            if if_cut:
                with suppress(OSError):
                    return h5py.File(_Lengthened(if_cut), "r")
            raise CutShort(f"{path} is truncated: it ends after {path.stat().st_size} bytes") from error
        if "lock" in str(error).replace(str(path), "").replace("superblock", ""):
            raise DataError(f"{path} is open for writing in another program; close it there") from error
        raise DataError(f"{path} is a damaged or truncated HDF5 file: {error}") from error


def _source(request: Request) -> Source:
    name, group, partial = str(request.path), request.group, request.partial
    file = request.stack.enter_context(_open_hdf5(request.path, request.file if partial else None))
    try:
        reader = Hdf5Reader(file, name, group, one_by_one=partial and file.driver == "fileobj")
        xml = reader.xml
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"{name} is a damaged HDF5 file: {error}") from error
    if partial and file.driver == "fileobj" and not xml:
        raise DataError(f"{name} is truncated, and its XML header was in the part that is lost")
    return Source(
        name, xml, iter(reader), fraction_read=lambda: reader.readouts_read / max(reader.readouts, 1), live=False
    )


READER = Reader((".h5", ".hdf5", ".mrd", ".ismrmrd"), h5py.is_hdf5, _source)
