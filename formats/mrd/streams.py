"""A message stream in a file or a pipe, zipped or not."""

import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Message, Text
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.parameters import is_parameters
from mrdnode.formats.mrd.wire import ConfigName, ConfigText, Decoder, HeaderXml, Id, Query
from mrdnode.formats.sink import Format, one_file
from mrdnode.formats.source import Reader, Request, Source

_OTHER_FORMATS = {
    b'{"yardl"': "is MRD version 2 as NDJSON; only its binary form can be read",
    b"\x89HDF": "starts like HDF5, but is truncated, zipped or in a pipe; name a whole, unpacked file",
}
_VERSION_2 = b"yardl"
_GZIP = b"\x1f\x8b"
_SNIFFED_BYTES = 8
_UNUSED_JSON = Text("JSON that came after the first parameters, or after the first data, was not used", "warning")
_ARRAYS_LEFT_OUT = Text("plain arrays (message 1030) say nothing of their meaning, and were left out")


def stream_source(messages: Iterable[Message], name: str) -> Source:
    """Read a stream up to its data."""
    source = Source(name, None, iter(()))
    rest = _without_arrays(messages, source.remarks)
    for message in rest:
        if isinstance(message, ConfigName | ConfigText) and source.xml is None:
            source.config = message
        elif isinstance(message, HeaderXml) and source.xml is None:
            source.xml = message.xml
        elif isinstance(message, Text) and _sets_parameters(message):
            source.remarks += [_UNUSED_JSON] * (source.parameters is not None and _UNUSED_JSON not in source.remarks)
            source.parameters = source.parameters or message.text
        elif not isinstance(message, Text | Query):
            rest = chain([message], rest)
            break
    source.messages = _one_scan(rest, source)
    return source


def _sets_parameters(message: Message) -> bool:
    return isinstance(message, Text) and message.level == "info" and is_parameters(message.text)


def _without_arrays(messages: Iterable[Message], remarks: list[Text]) -> Iterator[Message]:
    for message in messages:
        if not isinstance(message, wire.PlainArray):
            yield message
        elif _ARRAYS_LEFT_OUT not in remarks:
            remarks.append(_ARRAYS_LEFT_OUT)


def _one_scan(messages: Iterator[Message], source: Source) -> Iterator[Message]:
    for message in messages:
        if isinstance(message, ConfigName | ConfigText | HeaderXml):
            raise DataError(f"{source.name} has a config or header among its data; a stream carries one scan")
        if _sets_parameters(message) and _UNUSED_JSON not in source.remarks:
            source.remarks.append(_UNUSED_JSON)
        yield message


class _Rejoined(io.RawIOBase):
    """A stream whose first bytes have been looked at."""

    def __init__(self, stream: Any) -> None:
        self.start = b""
        while len(self.start) < _SNIFFED_BYTES and (more := stream.read(_SNIFFED_BYTES - len(self.start))):
            self.start += more
        self._unread, self._rest = io.BytesIO(self.start), getattr(stream, "readinto1", stream.readinto)

    def readable(self) -> bool:
        return True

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
    """The bytes of what starts like a message stream of version 1, unzipped if need be."""
    return _version_1(_unzipped(raw, name), name)


def _unzipped(raw: Any, name: str) -> _Rejoined:
    stream = _Rejoined(raw)
    if zipped := stream.start.startswith(_GZIP):
        stream = _Rejoined(_Unzipped(stream, name))
    if not stream.start:
        raise DataError(f"{name} is a gzip file that is empty or cut short" if zipped else f"{name} is empty")
    return stream


def _version_1(stream: _Rejoined, name: str) -> _Rejoined:
    if stream.start.startswith(_VERSION_2):
        raise DataError(f"{name} is MRD version 2, which mrdnode convert turns into version 1")
    for magic, problem in _OTHER_FORMATS.items():
        if stream.start.startswith(magic):
            raise DataError(f"{name} {problem}")
    if int.from_bytes(stream.start[:2], "little") not in list(Id):
        raise DataError(f"{name} is neither an ISMRMRD HDF5 file, an MRD message stream nor a vendor's file")
    return stream


def sniffed_stream(raw: Any, name: str, size: int | None) -> Source:
    stream = _unzipped(raw, name)
    if stream.start.startswith(_VERSION_2):
        from mrdnode.formats.mrd2.reader import version_2_source

        return version_2_source(io.BufferedReader(stream, 2**16), name, live=size is None)
    _version_1(stream, name)

    def messages() -> Iterator[Message]:
        yield from Decoder(stream.readinto, name)
        if size is not None:
            stream.read(2**16)  # A gzip file's checksum comes after the close.

    source = stream_source(messages(), name)
    source.live = size is None
    return source


class StreamWriter:
    """An abandoned stream has no close message, so its reader knows that it is not whole."""

    def __init__(self, target: Path | int) -> None:
        self._file: io.BufferedIOBase
        if isinstance(target, Path) and target.suffix.lower() == ".gz":
            self._file = gzip.GzipFile(target, "wb", compresslevel=1)
        else:
            self._file = io.BufferedWriter(io.FileIO(target, "w", closefd=isinstance(target, Path)))

    def write(self, message: Message) -> None:
        self._file.write(wire.encode(message))
        self._file.flush()

    def finish(self) -> None:
        self._file.write(wire.CLOSE)
        self._file.close()

    def abandon(self) -> None:
        self._file.close()


def _file_source(request: Request) -> Source:
    size, file = request.path.stat().st_size, request.file
    source = sniffed_stream(file, str(request.path), size)
    source.fraction_read = lambda: 1.0 if file.closed else file.tell() / size
    return source


def _is_version_2(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_VERSION_2)) == _VERSION_2


VERSION_2_READER = Reader((".mrd2",), _is_version_2, _file_source)
# A stream has no signature, so it takes what no other format knows, and names the file if that is no stream either.
READER = Reader((".stream", ".bin"), lambda path: True, _file_source)
FORMAT = Format("stream", (".stream", ".bin", ".stream.gz", ".bin.gz"), one_file(StreamWriter))
