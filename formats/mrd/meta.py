"""An image's meta attributes as XML."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping

from mrdnode.core.errors import DataError
from mrdnode.core.messages import MetaValue
from mrdnode.formats.mrd.header import parse_xml, xml_text

UNPARSED = "UnparsedAttributes"


def write_meta(meta: Mapping[str, MetaValue]) -> bytes:
    root = ET.Element("ismrmrdMeta")
    for name, values in meta.items():
        entry = ET.SubElement(root, "meta")
        ET.SubElement(entry, "name").text = xml_text(name)
        for value in [values] if isinstance(values, str) or not hasattr(values, "__iter__") else values:
            ET.SubElement(entry, "value").text = xml_text(value)
    return b'<?xml version="1.0"?>' + bytes(ET.tostring(root, "us-ascii"))


def read_meta(raw: bytes) -> dict[str, MetaValue]:
    """Values stay text. Attributes that are not XML are kept whole, so that the pixels are not lost."""
    if not raw.strip(b"\0 \r\n"):
        return {}
    try:
        root = parse_xml(raw, "the meta attributes", [])
    except DataError:
        root = None
    if root is None or root.tag != "ismrmrdMeta":
        return {UNPARSED: ascii(raw)[2:-1]}
    found: dict[str, list[str]] = {}
    for entry in root.iterfind("meta"):
        found.setdefault(entry.findtext("name", ""), []).extend(value.text or "" for value in entry.iterfind("value"))
    return {name: values[0] if len(values) == 1 else values for name, values in found.items()}
