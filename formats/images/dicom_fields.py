"""DICOM attributes, from the ISMRMRD header and from an image's own header and meta attributes."""

import re
import uuid
from typing import Any

import numpy as np

from mrdnode.core.messages import Image
from mrdnode.core.standard import TICK_MS, Array, ImageType
from mrdnode.formats.images.export import table_offset_mm
from mrdnode.formats.images.series import patient_affine
from mrdnode.formats.images.stated import numbers, pixel_axes, quantity_of, texts
from mrdnode.formats.mrd.header_edits import provenance_of
from mrdnode.formats.unstated import is_unplaced

Fields = dict[str, Any]

_MR_IMAGE = "1.2.840.10008.5.1.4.1.1.4"
_KINDS: dict[int, str] = {ImageType.PHASE: "P", ImageType.REAL: "R", ImageType.IMAGINARY: "I"}
_SHORT_TEXTS = ("StudyID", "AccessionNumber", "StationName", "SequenceName")
# DICOM's keyword, and the section and element of the header. Those that it lacks stay empty.
_COPIED = {
    "PatientName": ("subjectInformation", "patientName"),
    "PatientID": ("subjectInformation", "patientID"),
    "PatientBirthDate": ("subjectInformation", "patientBirthdate"),
    "PatientSex": ("subjectInformation", "patientGender"),
    "StudyDate": ("studyInformation", "studyDate"),
    "StudyTime": ("studyInformation", "studyTime"),
    "StudyID": ("studyInformation", "studyID"),
    "StudyDescription": ("studyInformation", "studyDescription"),
    "AccessionNumber": ("studyInformation", "accessionNumber"),
    "ReferringPhysicianName": ("studyInformation", "referringPhysicianName"),
    "SeriesDate": ("measurementInformation", "seriesDate"),
    "SeriesTime": ("measurementInformation", "seriesTime"),
    "ProtocolName": ("measurementInformation", "protocolName"),
    "SequenceName": ("measurementInformation", "sequenceName"),
    "PatientPosition": ("measurementInformation", "patientPosition"),
    "Manufacturer": ("acquisitionSystemInformation", "systemVendor"),
    "ManufacturerModelName": ("acquisitionSystemInformation", "systemModel"),
    "InstitutionName": ("acquisitionSystemInformation", "institutionName"),
    "StationName": ("acquisitionSystemInformation", "stationName"),
    "DeviceSerialNumber": ("acquisitionSystemInformation", "deviceSerialNumber"),
}
# The same for numbers, of which zero means unknown.
_MEASURED = {
    "PatientWeight": ("subjectInformation", "patientWeight_kg"),
    "PatientSize": ("subjectInformation", "patientHeight_m"),
    "MagneticFieldStrength": ("acquisitionSystemInformation", "systemFieldStrength_T"),
}


def study_fields(header: Any) -> Fields:
    return {
        **{keyword: _text(keyword, _value(header, *place)) for keyword, place in _COPIED.items()},
        **{keyword: decimal(_value(header, *place) or None) for keyword, place in _MEASURED.items()},
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": _MR_IMAGE,
        "Modality": "MR",
        "StudyInstanceUID": _uid_or_new(_value(header, "studyInformation", "studyInstanceUID")),
        "FrameOfReferenceUID": _frame_of_reference(header),
        "SoftwareVersions": f"mrdnode {provenance_of(header).get('mrdnode_version', '')}".strip(),
        "SequenceVariant": "NONE",
        **dict.fromkeys(("Laterality", "PositionReferenceIndicator", "ScanOptions", "EchoTrainLength"), ""),
    }


def _frame_of_reference(header: Any) -> str:
    """Positions count from the isocentre, so scans share a frame only while the table stays where it is."""
    uid = _uid_or_new(_value(header, "measurementInformation", "frameOfReferenceUID"))
    offset_mm = table_offset_mm(header)
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'{uid} {offset_mm}').int}" if any(offset_mm) else uid


def image_fields(header: Any, image: Image) -> Fields:
    return _description(header, image) | _geometry(image) | _acquisition(header, image) | _window(image)


def _description(header: Any, image: Image) -> Fields:
    names = texts(image, "SeriesDescription") or [_value(header, "measurementInformation", "seriesDescription")]
    for name in ("SeriesDescriptionAdditional", "SequenceDescriptionAdditional", "GADGETRON_SeqDescription"):
        names += [text.strip("_") for text in texts(image, name)]
    comments = "_".join(texts(image, "ImageComments") + texts(image, "GADGETRON_ImageComment"))
    place = "The position and orientation are placeholders." * is_unplaced(header)
    chain = provenance_of(header).get("mrdnode_chain", "")
    return {
        "ImageType": [
            "DERIVED" if quantity_of(image) else "ORIGINAL",
            "PRIMARY",
            _KINDS.get(int(image.header["image_type"]), "M"),
            *(re.sub(r"[^A-Z0-9 ]", "_", text.upper())[:16] for text in texts(image, "ImageType")),
        ],
        "SeriesDescription": _text("", "_".join(filter(None, names))),
        "ImageComments": "\n".join(filter(None, (quantity_of(image), comments, place, chain)))[:10_240],
    }


def _geometry(image: Image) -> Fields:
    voxel_mm = np.linalg.norm(patient_affine(image)[:3, :3], axis=0)
    return {
        "MRAcquisitionType": "3D" if image.data.shape[1] > 1 else "2D",
        "ImageOrientationPatient": decimals(pixel_axes(image)[:2].ravel()),
        "PixelSpacing": decimals(voxel_mm[1::-1]),
        "SliceThickness": decimal(voxel_mm[2]),
    }


def _acquisition(header: Any, image: Image) -> Fields:
    def time_ms(attribute: str, element: str) -> float | None:
        if stated := numbers(image, attribute, 1):
            return stated[0]
        return None if quantity_of(image) else _sequence_parameter(header, element, image)  # A map is of no one time.

    fields: Fields = {
        "ScanningSequence": "RM",
        "RepetitionTime": decimal(_sequence_parameter(header, "TR", image)),
        "EchoTime": decimal(time_ms("EchoTime", "TE")),
        "FlipAngle": decimal(_sequence_parameter(header, "flipAngle_deg", image)),
        "EchoNumbers": int(image.header["contrast"]) + 1,
        "AcquisitionNumber": int(image.header["repetition"]) + 1,
    }
    inversion_ms = time_ms("InversionTime", "TI")
    if inversion_ms and ("InversionTime" in image.meta or not _is_left_over(inversion_ms, header)):
        # DICOM allows the time only in an inversion recovery.
        fields |= {"ScanningSequence": ["RM", "IR"], "InversionTime": decimal(inversion_ms)}
    proton_hz = _value(header, "experimentalConditions", "H1resonanceFrequency_Hz")
    if nucleus := texts(image, "Nucleus"):
        fields["ImagedNucleus"] = nucleus[0][:16]
    if mhz := numbers(image, "LarmorMHz", 1) or ([proton_hz / 1e6] if proton_hz and nucleus in ([], ["1H"]) else []):
        fields["ImagingFrequency"] = decimal(mhz[0])
    if ticks := int(image.header["acquisition_time_stamp"]):
        minutes, seconds = divmod(ticks * TICK_MS / 1e3 % 86_400, 60)
        fields["AcquisitionTime"] = f"{minutes // 60:02.0f}{minutes % 60:02.0f}{seconds:07.4f}"
    return fields


def _is_left_over(inversion_ms: float, header: Any) -> bool:
    """A Siemens protocol keeps a TI while its inversion is off. One that is used lies within Siemens' TR."""
    vendor = _value(header, "acquisitionSystemInformation", "systemVendor") or ""
    return "siemens" in vendor.lower() and inversion_ms >= max(_value(header, "sequenceParameters", "TR") or [np.inf])


def _sequence_parameter(header: Any, name: str, image: Image) -> float | None:
    """The header lists values without saying which image has which: take the counter that has as many steps."""
    values: list[float] = _value(header, "sequenceParameters", name) or []
    if len(set(values)) < 2:
        return values[0] if values else None
    limits = header.encoding[0].encodingLimits if header.encoding else None
    fitting = [
        counter
        for counter in (("contrast",) if name == "TE" else ("contrast", "set", "repetition"))
        if getattr(getattr(limits, counter, None), "maximum", None) == len(values) - 1
    ]
    if not fitting and name == "TI":  # They may all be of one image, as in a double inversion.
        return None
    index = int(image.header[fitting[0] if fitting else "contrast"])
    return values[index] if index < len(values) else None


def _window(image: Image) -> Fields:
    """In both standards a window is of the rescaled values. DICOM has none narrower than 1."""
    centres, widths = (
        numbers(image, name) or numbers(image, f"GADGETRON_{name}") for name in ("WindowCenter", "WindowWidth")
    )
    windows = np.array([window for window in zip(centres, widths, strict=False) if window[1] >= 1])
    return {"WindowCenter": decimals(windows[:, 0]), "WindowWidth": decimals(windows[:, 1])} if len(windows) else {}


def decimal(value: float | None) -> str:
    return "" if value is None else f"{value:.9g}"


def decimals(values: Array) -> list[str]:
    return [decimal(value) for value in values.round(8) + 0.0]


def new_uid() -> str:
    return f"2.25.{uuid.uuid4().int}"


def _uid_or_new(text: str | None) -> str:
    return text if text and len(text) <= 64 and re.fullmatch(r"[012](\.(0|[1-9]\d*))+", text) else new_uid()


def _value(header: Any, section: str, name: str) -> Any:
    return getattr(getattr(header, section, None), name, None)


def _text(keyword: str, value: Any) -> str:
    text = "" if value is None else str(getattr(value, "value", value))
    if keyword.endswith(("Date", "Time")):
        return re.sub(r"\D", "", text)[: 8 if keyword.endswith("Date") else 6]
    longest = 16 if keyword in _SHORT_TEXTS else 64
    return re.sub(r"[\\\x00-\x1f]", " ", text).encode()[:longest].decode(errors="ignore")
