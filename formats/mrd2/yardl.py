"""Yardl's binary encoding, decoded by the schema that each file carries.

mrd-python refuses any file whose schema differs from its own, and the schema has changed with each of its releases.
Records become dicts, enums their symbols, and the case of a union a pair of its tag and its value.
"""

import datetime
import json
import math
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from mrdnode.core.errors import CutShort, DataError, describe
from mrdnode.core.standard import Array
from mrdnode.formats.mrd.wire import MOST_PAYLOAD_BYTES, MOST_TEXT_BYTES

MAGIC = b"yardl"

Decode = Callable[[], Any]

_FIXED = {
    "bool": "?",
    "int8": "i1",
    "uint8": "u1",
    "float32": "<f4",
    "float64": "<f8",
    "complexfloat32": "<c8",
    "complexfloat64": "<c16",
}
_UNSIGNED, _SIGNED = ("uint16", "uint32", "uint64"), ("int16", "int32", "int64")
_THREE_FLOATS = struct.Struct("<3f")
_EPOCH = datetime.datetime(1970, 1, 1)
# What a schema, or bytes that do not follow it, can raise.
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)


class Protocol:
    """The steps of a file, which are to be read in their order."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._read, self._read_into, self._name = file.read, file.readinto, name  # type: ignore[attr-defined]
        if (version := int.from_bytes(self._bytes(len(MAGIC) + 4)[len(MAGIC) :], "little")) != 1:
            raise DataError(f"{name} has version {version} of Yardl's binary encoding; only version 1 is known")
        try:
            schema = json.loads(self._string())
            self.name = str(schema["protocol"]["name"])
            self._types = {each["name"]: each for each in schema["types"]}
            self._steps = {step["name"]: self._decoder(step["type"], {}) for step in schema["protocol"]["sequence"]}
        except _DAMAGE as error:
            raise DataError(f"{name} has a damaged schema: {describe(error)}") from error

    def value(self, step: str) -> Any:
        return self._decoded(lambda: self._steps[step]())

    def items(self, step: str) -> Iterator[Any]:
        """Of a step that is a stream. They come in runs, each after its length."""
        while count := self._decoded(self._unsigned):
            for _ in range(count):
                yield self.value(step)

    def _decoded(self, decode: Decode) -> Any:
        try:
            return decode()
        except _DAMAGE as error:
            raise DataError(f"{self._name} is damaged: its bytes do not follow its schema") from error

    def _cut_short(self) -> CutShort:
        return CutShort(f"{self._name} is cut short: it ends before its stream of MRD version 2 does")

    def _bytes(self, size: int) -> bytes:
        if len(found := self._read(size)) < size:
            raise self._cut_short()
        return found

    def _unsigned(self) -> int:
        """Seven bits to a byte, the lowest first."""
        found = self._read(1)
        if found and found[0] < 0x80:  # Most are this short.
            return found[0]
        value = shift = 0
        while found:
            value |= (found[0] & 0x7F) << shift
            if found[0] < 0x80:
                return value
            if (shift := shift + 7) > 63:
                raise ValueError("an integer of over 64 bits")
            found = self._read(1)
        raise self._cut_short()

    def _signed(self) -> int:
        zigzag = self._unsigned()
        return (zigzag >> 1) ^ -(zigzag & 1)

    def _floats(self, count: int) -> list[float]:
        if 4 * count > MOST_PAYLOAD_BYTES:
            raise ValueError(f"a vector of {count}")
        return list(struct.unpack(f"<{count}f", self._bytes(4 * count)))

    def _string(self) -> str:
        if (size := self._unsigned()) > MOST_TEXT_BYTES:
            raise ValueError(f"a text of {size} bytes")
        return self._bytes(size).decode(errors="replace")

    def _moment(self) -> datetime.datetime:
        return _EPOCH + datetime.timedelta(microseconds=self._signed() // 1000)

    def _decoder(self, kind: Any, arguments: Mapping[str, Any]) -> Decode:
        """`arguments` are what the parameters of a generic type stand for."""
        match kind:
            case str():
                name = arguments.get(kind, kind)
                return self._named(name, []) if "." in name else self._primitive(name)
            case {"name": name, "typeArguments": given}:
                return self._named(name, [arguments.get(each, each) for each in given])
            case [None, present] if not (isinstance(present, dict) and "tag" in present):
                decode = self._decoder(present, arguments)
                return lambda: None if self._read(1) == b"\0" else decode()  # At the file's end, `decode` says so.
            case list():
                return self._union(kind, arguments)
            case {"stream": {"items": items}}:
                return self._decoder(items, arguments)
            case {"vector": vector}:
                return self._vector(vector["items"], vector.get("length"), arguments)
            case {"array": array}:
                return self._array(array["items"], array.get("dimensions"), arguments)
            case {"map": {"keys": keys, "values": values}}:
                key, value = self._decoder(keys, arguments), self._decoder(values, arguments)
                return lambda: {key(): value() for _ in range(self._unsigned())}
        raise ValueError("a type of unknown form")

    def _primitive(self, name: str) -> Decode:
        if name in _FIXED:
            dtype = np.dtype(_FIXED[name])
            return lambda: np.frombuffer(self._bytes(dtype.itemsize), dtype).item()
        others: dict[str, Decode] = {
            **dict.fromkeys((*_UNSIGNED, "size"), self._unsigned),
            **dict.fromkeys(_SIGNED, self._signed),
            "string": self._string,
            "date": lambda: _EPOCH.date() + datetime.timedelta(self._signed()),
            "time": lambda: self._moment().time(),
            "datetime": self._moment,
        }
        return others[name]

    def _named(self, name: str, given: list[Any]) -> Decode:
        definition = self._types[name.rpartition(".")[2]]
        arguments = dict(zip(definition.get("typeParameters", ()), given, strict=True))
        if definition.get("fields"):
            fields = [(each["name"], self._decoder(each["type"], arguments)) for each in definition["fields"]]
            return lambda: {field: decode() for field, decode in fields}
        if "values" not in definition:
            return self._decoder(definition["type"], arguments)
        number = self._primitive(definition.get("base", "int32"))
        if name.endswith("Flags"):  # The schema does not tell flags from enums.
            return number
        symbols = {each["value"]: each["symbol"] for each in definition["values"]}
        return lambda: symbols.get(number())

    def _union(self, cases: list[Any], arguments: Mapping[str, Any]) -> Decode:
        decoders = [case and (case["tag"], self._decoder(case["type"], arguments)) for case in cases]

        def decode() -> tuple[str, Any] | None:
            case = decoders[self._unsigned()]
            return (case[0], case[1]()) if case else None

        return decode

    def _vector(self, items: Any, length: int | None, arguments: Mapping[str, Any]) -> Decode:
        if items == "float32" and not length:
            return lambda: self._floats(self._unsigned())
        item = self._decoder(items, arguments)
        return lambda: [item() for _ in range(length or self._unsigned())]

    def _array(self, items: Any, dimensions: Any, arguments: Mapping[str, Any]) -> Decode:
        name = arguments.get(items, items) if isinstance(items, str) else None
        item, dtype = self._decoder(items, arguments), np.dtype(_FIXED[name]) if name in _FIXED else None
        axes = [{}] * dimensions if isinstance(dimensions, int) else dimensions
        lengths = axes and [axis.get("length") for axis in axes]
        if name == "float32" and lengths == [3]:  # Each readout has five of these.
            return lambda: _THREE_FLOATS.unpack(self._bytes(_THREE_FLOATS.size))

        def decode() -> Array:
            if lengths:
                shape = [length or self._unsigned() for length in lengths]
            else:
                shape = [self._unsigned() for _ in range(self._unsigned())]
            count = math.prod(shape)
            if dtype is None:
                values = [item() for _ in range(count)]
                return np.array(values, name if name in (*_UNSIGNED, *_SIGNED) else object).reshape(shape)
            if count * dtype.itemsize > MOST_PAYLOAD_BYTES:
                raise ValueError(f"an array of {shape}")
            array = np.empty(shape, dtype)
            if count and self._read_into(array) < array.nbytes:
                raise self._cut_short()
            return array

        return decode
