"""Takes from a scan all that is not on a list of things known to be needed and harmless."""

import hashlib
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from mrdnode.core.documents import read_document
from mrdnode.core.messages import Acquisitions, Image, MetaValue, Text, Waveform
from mrdnode.core.standard import Array, ismrmrd
from mrdnode.formats.mrd.header import header_as_written, members_of, parse_xml, tag_of, write_header

_UNLISTED_FIELDS = ("measurement_uid", "user_int", "user_float")  # of the headers of readouts, images and waveforms
_NUMERIC_PARAMETERS = ("userParameterLong", "userParameterDouble")
_PARAMETERS = (*_NUMERIC_PARAMETERS, "userParameterString", "userParameterBase64")
_COIL_NAME = "acquisitionSystemInformation.coilLabel.coilName"
_COIL_DIGEST = re.compile(r"coil-[0-9a-f]{8}")


class Anonymizer:
    """`keep` names further things to keep whole: elements by their path or its end, parameters, attributes, fields."""

    def __init__(self, keep: Sequence[str] = ()) -> None:
        self._listed = read_document(files("mrdnode.config") / "anonymize.yaml").value
        self._keep, self._unused = keep, set(keep)
        self._dropped: dict[str, dict[str, None]] = {}  # names by their kind, in the order in which they came

    def header(self, header: Any) -> bytes:
        root = parse_xml(write_header(header), "the XML header", [])
        self._prune(root, ismrmrd.xsd.ismrmrdHeader, "")
        # Reading fills in, as empty, what the schema demands and has been taken away.
        return write_header(header_as_written(ET.tostring(root))[0])

    def readouts(self, block: Acquisitions) -> Acquisitions:
        return block.edited(**self._cleared(block.headers))

    def waveform(self, waveform: Waveform) -> Waveform:
        header = waveform.header.copy()
        for name, value in self._cleared(header).items():
            header[name] = value
        return Waveform(waveform.data, header)

    def image(self, image: Image) -> Image:
        meta: dict[str, MetaValue] = {}
        for name, value in image.meta.items():
            texts = [str(each) for each in np.ravel(np.array(value, object))]
            if self._asked_for(name) or (_named(name, self._listed["numbers"]) and all(map(_is_number, texts))):
                meta[name] = value
            elif known := [part for text in texts if (part := self._known_part(name, text, "meta attributes"))]:
                meta[name] = known[0] if len(known) == 1 else known
        return Image(image.data, image.header, meta).edited(**self._cleared(image.header))

    def remarks(self) -> list[Text]:
        """What was dropped, by name and never by value."""
        said = [Text(f"dropped these {kind}: {', '.join(names)}") for kind, names in self._dropped.items()]
        said += [Text("--keep NAME keeps one that you need")] * bool(said)
        return said + [Text(f"--keep {name} names nothing in the scan", "warning") for name in sorted(self._unused)]

    def _prune(self, element: ET.Element, kind: type, path: str) -> None:
        for child in list(element):
            name = path + tag_of(child)
            member = members_of(kind)[tag_of(child)][1]
            if self._asked_for(name) or self._asked_for(tag_of(child)):
                continue
            if tag_of(child) in _PARAMETERS:
                kept = self._prune_parameter(child)
            elif members_of(member):
                self._prune(child, member, f"{name}.")
                kept = len(child) > 0
            else:
                kept = self._prune_value(child, member, name)
            if not kept:
                element.remove(child)

    def _prune_parameter(self, parameter: ET.Element) -> bool:
        name, value = parameter[0].text or "", parameter[1]
        if self._asked_for(name) or (
            tag_of(parameter) in _NUMERIC_PARAMETERS and _named(name, self._listed["numbers"])
        ):
            return True
        if tag_of(parameter) == "userParameterString":
            value.text = self._known_part(name, value.text or "", "user parameters")
            return bool(value.text)
        self._drop("user parameters", name)
        return False

    def _prune_value(self, element: ET.Element, kind: type, name: str) -> bool:
        if not (text := element.text):
            return False
        if name == _COIL_NAME and not _COIL_DIGEST.fullmatch(text):
            # A digest, so that the coils of a noise scan can still be matched by name.
            element.text = f"coil-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
            self._drop("header elements", f"{name} (replaced by a digest)")
        elif name != _COIL_NAME and kind is str:
            element.text = self._known_part(name, text, "header elements")
        elif name != _COIL_NAME and not _named(name, self._listed["elements"]):
            element.text = None
            self._drop("header elements", name)
        return bool(element.text)

    def _known_part(self, name: str, text: str, kind: str) -> str:
        patterns = [each for key, listed in self._listed["texts"].items() if _named(name, [key]) for each in listed]
        part = next((found[0] for pattern in patterns if (found := re.search(pattern, text))), "")
        if part != text or not part:
            self._drop(kind, f"{name} (but for '{part}')" if part else name)
        return part

    def _cleared(self, headers: Array) -> dict[str, Any]:
        names = [name for name in _UNLISTED_FIELDS if name in (headers.dtype.names or ()) and not self._asked_for(name)]
        cleared = {name: np.zeros_like(headers[name]) for name in names}
        if "user_int" in cleared:
            places = self._listed["user_int"]
            cleared["user_int"][..., places] = headers["user_int"][..., places]
        for name, values in cleared.items():
            if (values != headers[name]).any():
                self._drop("fields of readouts, images or waveforms", name)
        return cleared

    def _asked_for(self, name: str) -> bool:
        asking = {pattern for pattern in self._keep if _named(name, [pattern])}
        self._unused -= asking
        return bool(asking)

    def _drop(self, kind: str, name: str) -> None:
        self._dropped.setdefault(kind, {})[re.sub(r"\[\d+\]$", "[*]", name)] = None


def _named(name: str, patterns: Iterable[str]) -> bool:
    expression = "|".join(re.escape(pattern).replace(r"\*", ".*") for pattern in patterns)
    return bool(re.fullmatch(expression, name, re.IGNORECASE))


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
