"""Changes to a header that a user asks for, and the record of how images were made."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mrdnode.core.errors import ChainError, unknown
from mrdnode.core.standard import ismrmrd
from mrdnode.formats.mrd.header import members_of, parse_xml, read_value, tag_of, xml_text


def overridden(xml: bytes, values: Mapping[str, Any]) -> bytes:
    """Keys are paths such as `encoding.reconSpace.fieldOfView_mm.x`. A number after a name picks among repeats."""
    root = parse_xml(xml, "the XML header", [])
    prefix = root.tag.removesuffix(tag_of(root))
    for path, value in values.items():
        names, element = path.split("."), root
        kind: Any = ismrmrd.xsd.ismrmrdHeader
        while names:
            name, members = names.pop(0), members_of(kind)
            if name not in members:
                raise ChainError(f"--header {path}: {unknown('element', name, members)}")
            (field, kind, _), parent = members[name], element
            found = [child for child in parent if tag_of(child) == name] or [ET.SubElement(parent, prefix + name)]
            index = int(names.pop(0)) if names and names[0].isdecimal() else 0
            if index >= len(found):
                raise ChainError(f"--header {path}: there are only {len(found)} of {name}")
            element = found[index]
        if members_of(kind):
            raise ChainError(f"--header {path}: name one of its parts: {', '.join(members_of(kind))}")
        if isinstance(value, list):
            parent[:] = [child for child in parent if child not in found]
        for item in value if isinstance(value, list) else [value]:
            try:
                read_value(kind, field, str(item))
            except (ValueError, OverflowError):
                raise ChainError(f"--header {path}: '{item}' is not a valid {kind.__name__}, or out of range") from None
            (ET.SubElement(parent, prefix + name) if isinstance(value, list) else element).text = xml_text(item)
    return bytes(ET.tostring(root, "us-ascii"))


def with_provenance(header: Any, chain_yaml: str, version: str) -> Any:
    xsd, ours = ismrmrd.xsd, {"mrdnode_version": version, "mrdnode_chain": chain_yaml}
    user = header.userParameters or xsd.userParametersType()
    texts = [each for each in user.userParameterString if each.name not in ours]
    texts += [xsd.userParameterStringType(name=name, value=value) for name, value in ours.items()]
    return replace(header, userParameters=replace(user, userParameterString=texts))


def provenance_of(header: Any) -> dict[str, str]:
    texts = header.userParameters.userParameterString if header and header.userParameters else []
    return {each.name: each.value for each in texts if each.name.startswith("mrdnode_")}
