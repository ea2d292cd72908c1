"""The header's structure, against what the `ismrmrd` package's dataclasses say of the schema."""

import calendar
import re
import xml.etree.ElementTree as ET
from collections import Counter
from dataclasses import MISSING, Field
from enum import Enum
from pathlib import Path
from typing import Any

from mrdnode.conformance.findings import Findings
from mrdnode.core.errors import MrdnodeError
from mrdnode.core.standard import ismrmrd
from mrdnode.formats.mrd.header import NAMESPACE, integer_range, members_of, tag_of

# The dataclasses do not tell the schema's `all` groups from its sequences.
_ANY_ORDER = re.compile(
    r"(subjectInformation|studyInformation|experimentalConditions|encoding|encodingSpace|limit|encodingLimits"
    r"|gradientDirection|accelerationFactor|userParameter(Long|Double|String|Base64))Type"
)
_ZONE = r"(Z|[+-]((0\d|1[0-3]):[0-5]\d|14:00))?"
_LEXICAL = {
    "int": r"[+-]?\d{1,40}",
    "float": r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|-?INF|NaN",
    "XmlDate": r"-?(?!0000)(\d{4}|[1-9]\d{4,8})-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])" + _ZONE,
    "XmlTime": r"(([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d+)?|24:00:00)" + _ZONE,
    "bytes": r"(([A-Za-z0-9+/]\s*){4})*(([A-Za-z0-9+/]\s*){2}([A-Za-z0-9+/=]\s*)=)?",
}
_INSTANCE = "{http://www.w3.org/2001/XMLSchema-instance}"


def check_structure(raw: bytes, findings: Findings) -> None:
    try:
        if b"<!ENTITY" in raw.replace(b"\0", b""):
            raise ValueError("it declares entities, which this check does not expand")
        root = ET.fromstring(raw)
    except (ET.ParseError, ValueError, LookupError) as error:
        findings.add("header.xml", "the header", error)
        return
    if tag_of(root) == "ismrmrdHeader":
        _check(root, ismrmrd.xsd.ismrmrdHeader, None, "ismrmrdHeader", findings)
    else:
        findings.add("header.unknown", "the root", f"<{tag_of(root)}>")


def _check(element: ET.Element, kind: Any, field: Field[Any] | None, path: str, findings: Findings) -> None:
    def fault(rule: str, found: str) -> None:
        findings.add(rule, path, found, subject=path + found * (rule != "header.value"))

    if element.tag != f"{{{NAMESPACE}}}{tag_of(element)}":
        findings.add("header.namespace", path, element.tag)
    for attribute in element.attrib:
        if not (attribute.startswith(_INSTANCE) and attribute.endswith("chemaLocation")):
            fault("header.unknown", f"the attribute {attribute}")
    members, names = members_of(kind), [tag_of(child) for child in element]
    for name in names:
        if name not in members:
            fault("header.unknown", f"<{name}>")
    if field and not members:
        if not _is_valid(element.text or "", kind, field):
            choices = (
                f"one of {', '.join(member.value for member in kind)}" if issubclass(kind, Enum) else kind.__name__
            )
            fault("header.value", f"'{element.text or ''}', where it takes {field.metadata.get('pattern', choices)}")
        return
    if "".join([element.text or "", *(child.tail or "" for child in element)]).strip(" \t\r\n"):
        fault("header.unknown", "text between its elements")
    counts = Counter(names)
    for name, (member, _, repeats) in members.items():
        if counts[name] < (member.metadata.get("min_occurs", 0) if repeats else member.default is not None):
            fault("header.missing", f"no <{name}>")
        if counts[name] > (member.metadata.get("max_occurs", len(names)) if repeats else 1):
            fault("header.repeated", f"{counts[name]} of <{name}>")
    known = [name for name in names if name in members]
    if not _ANY_ORDER.fullmatch(kind.__name__) and known != (ordered := sorted(known, key=list(members).index)):
        early, due = next(pair for pair in zip(known, ordered, strict=True) if pair[0] != pair[1])
        fault("header.order", f"<{early}> before <{due}>")
    for name, child in zip(names, element, strict=True):
        if name in members:
            _check(child, members[name][1], members[name][0], f"{path}.{name}".removeprefix("ismrmrdHeader."), findings)


def _is_valid(text: str, kind: Any, field: Field[Any]) -> bool:
    if not text and field.default not in (None, MISSING):
        return True
    if issubclass(kind, Enum):
        return text in [member.value for member in kind]
    if kind is str:
        return bool(re.fullmatch(field.metadata.get("pattern", "(?s).*"), text))
    if not (match := re.fullmatch(_LEXICAL[kind.__name__], text := text.strip(" \t\r\n"), re.ASCII)):
        return False
    if kind.__name__ == "XmlDate":
        return int(match[3]) <= calendar.monthrange(2000 + int(match[1]) % 400, int(match[2]))[1]
    return kind is not int or int(text) in integer_range(field.name)


def check_against(schema: Path, raw: bytes, findings: Findings) -> None:
    from lxml import etree

    parser = etree.XMLParser(resolve_entities=False, no_network=True)
    try:
        validator = etree.XMLSchema(etree.parse(str(schema), parser))
    except (OSError, etree.LxmlError) as error:
        raise MrdnodeError(f"cannot use {schema} as a schema: {error}") from error
    try:
        validator.validate(etree.fromstring(raw, parser))
    except etree.LxmlError as error:
        findings.add("header.schema", "the header", error)
    for entry in validator.error_log:
        findings.add(
            "header.schema",
            f"line {entry.line} of the header",
            entry.message.replace(f"{{{NAMESPACE}}}", ""),
            subject=entry.message,
        )
