"""Opens a scan from a file or a stream, whichever its bytes say it is."""

import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import h5py

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image, Message, Text
from mrdnode.formats.hdf5_reader import Hdf5Reader
from mrdnode.formats.header import read_header
from mrdnode.formats.wire import ConfigName, ConfigText, Decoder, HeaderXml, Id

_OTHER_FORMATS = {
    b"yardl": "is MRD version 2; only version 1 (ISMRMRD) can be read",
    b'{"yardl"': "is MRD version 2; only version 1 (ISMRMRD) can be read",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"\x89HDF": "starts like HDF5, but is truncated or comes through a pipe; name a whole file",
}
_SNIFFED_BYTES = 8


@dataclass
class Source:
    """A scan that is being read. `messages` can be gone through once."""

    name: str
    xml: bytes | None
    messages: Iterator[Message]
    config: ConfigName | ConfigText | None = None
    fraction_read: Callable[[], float | None] = lambda: None
    live: bool = True  # Someone may be waiting for each image; not so with a file.

    def header(self) -> tuple[Any, str | None]:
        """The repaired `ismrmrdHeader`, and a warning if it needed repair."""
        if self.xml is None:
            if isinstance(next(self.messages, None), Image):
                raise DataError(f"{self.name} holds reconstructed images, not raw data")
            raise DataError(f"{self.name} has no XML header before its data")
        return read_header(self.xml)


@contextmanager
def open_source(source: str | os.PathLike[str] | BinaryIO, group: str | None = None) -> Iterator[Source]:
    """Open a path, `-` for standard input, or a binary stream."""
    if not isinstance(source, str | os.PathLike):
        yield _sniffed_stream(source, "the stream", None)
        return
    path = Path(source)
    try:
        # Unbuffered, so that a block closes on what has arrived.
        file = io.FileIO(0, closefd=False) if source == "-" else io.FileIO(path)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    with file:
        if source == "-" or not path.is_file():
            yield _sniffed_stream(file, "standard input" if source == "-" else str(path), None)
        elif h5py.is_hdf5(path):
            with _open_hdf5(path) as hdf5:
                yield _hdf5_source(hdf5, str(path), group)
        else:
            yield _sniffed_stream(file, str(path), path.stat().st_size)


def stream_source(messages: Iterable[Message], name: str) -> Source:
    """Read a stream up to its header."""
    source = Source(name, None, iter(messages))
    for message in source.messages:
        if isinstance(message, ConfigName | ConfigText):
            source.config = message
        elif isinstance(message, HeaderXml):
            source.xml = message.xml
            break
        elif not isinstance(message, Text):
            source.messages = chain([message], source.messages)
            break
    source.messages = _one_scan(source.messages, name)
    return source


def _one_scan(messages: Iterator[Message], name: str) -> Iterator[Message]:
    for message in messages:
        if isinstance(message, ConfigName | ConfigText | HeaderXml):
            raise DataError(f"{name} has a config or header among its data; a stream carries one scan")
        yield message


def _open_hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking="best-effort")
    except OSError as error:
        if "truncated file" in str(error):
            raise DataError(f"{path} is truncated: it ends after {path.stat().st_size} bytes; copy it again") from error
        if "lock" in str(error).replace(str(path), "").replace("superblock", ""):
            raise DataError(f"{path} is open for writing in another program; close it there") from error
        raise DataError(f"{path} is a damaged or truncated HDF5 file: {error}") from error


def _hdf5_source(file: h5py.File, name: str, group: str | None) -> Source:
    try:
        reader = Hdf5Reader(file, name, group)
        xml = reader.xml
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"{name} is a damaged HDF5 file: {error}") from error
    return Source(
        name, xml, iter(reader), fraction_read=lambda: reader.readouts_read / max(reader.readouts, 1), live=False
    )


def _sniffed_stream(stream: Any, name: str, size: int | None) -> Source:
    start = b""
    while len(start) < _SNIFFED_BYTES and (more := stream.read(_SNIFFED_BYTES - len(start))):
        start += more
    if not start:
        raise DataError(f"{name} is empty")
    for magic, problem in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise DataError(f"{name} {problem}")
    if int.from_bytes(start[:2], "little") not in list(Id):
        raise DataError(f"{name} is neither an ISMRMRD HDF5 file nor an MRD message stream")
    unread = io.BytesIO(start)
    read_into = getattr(stream, "readinto1", stream.readinto)
    decoder = Decoder(lambda buffer: unread.readinto(buffer) or read_into(buffer), name)
    source = stream_source(decoder, name)
    source.fraction_read = lambda: decoder.bytes_read / size if size else None
    source.live = size is None
    return source
