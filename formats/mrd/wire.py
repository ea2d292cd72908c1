"""The MRD message stream, for sockets, pipes and files alike."""

import math
import struct
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from mrdnode.core.documents import encoding_of
from mrdnode.core.errors import CutShort, DataError, printable
from mrdnode.core.messages import Acquisitions, Image, Level, Message, MetaValue, Text, Waveform
from mrdnode.core.standard import (
    ACQUISITION_HEADER,
    COMPRESSED,
    IMAGE_HEADER,
    PIXEL_TYPES,
    WAVEFORM_HEADER,
    Array,
    Flag,
    bits,
)
from mrdnode.formats.mrd.compression import from_nhlbi, from_zfp
from mrdnode.formats.mrd.meta import read_meta, write_meta

MOST_TEXT_BYTES = 16 * 2**20
MOST_READOUT_BYTES = 256 * 2**20
MOST_PAYLOAD_BYTES = 2**31 - 2**10

_BUFFER_BYTES = 4 * 2**20
_CONFIG_NAME_BYTES = 1024
_MOST_AXES = 64  # as in NumPy
_COMPRESSED = bits(*COMPRESSED)
BLOCK_FIELDS = ("active_channels", "number_of_samples", "trajectory_dimensions", "encoding_space_ref")


class Id(IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ACQUISITION = 1008
    DICOM = 1018
    DEPENDENCY = 1019
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


@dataclass(frozen=True, eq=False)
class ConfigName(Message):
    name: str


@dataclass(frozen=True, eq=False)
class ConfigText(Message):
    text: str


@dataclass(frozen=True, eq=False)
class HeaderXml(Message):
    xml: bytes


@dataclass(frozen=True, eq=False)
class Parameters(Message):
    """FIRE's JSON, which is a text directly after the header."""

    text: str


@dataclass(frozen=True, eq=False)
class Query(Message):
    tag: int
    text: str


@dataclass(frozen=True, eq=False)
class Response(Message):
    tag: int
    text: str


@dataclass(frozen=True, eq=False)
class Dependency(Message):
    """Gadgetron's report on a stored noise scan."""

    meta: Mapping[str, MetaValue]


@dataclass(frozen=True, eq=False)
class PlainArray(Message):
    """Numbers without a name or a place. Writers differ in the order of the axes, so `values` stay flat."""

    sizes: tuple[int, ...]
    values: Array


@dataclass(frozen=True, eq=False)
class DicomFile(Message):
    """A whole file, which Gadgetron's client saves as it is, with `meta` beside it if there is any."""

    content: bytes
    name: str
    meta: Mapping[str, MetaValue]


CLOSE = struct.pack("<H", Id.CLOSE)


def encode(message: Message) -> bytes:
    match message:
        case Acquisitions():
            return _encode_acquisitions(message)
        case Image():
            meta = write_meta(message.meta)
            image = message.edited(attribute_string_len=len(meta))
            parts = [image.header.tobytes(), struct.pack("<Q", len(meta)), meta, image.data.tobytes()]
            return b"".join([struct.pack("<H", Id.IMAGE), *parts])
        case Waveform():
            header = np.zeros((), WAVEFORM_HEADER)  # Field by field, so that the padding is zero.
            for name in WAVEFORM_HEADER.names or ():
                header[name] = message.header[name]
            return struct.pack("<H", Id.WAVEFORM) + header.tobytes() + message.data.astype("<u4").tobytes()
        case Text():
            return _counted(Id.TEXT, f"{message.level.upper()} {printable(message.text)}\n".encode())
        case PlainArray():
            code = next(code for code, dtype in PIXEL_TYPES.items() if dtype == message.values.dtype)
            head = struct.pack(f"<4H{len(message.sizes)}Q", Id.ARRAY, code, 0, len(message.sizes), *message.sizes)
            return head + message.values.tobytes()
        case HeaderXml():
            return _counted(Id.HEADER, message.xml)
        case ConfigText():
            return _counted(Id.CONFIG_TEXT, message.text.encode())
        case Parameters():
            return _counted(Id.TEXT, message.text.encode())
        case Query():
            return struct.pack("<HQQQ", Id.QUERY, 0, message.tag, len(body := message.text.encode())) + body
        case Response():
            return struct.pack("<HQQ", Id.RESPONSE, message.tag, len(body := message.text.encode())) + body
        case Dependency():
            return struct.pack("<HQ", Id.DEPENDENCY, len(body := write_meta(message.meta))) + body
        case DicomFile():
            texts = (message.name.encode(), write_meta(message.meta) if message.meta else b"")
            return _counted(Id.DICOM, message.content) + b"".join(struct.pack("<Q", len(each)) + each for each in texts)
        case ConfigName():
            if len(message.name.encode()) >= _CONFIG_NAME_BYTES:
                raise DataError(f"a config name must be shorter than {_CONFIG_NAME_BYTES} bytes")
            return struct.pack(f"<H{_CONFIG_NAME_BYTES}s", Id.CONFIG_NAME, message.name.encode())
    raise TypeError(f"{type(message).__name__} has no place in an MRD stream")


def _counted(kind: Id, body: bytes) -> bytes:
    return struct.pack("<HI", kind, len(body)) + body


@lru_cache(32)
def _record(coils: int, samples: int, dimensions: int) -> np.dtype[np.void]:
    """A whole acquisition message."""
    payload = [("trajectory", "<f4", (samples, dimensions)), ("data", "<c8", (coils, samples))]
    return np.dtype([("id", "<u2"), ("header", ACQUISITION_HEADER), *payload])


def _encode_acquisitions(block: Acquisitions) -> bytes:
    dimensions = 0 if block.trajectory is None else block.trajectory.shape[2]
    records = np.empty(len(block), _record(block.data.shape[1], block.data.shape[2], dimensions))
    records["id"], records["data"] = Id.ACQUISITION, block.data
    records["header"] = block.edited(trajectory_dimensions=dimensions).headers
    if block.trajectory is not None:
        records["trajectory"] = block.trajectory
    return records.tobytes()


class Decoder:
    """Yields a stream's messages up to its close. Readouts that have already arrived come as one block."""

    def __init__(self, read_into: Callable[[memoryview], int | None], name: str) -> None:
        self.bytes_read = 0
        self._read_into = read_into
        self._name = name
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._start = self._end = 0
        self._readouts = 0

    def __iter__(self) -> Iterator[Message]:
        while (kind := self.next_id()) != Id.CLOSE:
            if kind == Id.ACQUISITION:
                yield self._acquisitions()
                continue
            if kind not in list(Id):
                raise self._fault(f"has a message of unknown or unsupported type {kind}")
            self._start += 2
            yield self._other(Id(kind))
        self._start += 2

    def _fault(self, problem: str, kind: type[DataError] = DataError) -> DataError:
        offset = self.bytes_read - (self._end - self._start)
        return kind(f"{self._name} {problem} (at byte {offset}, after {self._readouts} readouts)")

    def _need(self, size: int, what: str) -> None:
        while self._end - self._start < size:
            if self._start + size > len(self._buffer) or self._start == self._end:
                self._make_room()
            count = self._read_into(self._buffer[self._end :])
            if not count:
                raise self._fault(f"is cut short: it ends {what}", CutShort)
            self._end += count
            self.bytes_read += count

    def _make_room(self) -> None:
        """Grow with what has arrived, never with what a length field claims."""
        held = self._end - self._start
        if self._start or held == len(self._buffer):
            buffer = memoryview(bytearray(2 * held)) if held == len(self._buffer) else self._buffer
            buffer[:held] = self._buffer[self._start : self._end]
            self._buffer, self._start, self._end = buffer, 0, held

    def _take(self, size: int, what: str, most: int = MOST_PAYLOAD_BYTES) -> bytearray:
        if size > most:
            raise self._fault(f"announces {what} of {size} bytes; the limit is {most}")
        self._need(size, f"within {what}")
        self._start += size
        return bytearray(self._buffer[self._start - size : self._start])

    def unread(self) -> bytes:
        """What has arrived beyond the last message."""
        return bytes(self._buffer[self._start : self._end])

    def next_id(self) -> int:
        self._need(2, "without a close message")
        return int.from_bytes(self._buffer[self._start : self._start + 2], "little")

    def next_channels(self) -> int | None:
        """Of the next message, if that is a readout."""
        if self.next_id() != Id.ACQUISITION:
            return None
        self._need(2 + ACQUISITION_HEADER.itemsize, "within a readout")
        return int(np.frombuffer(self._buffer, ACQUISITION_HEADER, 1, self._start + 2)[0]["active_channels"])

    def _counted(self, length_bytes: int, what: str) -> bytes:
        size = int.from_bytes(self._take(length_bytes, what), "little")
        return bytes(self._take(size, what, MOST_TEXT_BYTES))

    def _header(self, dtype: np.dtype[np.void], what: str) -> Array:
        return np.frombuffer(self._take(dtype.itemsize, what), dtype).reshape(())

    def _acquisitions(self) -> Acquisitions:
        self._need(2 + ACQUISITION_HEADER.itemsize, "within a readout")
        first = np.frombuffer(self._buffer, ACQUISITION_HEADER, 1, self._start + 2)[0]
        coils, samples, dimensions, _ = (int(first[name]) for name in BLOCK_FIELDS)
        if samples * (8 * coils + 4 * dimensions) > MOST_READOUT_BYTES:
            raise self._fault(f"announces a readout of {coils} channels × {samples} samples, which is too large")
        if first["flags"] & _COMPRESSED:
            return self._compressed(coils, samples, dimensions)
        record = _record(coils, samples, dimensions)
        self._need(record.itemsize, "within a readout")
        records = np.frombuffer(self._buffer, record, (self._end - self._start) // record.itemsize, self._start)
        headers = records["header"]
        alike = (records["id"] == Id.ACQUISITION) & (headers["flags"] & _COMPRESSED == 0)
        for name in BLOCK_FIELDS:
            alike &= headers[name] == headers[name][0]
        records = records if alike.all() else records[: alike.argmin()]
        self._start += records.nbytes
        self._readouts += len(records)
        return Acquisitions(
            records["header"].copy(),
            records["data"].copy(),
            records["trajectory"].copy() if dimensions else None,
            np.arange(self._readouts - len(records), self._readouts),
        )

    def _compressed(self, coils: int, samples: int, dimensions: int) -> Acquisitions:
        self._start += 2
        header = self._header(ACQUISITION_HEADER, "a readout")[None]
        trajectory = self._array("<f4", (1, samples, dimensions), "a readout")
        blob = self._counted(4, "a compressed readout")
        expand = {bits(Flag.COMPRESSION_1): from_zfp, bits(Flag.COMPRESSION_2): from_nhlbi}.get(
            header["flags"][0] & _COMPRESSED
        )
        if expand is None:
            raise self._fault("has a readout that is compressed by neither ZFP nor NHLBI")
        try:
            data = expand(blob, 2 * coils * samples).view(np.complex64).reshape(1, coils, samples)
        except (ValueError, RuntimeError) as error:
            raise self._fault(f"has damaged compressed samples: {error}") from error
        header["flags"] &= ~_COMPRESSED
        self._readouts += 1
        return Acquisitions(header, data, trajectory if dimensions else None, np.array([self._readouts - 1]))

    def _other(self, kind: Id) -> Message:
        match kind:
            case Id.CONFIG_NAME:
                return ConfigName(_text(self._take(_CONFIG_NAME_BYTES, "the config name").partition(b"\0")[0]))
            case Id.CONFIG_TEXT:
                return ConfigText(_text(self._counted(4, "the config")))
            case Id.HEADER:
                return HeaderXml(self._counted(4, "the header"))
            case Id.TEXT:
                return _levelled(_text(self._counted(4, "a text")))
            case Id.QUERY:
                tag = int.from_bytes(self._take(16, "a query")[8:], "little")
                return Query(tag, _text(self._counted(8, "a query")))
            case Id.RESPONSE:
                tag = int.from_bytes(self._take(8, "a response"), "little")
                return Response(tag, _text(self._counted(8, "a response")))
            case Id.DEPENDENCY:
                return Dependency(read_meta(self._counted(8, "a dependency report")))
            case Id.ARRAY:
                return self._plain_array()
            case Id.DICOM:
                content = self._take(int.from_bytes(self._take(4, "a DICOM file"), "little"), "a DICOM file")
                name, meta_xml = self._counted(8, "a DICOM file's name"), self._counted(8, "a DICOM file's attributes")
                return DicomFile(bytes(content), _text(name), read_meta(meta_xml))
            case Id.WAVEFORM:
                header = self._header(WAVEFORM_HEADER, "a waveform")
                shape = (int(header["channels"]), int(header["number_of_samples"]))
                return Waveform(self._array("<u4", shape, "a waveform"), header)
        header = self._header(IMAGE_HEADER, "an image")
        if int(header["data_type"]) not in PIXEL_TYPES:
            raise self._fault(f"has an image of unknown data type {header['data_type']}")
        meta = read_meta(self._counted(8, "an image's attributes"))
        size = (int(header["channels"]), *header["matrix_size"][::-1].tolist())
        return Image(self._array(PIXEL_TYPES[int(header["data_type"])].str, size, "an image"), header, meta)

    def _plain_array(self) -> PlainArray:
        code, _, axes = struct.unpack("<3H", self._take(6, "an array"))
        if code not in PIXEL_TYPES or axes > _MOST_AXES:
            raise self._fault(f"has an array of unknown data type or too many axes (type {code}, {axes} axes)")
        sizes = struct.unpack(f"<{axes}Q", self._take(8 * axes, "an array"))
        return PlainArray(sizes, self._array(PIXEL_TYPES[code].str, (math.prod(sizes),), "an array"))

    def _array(self, dtype: str, shape: tuple[int, ...], what: str) -> Array:
        size = np.dtype(dtype).itemsize * int(np.prod(shape, dtype=object))
        return np.frombuffer(self._take(size, what), dtype).reshape(shape)


def _text(raw: bytes | bytearray) -> str:
    """Clients pass a file's bytes on as they are, and Windows may have saved it as UTF-16."""
    encoding = encoding_of(raw)
    if encoding != "utf-8-sig" and len(raw) % 2:  # A client's closing zero.
        raw = raw[:-1]
    return raw.decode(encoding, "replace").rstrip("\0")


def _levelled(text: str) -> Text:
    """Servers mark a text's level with a word: first, or in Gadgetron after a place in brackets."""
    levels: dict[str, Level] = {"INFO": "info", "WARNING": "warning", "ERROR": "error", "CRITICAL": "error"}
    word, _, rest = text.strip().partition(" ")
    if word.rstrip(":") in levels:
        return Text(rest.strip(), levels[word.rstrip(":")])
    return Text(text.strip(), "error" if word.startswith("[") and "] ERROR" in text else "info")
