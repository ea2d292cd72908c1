"""A folder of classic MR images, one file for each slice. Series keep their numbers, plus one."""

import re
import uuid
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image, Message
from mrdnode.core.standard import TICK_MS, Array, ImageType
from mrdnode.formats.header import read_header
from mrdnode.formats.header_edits import provenance_of
from mrdnode.formats.pictures import magnitudes
from mrdnode.formats.series import by_depth, patient_affine
from mrdnode.formats.spectra import is_spectra
from mrdnode.formats.spool import Spool
from mrdnode.formats.wire import HeaderXml

_MR_IMAGE = "1.2.840.10008.5.1.4.1.1.4"
_KINDS = {ImageType.PHASE: "P", ImageType.REAL: "R", ImageType.IMAGINARY: "I"}
# DICOM's keyword, and the section and element of the header. Those that it lacks stay empty.
_COPIED = {
    "PatientName": ("subjectInformation", "patientName"),
    "PatientID": ("subjectInformation", "patientID"),
    "PatientBirthDate": ("subjectInformation", "patientBirthdate"),
    "PatientSex": ("subjectInformation", "patientGender"),
    "StudyDate": ("studyInformation", "studyDate"),
    "StudyTime": ("studyInformation", "studyTime"),
    "StudyID": ("studyInformation", "studyID"),
    "AccessionNumber": ("studyInformation", "accessionNumber"),
    "ReferringPhysicianName": ("studyInformation", "referringPhysicianName"),
    "ProtocolName": ("measurementInformation", "protocolName"),
    "PatientPosition": ("measurementInformation", "patientPosition"),
    "Manufacturer": ("acquisitionSystemInformation", "systemVendor"),
    "ManufacturerModelName": ("acquisitionSystemInformation", "systemModel"),
    "InstitutionName": ("acquisitionSystemInformation", "institutionName"),
}


class DicomWriter:
    """Spectra and colour pictures have no place in such images, and are left out."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._spool = folder, Spool()
        self._header: Any = None
        self._series: dict[int, list[Image]] = defaultdict(list)
        self._peaks: dict[int, float] = defaultdict(float)
        self._signed: set[int] = set()

    def write(self, message: Message) -> None:
        if isinstance(message, HeaderXml):
            self._header = read_header(message.xml)[0]
        elif isinstance(message, Image) and not is_spectra(message) and message.header["image_type"] != ImageType.RGB:
            pixels = magnitudes([message])
            self._series[message.series].append(self._spool.put(message.edited(pixels)))
            self._peaks[message.series] = max(self._peaks[message.series], float(pixels.max()), -float(pixels.min()))
            self._signed |= {message.series} if pixels.min() < 0 else set()

    def abandon(self) -> None:
        self._spool.close()

    def finish(self) -> None:
        if not self._series:
            raise DataError("there is no image to write")
        study = self._study()
        for number, images in self._series.items():
            kind = np.dtype("<i2" if number in self._signed else "<u2")
            whole = images[0].data.dtype.kind in "iu" and self._peaks[number] <= np.iinfo(kind).max
            # Some viewers take every pixel for signed, so the top bit stays free.
            slope = 1.0 if whole else float(_decimal(self._peaks[number] / 32_000 or 1))
            self._write_series(
                by_depth(images),
                kind,
                slope,
                study | {"SeriesNumber": number + 1, "SeriesInstanceUID": _new_uid()},
            )
        self._spool.close()

    def _value(self, section: str, name: str) -> Any:
        return getattr(getattr(self._header, section, None), name, None)

    def _study(self) -> dict[str, Any]:
        fields: dict[str, Any] = {keyword: _text(keyword, self._value(*place)) for keyword, place in _COPIED.items()}
        made, frequency_hz = (
            provenance_of(self._header),
            self._value("experimentalConditions", "H1resonanceFrequency_Hz"),
        )
        return fields | {
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": _MR_IMAGE,
            "Modality": "MR",
            "StudyInstanceUID": _uid_or_new(self._value("studyInformation", "studyInstanceUID")),
            "FrameOfReferenceUID": _uid_or_new(self._value("measurementInformation", "frameOfReferenceUID")),
            "SoftwareVersions": f"mrdnode {made.get('mrdnode_version', '')}".strip(),
            "ImageComments": made.get("mrdnode_chain", "")[:10_240],
            "ScanningSequence": "RM",
            "SequenceVariant": "NONE",
            "MagneticFieldStrength": _decimal(self._value("acquisitionSystemInformation", "systemFieldStrength_T")),
            "ImagingFrequency": _decimal(frequency_hz / 1e6 if frequency_hz else None),
            **dict.fromkeys(("Laterality", "PositionReferenceIndicator", "ScanOptions", "EchoTrainLength"), ""),
        }

    def _write_series(self, images: Sequence[Image], kind: np.dtype[Any], slope: float, series: dict[str, Any]) -> None:
        import pydicom

        instance, gated = 0, any(image.header["physiology_time_stamp"][0] for image in images)
        for image in images:
            affine, fields = patient_affine(image), series | self._of_image(image, slope, gated)
            for z, plane in enumerate(self._spool.pixels(image)[0]):
                instance += 1
                file, corner_mm = pydicom.Dataset(), (affine @ [0, 0, z, 1])[:3]
                for keyword, value in fields.items():
                    setattr(file, keyword, value)
                file.SOPInstanceUID, file.InstanceNumber, file.ImagePositionPatient = (
                    _new_uid(),
                    instance,
                    _decimals(corner_mm),
                )
                file.set_pixel_data(
                    np.round(plane / slope).astype(kind), "MONOCHROME2", 16, generate_instance_uid=False
                )
                path = self._folder / f"{series['SeriesNumber']:04d}-{instance:06d}.dcm"
                file.save_as(path, enforce_file_format=True)

    def _of_image(self, image: Image, slope: float, gated: bool) -> dict[str, Any]:
        header, steps = image.header, patient_affine(image)[:3, :3].T
        voxel_mm, contrast = np.linalg.norm(steps, axis=1), int(header["contrast"])

        def timing(name: str) -> str:
            values = self._value("sequenceParameters", name) or [None]
            return _decimal(values[min(contrast, len(values) - 1)])

        minutes, seconds = divmod(int(header["acquisition_time_stamp"]) * TICK_MS / 1e3 % 86_400, 60)
        fields = {
            "ImageType": ["ORIGINAL", "PRIMARY", _KINDS.get(ImageType(int(header["image_type"]) or 1), "M")],
            "SeriesDescription": _text("", image.meta.get("SeriesDescription")),
            "MRAcquisitionType": "3D" if image.data.shape[1] > 1 else "2D",
            "ImageOrientationPatient": _decimals((steps / voxel_mm[:, None])[:2].ravel()),
            "PixelSpacing": _decimals(voxel_mm[1::-1]),
            "SliceThickness": _decimal(voxel_mm[2]),
            "RepetitionTime": timing("TR"),
            "EchoTime": _decimal(float(str(image.meta["EchoTime"]))) if "EchoTime" in image.meta else timing("TE"),
            "FlipAngle": timing("flipAngle_deg"),
            "EchoNumbers": contrast + 1,
            "AcquisitionNumber": int(header["repetition"]) + 1,
            "AcquisitionTime": f"{minutes // 60:02.0f}{minutes % 60:02.0f}{seconds:07.4f}",
            "RescaleIntercept": 0,
            "RescaleSlope": _decimal(slope),
            "RescaleType": "US",
        }
        if gated:
            fields |= {"ScanOptions": "CG", "TriggerTime": _decimal(header["physiology_time_stamp"][0] * TICK_MS)}
        if float(str(image.meta.get("WindowWidth", 0))) >= 1 and "WindowCenter" in image.meta:
            fields |= {name: _decimal(float(str(image.meta[name]))) for name in ("WindowCenter", "WindowWidth")}
        return fields


def _decimal(value: float | None) -> str:
    return "" if value is None else f"{value:.9g}"


def _decimals(values: Array) -> list[str]:
    return [_decimal(value) for value in values.round(8) + 0.0]


def _text(keyword: str, value: Any) -> str:
    text = "" if value is None else str(getattr(value, "value", value))
    if keyword.endswith(("Date", "Time")):
        return re.sub(r"\D", "", text)[: 8 if keyword.endswith("Date") else 6]
    longest = 16 if keyword in ("StudyID", "AccessionNumber") else 64
    return re.sub(r"[\\\x00-\x1f]", " ", text).encode()[:longest].decode(errors="ignore")


def _new_uid() -> str:
    return f"2.25.{uuid.uuid4().int}"


def _uid_or_new(text: str | None) -> str:
    return text if text and len(text) <= 64 and re.fullmatch(r"[012](\.(0|[1-9]\d*))+", text) else _new_uid()
