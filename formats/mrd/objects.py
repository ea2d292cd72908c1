"""The `ismrmrd` package's objects, as a message stream."""

import io
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from mrdnode.core.errors import DataError
from mrdnode.core.standard import ismrmrd
from mrdnode.formats.mrd import wire
from mrdnode.formats.mrd.header import write_header

_IDS = {ismrmrd.Acquisition: wire.Id.ACQUISITION, ismrmrd.Waveform: wire.Id.WAVEFORM, ismrmrd.Image: wire.Id.IMAGE}


class ObjectStream(io.RawIOBase):
    def __init__(self, objects: Any) -> None:
        self._payloads, self._current = _payloads(objects), io.BytesIO()

    def readinto(self, buffer: Any) -> int:
        while not (count := self._current.readinto(buffer)) and (payload := next(self._payloads, None)):
            self._current = io.BytesIO(payload)
        return count


def _payloads(objects: Any) -> Iterator[bytes]:
    for item in _flattened(objects):
        if isinstance(item, ismrmrd.xsd.ismrmrdHeader):
            yield wire.encode(wire.HeaderXml(write_header(item)))
        elif isinstance(item, str | bytes):
            yield wire.encode(wire.HeaderXml(item.encode() if isinstance(item, str) else item))
        else:
            (out := io.BytesIO()).write(struct.pack("<H", next(_IDS[kind] for kind in _IDS if isinstance(item, kind))))
            item.serialize_into(out.write)
            yield out.getvalue()
    yield wire.CLOSE


def _flattened(item: Any) -> Iterator[Any]:
    if isinstance(item, (ismrmrd.xsd.ismrmrdHeader, str, bytes, *_IDS)):
        yield item
    elif isinstance(item, ismrmrd.Dataset):
        yield bytes(item.read_xml_header())
        with suppress(LookupError):
            yield from map(item.read_waveform, range(item.number_of_waveforms()))
        yield from map(item.read_acquisition, range(item.number_of_acquisitions()))
    elif isinstance(item, Iterable):
        for member in item:
            yield from _flattened(member)
    else:
        raise DataError(f"a {type(item).__name__} is neither a path, a stream nor one of the ismrmrd package's objects")
