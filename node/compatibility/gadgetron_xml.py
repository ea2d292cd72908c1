"""Reads a Gadgetron config of version 1 or 2."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mrdnode.core import ChainError, DataError
from mrdnode.formats.mrd.header import parse_xml, tag_of

_NOT_PARTS = ("version", "reader", "readers", "writer", "writers")
_DISTRIBUTE, _COLLECT = "IsmrmrdAcquisitionDistributeGadget", "CollectGadget"  # of version 1


@dataclass(frozen=True)
class Part:
    """A gadget; or a merge or a distributor, with the streams that it joins or shares out."""

    kind: str  # its class
    properties: Mapping[str, Any] = field(default_factory=dict)
    streams: Mapping[str, Sequence["Part"]] = field(default_factory=dict)


def every_part(stream: Sequence[Part]) -> Iterator[Part]:
    for part in stream:
        for inner in part.streams.values():
            yield from every_part(inner)
        yield part


def parts_in(raw: bytes, name: str) -> list[Part]:
    try:
        root = parse_xml(raw, name, [])
    except DataError as error:
        raise ChainError(str(error)) from error
    for element in root.iter():
        element.tag = tag_of(element)
    if root.tag not in ("configuration", "gadgetronStreamConfiguration"):
        raise ChainError(f"{name} is XML, but not a Gadgetron config: it starts with <{root.tag}>")
    # A value may cite another gadget's property, as KEY@GADGET.
    cited = {
        f"{key}@{_field(gadget, 'name')}": value
        for gadget in root.iter("gadget")
        for key, value in _properties(gadget).items()
    }
    return _Reader(name, cited).stream(root)


@dataclass(frozen=True)
class _Reader:
    name: str
    cited: Mapping[str, str]

    def stream(self, element: ET.Element) -> list[Part]:
        parts = [part for child in element if child.tag not in _NOT_PARTS for part in self._parts(child)]
        kinds = [None if part.streams else part.kind for part in parts]  # A nested stream has seen to its own.
        if _DISTRIBUTE not in kinds:
            return parts
        first = kinds.index(_DISTRIBUTE)
        last = kinds.index(_COLLECT, first) if _COLLECT in kinds[first:] else len(parts)
        return [*parts[:first], replace(parts[first], streams={"shared": parts[first + 1 : last]}), *parts[last + 1 :]]

    def _parts(self, element: ET.Element) -> list[Part]:
        match element.tag:
            case "gadget":
                return [self._part(element)]
            case "stream" | "purestream" | "parallelprocess":  # The last only spreads its stream over threads.
                return self.stream(element)
            case "puredistributed":
                return [Part("BufferDistributor", {}, {"shared": self.stream(element)})]
            case "distributed":
                distributor, shared = (self._child(element, tag) for tag in ("distributor", "stream"))
                return [replace(self._part(distributor), streams={"shared": self.stream(shared)})]
            case "parallel":
                fanout, merge = (self._part(self._child(element, tag)) for tag in ("branch", "merge"))
                streams = {each.get("key", ""): self.stream(each) for each in element.findall("stream")}
                return [fanout, replace(merge, streams=streams)]
        raise ChainError(f"{self.name}: there is no equivalent of Gadgetron's <{element.tag}>")

    def _part(self, element: ET.Element) -> Part:
        properties = {key: self.cited.get(value, value) for key, value in _properties(element).items()}
        return Part(_field(element, "classname"), properties)

    def _child(self, element: ET.Element, tag: str) -> ET.Element:
        if (child := element.find(tag)) is None:
            raise ChainError(f"{self.name}: <{element.tag}> has no <{tag}>")
        return child


def _properties(element: ET.Element) -> dict[str, str]:
    return {_field(each, "name"): _field(each, "value") for each in element.iter("property")}


def _field(element: ET.Element, name: str) -> str:
    return (element.get(name) or element.findtext(name) or "").strip()
