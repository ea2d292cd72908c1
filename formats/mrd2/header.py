"""The header and the clock of MRD version 2. Its elements are those of version 1, spelt in other ways."""

import base64
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from dataclasses import is_dataclass
from enum import Enum
from inspect import signature
from typing import Any

import numpy as np

from mrdnode.core.standard import TICK_MS, ismrmrd
from mrdnode.core.vendors import SIEMENS, vendor_of
from mrdnode.formats.mrd.header import NAMESPACE, members_of, xml_text

NS_PER_MS = 1_000_000

_LIBRARY_CLASSES = {"ismrmrdHeader": "Header", "multibandCalibrationType": "Calibration"}


def ns_per_tick(header: Any) -> int:
    """Release 2.2 counts in ns. MRD's own converter, which Siemens scans come by, takes a tick for 1 ms."""
    return NS_PER_MS if vendor_of(header) == SIEMENS else round(TICK_MS * NS_PER_MS)


def plain(name: str) -> str:
    """The part of a name that all spellings share."""
    return name.replace("_", "").lower()


def header_xml(header: Mapping[str, Any]) -> bytes:
    """Version 1's XML, from a decoded header."""
    root = _element("ismrmrdHeader", ismrmrd.xsd.ismrmrdHeader, header)
    root.set("xmlns", NAMESPACE)
    ET.indent(root)
    return b'<?xml version="1.0" encoding="utf-8"?>\n' + bytes(ET.tostring(root, "us-ascii")) + b"\n"


def _element(name: str, kind: type, value: Any) -> ET.Element:
    element = ET.Element(name)
    if not isinstance(value, Mapping):
        element.text = _text(name, kind, value)
        return element
    theirs = {plain(key): member for key, member in value.items()}
    for child, (_, child_kind, _) in members_of(kind).items():
        member = theirs.get(plain(child))
        if member is not None and (child, member) != ("calibrationMode", "noacceleration"):  # Version 1 omits it.
            items = member if isinstance(member, list) else [member]
            element.extend(_element(child, child_kind, item) for item in items)
    return element


def _text(name: str, kind: type, value: Any) -> str:
    if issubclass(kind, Enum):
        return str({member.value.lower(): member.value for member in kind}.get(str(value).lower(), value))
    if isinstance(value, float) and name != "value":  # All are single precision, but for the user's own.
        return str(np.float32(value))
    return xml_text(value).upper() if name == "patientGender" else xml_text(value)


def library_header(mrd: Any, value: Any) -> Any:
    """mrd-python's object for an `ismrmrdHeader`, or for any part of one."""
    if isinstance(value, list):
        return [library_header(mrd, item) for item in value]
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if hasattr(value, "to_date"):
        return value.to_date()
    if hasattr(value, "to_time"):
        return mrd.Time.from_time(value.to_time())
    if not (is_dataclass(value) or isinstance(value, Enum)):
        return value
    kind: type = type(value)
    theirs = _library_class(mrd, kind.__name__)
    if isinstance(value, Enum):
        return next(member for member in theirs if plain(member.name) == plain(value.value))
    ours = {plain(name): library_header(mrd, getattr(value, name)) for name in members_of(kind)}
    if gender := ours.get("patientgender"):
        ours["patientgender"] = mrd.PatientGender[gender]
    return theirs(**{name: ours[plain(name)] for name in signature(theirs).parameters if plain(name) in ours})


def _library_class(mrd: Any, ours: str) -> Any:
    name = _LIBRARY_CLASSES.get(ours, ours[0].upper() + ours[1:])
    spellings = (name, name.removesuffix("Type"), name.removeprefix("WaveformInformationType"))
    return next(getattr(mrd, each) for each in spellings if hasattr(mrd, each))
