"""Changes to a header that a user asks for: other values, or no names."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mrdnode.core.errors import ChainError, unknown
from mrdnode.core.messages import Image
from mrdnode.core.standard import ismrmrd
from mrdnode.formats.mrd.header import members_of, parse_xml, read_value, tag_of

_PERSONAL = re.compile(
    r"(?i:patient|subject|study|birth|date|serial|device|station|accession|operator|mrn|\bid\b|_id)|U?ID|Id\b|Age"
)
_KEPT_META = (
    "Window",
    "Image",
    "Rescale",
    "Ppm",
    "FirstPpm",
    "FirstTime",
    "Carrier",
    "Larmor",
    "Nucleus",
    "Metabolite",
    "DataRole",
    "EchoTime",
    "InversionTime",
    "Unit",
)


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
            (ET.SubElement(parent, prefix + name) if isinstance(value, list) else element).text = str(item)
    return bytes(ET.tostring(root, "us-ascii"))


def anonymous(header: Any) -> Any:
    """Only parts that describe the measurement are kept; of user parameters, numbers whose names seem harmless."""
    xsd, system, user = ismrmrd.xsd, header.acquisitionSystemInformation, header.userParameters
    measurement = header.measurementInformation
    kept = (
        "systemVendor",
        "systemModel",
        "systemFieldStrength_T",
        "relativeReceiverNoiseBandwidth",
        "receiverChannels",
        "coilLabel",
    )
    encodings = [
        replace(
            each,
            trajectoryDescription=each.trajectoryDescription
            and replace(each.trajectoryDescription, comment=None, userParameterString=[]),
        )
        for each in header.encoding
    ]

    def numbers(parameters: Any) -> Any:
        lists = {name: getattr(parameters, name) for name in ("userParameterLong", "userParameterDouble")}
        return xsd.userParametersType(
            **{name: [each for each in entries if not _PERSONAL.search(each.name)] for name, entries in lists.items()}
        )

    return xsd.ismrmrdHeader(
        version=header.version,
        measurementInformation=measurement
        and xsd.measurementInformationType(patientPosition=measurement.patientPosition),
        acquisitionSystemInformation=system
        and xsd.acquisitionSystemInformationType(**{name: getattr(system, name) for name in kept}),
        experimentalConditions=header.experimentalConditions,
        encoding=encodings,
        sequenceParameters=header.sequenceParameters,
        userParameters=user and numbers(user),
        waveformInformation=[
            replace(each, userParameters=each.userParameters and numbers(each.userParameters))
            for each in header.waveformInformation
        ],
    )


def anonymous_image(image: Image) -> Image:
    meta = {
        name: value for name, value in image.meta.items() if name.startswith(_KEPT_META) and name != "ImageComments"
    }
    return Image(image.data, image.header, meta).edited(measurement_uid=0)


def with_provenance(header: Any, chain_yaml: str, version: str) -> Any:
    xsd, ours = ismrmrd.xsd, {"mrdnode_version": version, "mrdnode_chain": chain_yaml}
    user = header.userParameters or xsd.userParametersType()
    texts = [each for each in user.userParameterString if each.name not in ours]
    texts += [xsd.userParameterStringType(name=name, value=value) for name, value in ours.items()]
    return replace(header, userParameters=replace(user, userParameterString=texts))


def provenance_of(header: Any) -> dict[str, str]:
    texts = header.userParameters.userParameterString if header and header.userParameters else []
    return {each.name: each.value for each in texts if each.name.startswith("mrdnode_")}
