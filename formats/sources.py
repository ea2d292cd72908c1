"""Opens a scan from a file or a stream, whichever its bytes say it is."""

import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import h5py

from mrdnode.core.errors import CutShort, DataError
from mrdnode.core.messages import Image, Message, Text
from mrdnode.formats.mrd.hdf5_reader import Hdf5Reader
from mrdnode.formats.mrd.header import read_header
from mrdnode.formats.mrd.wire import ConfigName, ConfigText, Decoder, HeaderXml, Id, Query
from mrdnode.formats.vendors.siemens import SiemensReader, is_siemens

_OTHER_FORMATS = {
    b"yardl": "is MRD version 2; only version 1 (ISMRMRD) can be read",
    b'{"yardl"': "is MRD version 2; only version 1 (ISMRMRD) can be read",
    b"\x89HDF": "starts like HDF5, but is truncated, zipped or in a pipe; name a whole, unpacked file",
}
_GZIP = b"\x1f\x8b"
_SNIFFED_BYTES = 8


@dataclass
class Source:
    """A scan that is being read. `messages` can be gone through once."""

    name: str
    xml: bytes | None
    messages: Iterator[Message]
    config: ConfigName | ConfigText | None = None
    parameters: str | None = None  # FIRE's JSON
    fraction_read: Callable[[], float | None] = lambda: None
    live: bool = True  # Someone may be waiting for each image; not so with a file.
    remarks: list[Text] = field(default_factory=list)  # for the user; they may come up while reading

    def header(self) -> tuple[Any, str | None]:
        """The repaired `ismrmrdHeader`, and a warning if it needed repair."""
        if self.xml is None:
            if isinstance(next(self.messages, None), Image):
                raise DataError(f"{self.name} holds reconstructed images, not raw data")
            raise DataError(f"{self.name} has no XML header before its data")
        return read_header(self.xml)


@contextmanager
def open_source(
    source: str | os.PathLike[str] | BinaryIO, group: str | None = None, *, partial: bool = False
) -> Iterator[Source]:
    """Open a path, `-` for standard input, or a binary stream. If `partial`, one that is cut short is no error."""
    with ExitStack() as stack:
        opened = _opened(source, group, partial, stack)
        if partial:
            opened.messages = _up_to_the_cut(opened.messages, opened.remarks)
        yield opened


def _opened(source: str | os.PathLike[str] | BinaryIO, group: str | None, partial: bool, stack: ExitStack) -> Source:
    if not isinstance(source, str | os.PathLike):
        return _sniffed_stream(source, "the stream", None)
    path = Path(source)
    try:
        # Unbuffered, so that a block closes on what has arrived.
        file = stack.enter_context(io.FileIO(0, closefd=False) if source == "-" else io.FileIO(path))
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    if source == "-" or not path.is_file():
        return _sniffed_stream(file, "standard input" if source == "-" else str(path), None)
    if h5py.is_hdf5(path):
        return _hdf5_source(stack.enter_context(_open_hdf5(path, file if partial else None)), str(path), group, partial)
    if is_siemens(path):
        reader = SiemensReader(path, group)
        return Source(
            str(path),
            reader.xml,
            iter(reader),
            fraction_read=lambda: min(reader.readouts_read / reader.readouts, 1),
            live=False,
            remarks=reader.remarks,
        )
    size = path.stat().st_size
    opened = _sniffed_stream(file, str(path), size)
    opened.fraction_read = lambda: 1.0 if file.closed else file.tell() / size
    return opened


def _up_to_the_cut(messages: Iterator[Message], remarks: list[Text]) -> Iterator[Message]:
    try:
        yield from messages
    except CutShort as error:
        remarks.append(Text(f"{error}; what came before is used", "warning"))


def stream_source(messages: Iterable[Message], name: str) -> Source:
    """Read a stream up to its data."""
    source = Source(name, None, iter(messages))
    for message in source.messages:
        if isinstance(message, ConfigName | ConfigText) and source.xml is None:
            source.config = message
        elif isinstance(message, HeaderXml) and source.xml is None:
            source.xml = message.xml
        elif source.xml is not None and isinstance(message, Text) and message.text.startswith("{"):
            source.parameters = message.text
            break
        elif not isinstance(message, Text | Query):
            source.messages = chain([message], source.messages)
            break
    source.messages = _one_scan(source.messages, name)
    return source


def _one_scan(messages: Iterator[Message], name: str) -> Iterator[Message]:
    for message in messages:
        if isinstance(message, ConfigName | ConfigText | HeaderXml):
            raise DataError(f"{name} has a config or header among its data; a stream carries one scan")
        yield message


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


def _hdf5_source(file: h5py.File, name: str, group: str | None, partial: bool) -> Source:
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


class _Rejoined(io.RawIOBase):
    """A stream whose first bytes have been looked at."""

    def __init__(self, stream: Any) -> None:
        self.start = b""
        while len(self.start) < _SNIFFED_BYTES and (more := stream.read(_SNIFFED_BYTES - len(self.start))):
            self.start += more
        self._unread, self._rest = io.BytesIO(self.start), getattr(stream, "readinto1", stream.readinto)

    def readinto(self, buffer: Any) -> int:
        return self._unread.readinto(buffer) or self._rest(buffer) or 0


class _Unzipped(io.RawIOBase):
    def __init__(self, stream: _Rejoined, name: str) -> None:
        self._file, self._name = gzip.GzipFile(fileobj=stream), name

    def readinto(self, buffer: Any) -> int:
        try:
            return self._file.readinto1(buffer)
        except EOFError:
            return 0
        except (gzip.BadGzipFile, zlib.error) as error:
            raise DataError(f"{self._name} is a damaged gzip file: {error}") from error


def stream_bytes(raw: Any, name: str) -> io.RawIOBase:
    """The bytes of what starts like a message stream, unzipped if need be."""
    stream = _Rejoined(raw)
    if zipped := stream.start.startswith(_GZIP):
        stream = _Rejoined(_Unzipped(stream, name))
    if not stream.start:
        raise DataError(f"{name} is a gzip file that is empty or cut short" if zipped else f"{name} is empty")
    for magic, problem in _OTHER_FORMATS.items():
        if stream.start.startswith(magic):
            raise DataError(f"{name} {problem}")
    if int.from_bytes(stream.start[:2], "little") not in list(Id):
        raise DataError(f"{name} is neither an ISMRMRD HDF5 file, an MRD message stream nor a Siemens .dat file")
    return stream


def _sniffed_stream(raw: Any, name: str, size: int | None) -> Source:
    stream = stream_bytes(raw, name)

    def messages() -> Iterator[Message]:
        yield from Decoder(stream.readinto, name)
        if size is not None:
            stream.read(2**16)  # A gzip file's checksum comes after the close.

    source = stream_source(messages(), name)
    source.live = size is None
    return source
