"""Reads a Gadgetron config of version 1 or 2."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from typing import Any

from mrdnode.core import ChainError, DataError
from mrdnode.formats.mrd.header import parse_xml, tag_of

Gadgets = Sequence[tuple[str, Mapping[str, Any]]]  # the class and the properties of each

_BRANCHING = ("external", "parallel", "distributed", "parallelprocess", "puredistributed")


def gadgets_in(raw: bytes, name: str) -> Gadgets:
    """The class and properties of each gadget in a config of version 1 or 2."""
    try:
        root = parse_xml(raw, name, [])
    except DataError as error:
        raise ChainError(str(error)) from error
    for element in root.iter():
        element.tag = tag_of(element)
    if root.tag not in ("configuration", "gadgetronStreamConfiguration"):
        raise ChainError(f"{name} is XML, but not a Gadgetron config: it starts with <{root.tag}>")
    if branching := [element.tag for element in root.iter() if element.tag in _BRANCHING]:
        raise ChainError(f"{name}: there is no equivalent of Gadgetron's <{branching[0]}>")
    found = [
        (
            _field(gadget, "name"),
            _field(gadget, "classname"),
            {_field(each, "name"): _field(each, "value") for each in gadget.iter("property")},
        )
        for gadget in root.iter("gadget")
    ]
    shared = {f"{key}@{own}": value for own, _, values in found for key, value in values.items()}
    return [(kind, {key: shared.get(value, value) for key, value in values.items()}) for _, kind, values in found]


def _field(element: ET.Element, name: str) -> str:
    return (element.get(name) or element.findtext(name) or "").strip()
