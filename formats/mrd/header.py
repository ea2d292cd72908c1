"""The XML header: read leniently into the `ismrmrd` dataclasses, and written so that it validates."""

import base64
import math
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import MISSING, Field, fields, is_dataclass
from enum import Enum
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from mrdnode.core.errors import DataError, printable
from mrdnode.core.standard import ismrmrd
from mrdnode.formats.mrd.header_repair import repair_values

NAMESPACE = "http://www.ismrm.org/ISMRMRD"
MOST_DEPTH = 32

_UNSIGNED_SHORT = {"x", "y", "z", "minimum", "maximum", "center", "coilNumber", "receiverChannels"}
_UNSIGNED_SHORT |= {"kspace_encoding_step_1", "kspace_encoding_step_2"}
_ENUM_FALLBACKS = ("other", "HFS")
_REPAIRS_SHOWN = 6
_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def read_header(raw: bytes) -> tuple[Any, str | None]:
    """The `ismrmrdHeader`, and one warning that lists what had to be repaired."""
    header, repairs = repaired_header(raw)
    if len(repairs) > _REPAIRS_SHOWN:
        repairs[_REPAIRS_SHOWN:] = [f"and {len(repairs) - _REPAIRS_SHOWN} more"]
    return header, "header repaired: " + "; ".join(repairs) if repairs else None


def repaired_header(raw: bytes) -> tuple[Any, list[str]]:
    header, repairs = header_as_written(raw)
    # Changed values come first: they, not the missing elements, bear on the image.
    return header, list(dict.fromkeys([*repair_values(header), *repairs]))


def header_as_written(raw: bytes) -> tuple[Any, list[str]]:
    """With implausible values left as they are."""
    repairs: list[str] = []
    root = parse_xml(raw, "the XML header", repairs)
    if tag_of(root) != "ismrmrdHeader":
        raise DataError(f"the XML header starts with <{tag_of(root)}>, not <ismrmrdHeader>")
    return _read_element(ismrmrd.xsd.ismrmrdHeader, root, "", repairs), repairs


def write_header(header: Any) -> bytes:
    """ASCII, with character references for the rest, so that every reader decodes it alike."""
    root = _write_element("ismrmrdHeader", header)
    root.set("xmlns", NAMESPACE)
    ET.indent(root)
    return b'<?xml version="1.0" encoding="utf-8"?>\n' + bytes(ET.tostring(root, "us-ascii")) + b"\n"


def parse_xml(raw: bytes, name: str, repairs: list[str]) -> ET.Element:
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
        if not re.match(r"<\?xml[^>]*(8859|latin|1252)", text, re.IGNORECASE):
            repairs.append("text that is not UTF-8 was read as Latin-1")
    if "<!ENTITY" in text:
        raise DataError(f"{name} declares XML entities, which are not allowed")
    text = re.sub(r"^<\?xml[^>]*>", "", _CONTROL_CHARACTERS.sub("", text).strip())
    text, ampersands = re.subn(r"&(?!(?:amp|lt|gt|quot|apos|#\d+|#x[0-9a-fA-F]+);)", "&amp;", text)
    if ampersands:
        repairs.append("a bare '&' was escaped")
    try:
        root = ET.fromstring(text)
    except ET.ParseError as error:
        raise DataError(f"{name} is not well-formed: {error}") from error
    level = [root]
    for _ in range(MOST_DEPTH):
        level = [child for element in level for child in element]
    if level:
        raise DataError(f"{name} is nested more than {MOST_DEPTH} deep")
    return root


def xml_text(value: object) -> str:
    """XML cannot hold control characters, not even as references; so they are spelt out."""
    return _NOT_XML.sub(lambda found: printable(found[0]), str(value))


def tag_of(element: ET.Element) -> str:
    return element.tag.rpartition("}")[2]


@cache
def members_of(kind: type) -> dict[str, tuple[Field[Any], type, bool]]:
    """Each child element's field, its type, and whether it repeats. A plain value has none."""
    if not is_dataclass(kind):
        return {}
    hints = get_type_hints(kind)
    members = {}
    for field in fields(kind):
        hint = hints[field.name]
        item = next(member for member in get_args(hint) or (hint,) if member is not type(None))
        members[field.name] = (field, item, get_origin(hint) is list)
    return members


def _children(element: ET.Element, repairs: list[str]) -> Iterator[ET.Element]:
    for child in element:
        if tag_of(child) == tag_of(element):
            repairs.append(f"<{tag_of(child)}> was nested in itself")
            yield from child
        else:
            yield child


def _read_element(kind: type, element: ET.Element, path: str, repairs: list[str]) -> Any:
    members = members_of(kind)
    found: dict[str, list[Any]] = {name: [] for name in members}
    for child in _children(element, repairs):
        name = tag_of(child)
        if name not in members:
            repairs.append(f"unknown {path}{name} was dropped")
            continue
        field, item, repeats = members[name]
        try:
            if is_dataclass(item):
                found[name].append(_read_element(item, child, f"{path}{name}.", repairs))
            else:
                found[name].append(read_value(item, field, child.text or ""))
        except (ValueError, OverflowError):
            # The value stays out of the warning: it may be a patient's.
            repairs.append(f"{path}{name} is not a valid {item.__name__}")
            if repeats or field.default is not None:
                # Zero marks it as unknown, and keeps its neighbours in a list at their index.
                found[name].append(_placeholder(item))
    values = {}
    for name, (field, item, repeats) in members.items():
        required = field.metadata.get("min_occurs") if repeats else field.default is MISSING
        if not found[name] and (required or name in ("x", "y")):
            found[name].append(_placeholder(item))
            assumed = f", so {found[name][0].value} was assumed" if issubclass(item, Enum) else ""
            repairs.append(f"{path}{name} is missing{assumed}")
        if found[name]:
            values[name] = found[name] if repeats else found[name][0]
    return kind(**values)


def read_value(kind: Any, field: Field[Any], text: str) -> Any:
    if kind is str:
        if not re.fullmatch(field.metadata.get("pattern", "(?s).*"), text):
            raise ValueError(text)
        return text
    text = text.strip()
    if issubclass(kind, Enum):
        return kind({member.value.lower(): member.value for member in kind}.get(text.lower()))
    if kind is bytes:
        return base64.b64decode(text)
    if kind not in (int, float):
        return _read_date_or_time(kind, text)
    number = float(text := {"true": "1", "false": "0"}.get(text, text))
    if not math.isfinite(number):
        raise ValueError(text)
    if kind is float:
        return number
    whole = int(text) if text.lstrip("+-").isdigit() else round(number)
    if whole not in integer_range(field.name):
        raise ValueError(text)
    return whole


def integer_range(element: str) -> range:
    """The dataclasses do not say which of the schema's integers an element is."""
    unsigned = {"multiband_factor": range(2**32), "calibration_encoding": range(2**64)}
    return range(2**16) if element in _UNSIGNED_SHORT else unsigned.get(element, range(-(2**63), 2**63))


def _read_date_or_time(kind: Any, text: str) -> Any:
    value = kind.from_string(text)
    (value.to_date if hasattr(value, "to_date") else value.to_time)()  # Raises for the 13th month.
    return value


def _placeholder(kind: Any) -> Any:
    if is_dataclass(kind):
        assert isinstance(kind, type)
        return _read_element(kind, ET.Element("missing"), "", [])
    if issubclass(kind, Enum):
        return next((member for member in kind if member.value in _ENUM_FALLBACKS), next(iter(kind)))
    return kind()


def _write_element(name: str, value: Any) -> ET.Element:
    element = ET.Element(name)
    if is_dataclass(value):
        for field in fields(value):
            member = getattr(value, field.name)
            items = member if isinstance(member, list) else [] if member is None else [member]
            element.extend(_write_element(field.name, item) for item in items)
    elif isinstance(value, bytes):
        element.text = base64.b64encode(value).decode()
    else:
        element.text = xml_text(value.value if isinstance(value, Enum) else value)
    return element
