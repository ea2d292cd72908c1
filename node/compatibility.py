"""Gadgetron's and FIRE's configs, as chains of ours. `config/compatibility.yaml` holds the mapping."""

import copy
import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from mrdnode.core import ChainError, DataError
from mrdnode.core.documents import Document, Library, parse_document
from mrdnode.core.gadget import Catalogue
from mrdnode.core.loader import SCAN_KINDS, step_names
from mrdnode.formats.mrd.header import parse_xml, tag_of

Gadgets = Sequence[tuple[str, Mapping[str, Any]]]

NOISE_ONLY = Document("noise", {"description": "Keeps a noise scan for later scans.", "steps": []})

_BRANCHING = ("external", "parallel", "distributed", "parallelprocess", "puredistributed")
_EXTRACTS = ("extract_magnitude", "extract_real", "extract_imag", "extract_phase")


@cache
def _mapping() -> Any:
    return Library("table", "mrdnode.config").stock("compatibility").value


def names() -> list[str]:
    return [*_mapping()["gadgetron"], *_mapping()["fire"]]


def named(name: str, catalogue: Catalogue) -> Document:
    if name in _mapping()["fire"]:
        return Document(name, _mapping()["fire"][name])
    return _converted(name, list(_mapping()["gadgetron"][name].items()), catalogue)


def from_xml(raw: bytes, name: str, catalogue: Catalogue) -> Document:
    return _converted(name, gadgets_in(raw, name), catalogue)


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


def _converted(name: str, gadgets: Gadgets, catalogue: Catalogue) -> Document:
    known = _mapping()["gadgets"]
    if lacking := [kind for kind, _ in gadgets if kind not in known and kind not in _mapping()["built_in"]]:
        raise ChainError(f"{name}: there is no equivalent of Gadgetron's {', '.join(dict.fromkeys(lacking))}")
    steps: list[Any] = []
    settings: dict[str, Any] = {"prewhiten.enabled": False, "route.spatial_sign": "ignore", "correct_epi.drift": False}
    for kind, properties in gadgets:
        entry = copy.deepcopy(known.get(kind, {}))
        steps += [{step: {}} if isinstance(step, str) else step for step in entry.get("steps", [])]
        settings |= entry.get("set", {})
        values = _values(properties, entry.get("properties", {}), name)
        for key, value in values.items():
            (settings if "." in key else next(iter(steps[-1].values())))[key] = value
    if not steps:
        if settings["prewhiten.enabled"]:
            return NOISE_ONLY
        raise ChainError(f"{name} has no gadget that makes images")
    if "include" not in steps[0]:
        steps.insert(0, "given_images")
    chain = {"description": f"In place of Gadgetron's {name}.", "steps": steps}
    present = step_names(Document(name, chain), catalogue, None, SCAN_KINDS[0])
    return Document(
        name, chain | {"set": {key: value for key, value in settings.items() if key.split(".")[0] in present}}
    )


def _values(properties: Mapping[str, Any], keys: Mapping[str, str], name: str) -> dict[str, Any]:
    mask = str(properties.get("extract_mask", ""))
    parts = {key: True for bit, key in enumerate(_EXTRACTS) if mask.isdecimal() and int(mask[:4]) >> bit & 1}
    return {
        keys[key]: parse_document(str(value), f"{name}: {key}").value
        for key, value in {**properties, **parts}.items()
        if key in keys
    }
