"""The numbers and meta attributes that Gadgetron's generic chains give their images."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, KSpace, Scan
from mrdnode.core.encoding import STEPS
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import DIRECTIONS, ImageType
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.kspace import sampled_box

_INDEX_ORDER = ("slice", "contrast", "phase", "set", "repetition", "average")  # fastest first


class GadgetronMeta(Gadget):
    """Place and time each image by its central line, and give it Gadgetron's meta attributes on its sampling."""

    def process(self, spaces: Iterator[KSpace], scan: Scan) -> Iterator[KSpace]:
        identity = _identity(scan.header.measurementInformation)
        for kspace in spaces:
            headers = kspace.headers
            counters = np.column_stack([headers["idx"][step].astype(int) for step in STEPS])
            row = int(np.abs(counters - (kspace.centre or 0)).sum(axis=1).argmin())
            meta = {**_sampling(kspace, scan), **_of_line(headers[row], headers), **identity}
            yield replace(kspace, headers=headers[row : row + 1], meta={**meta, **kspace.meta})


def _sampling(kspace: KSpace, scan: Scan) -> dict[str, MetaValue]:
    recon, shape = scan.encoding(kspace.encoding_number).recon, kspace.data.shape[1:]
    limits = zip(("E2", "E1", "RO"), sampled_box(kspace), shape, strict=True)
    return {
        "encoding": kspace.encoding_number,
        "encoding_FOV": kspace.fov_mm[::-1],
        "recon_FOV": recon.fov_mm[::-1],
        "encoded_matrix": [recon.shape[2], shape[1], shape[0]],
        "recon_matrix": recon.shape[::-1],
        **{f"sampling_limits_{axis}": [held[0], size // 2, held[-1]] for axis, held, size in limits},
    }


def _of_line(line: Any, headers: Any) -> dict[str, MetaValue]:
    times, beats = headers["acquisition_time_stamp"], headers["physiology_time_stamp"]
    copied = (*DIRECTIONS, "patient_table_position", "acquisition_time_stamp", "physiology_time_stamp")
    return {
        "PatientPosition": line["position"].tolist(),
        **{name: line[name].tolist() for name in copied},
        "acquisition_time_range": [int(times.min()), int(times.max())],
        "physiology_time_range": np.column_stack([beats.min(axis=0), beats.max(axis=0)]).ravel().tolist(),
        **{f"{name}_{n}": value for name in ("user_int", "user_float") for n, value in enumerate(line[name].tolist())},
    }


def _identity(measurement: Any) -> dict[str, MetaValue]:
    if not measurement:
        return {}
    # As Siemens writes it, the id has four parts. Of a shorter one, only those that end with a `_` count.
    parts = (measurement.measurementID or "").split("_", 3)
    parts = parts if len(parts) == 4 else [*parts[:-1], "", "", "", ""]
    return {
        "measurementID": measurement.measurementID or "",
        "protocolName": measurement.protocolName or "",
        "patient_position": measurement.patientPosition.value,
        **dict(zip(("deviceID", "patientID", "studyID", "measurementNumber"), parts, strict=False)),
    }


class GadgetronSeries(Gadget):
    """Number and label the images as Gadgetron's generic chains do, and drop those that they would not send."""

    offset: int = Field(0, ge=0, le=60_000, description="Added to the main series' number, which is 1.")
    g_factor: bool = Field(False, description="Keep the g-factor, as series 20.")
    snr: bool = Field(False, description="Keep the images in SNR units, as series 300, and their deviation, as 3000.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            space = image.series - image.role.series
            if image.is_main:
                series, meta = 1 + space + self.offset, _labels("Image", ["GT"], "_GT")
            elif self.g_factor and image.role == roles.G_FACTOR:
                series, meta = 10 * (space + 2), _labels("Gfactor") | {"Skip_processing_after_recon": 1}
            elif self.snr and image.role == roles.SNR:
                series, meta = 100 * (space + 3), _labels("SNR_MAP")
            elif self.snr and image.role == roles.NOISE_DEVIATION:
                series, meta = 1000 * (space + 3), _labels("STD_MAP", ["GT", "SNR", "STD_MAP"], "_STD_MAP")
                meta["Use_dedicated_scaling_factor"] = 1
            else:
                continue
            meta["GADGETRON_ImageNumber"] = index = _index(image, space, scan)
            yield image.edited(
                meta=meta, image_series_index=series, image_index=index % 2**16, image_type=ImageType.MAGNITUDE
            )


def _labels(role: str, comment: list[str] | None = None, description: str | None = None) -> dict[str, MetaValue]:
    return {
        "GADGETRON_DataRole": role,
        "GADGETRON_ImageComment": comment or [role],
        "GADGETRON_SeqDescription": description or role,
        "GADGETRON_ImageProcessingHistory": "GT",
    }


def _index(image: Image, space: int, scan: Scan) -> int:
    """From 1, with room for each partition of each image that the header's limits allow."""
    encoding = scan.encoding(space if space < len(scan.header.encoding) else 0)
    index, stride = 1, encoding.encoded.shape[0] if encoding.recon.shape[0] > 1 else 1
    for name in _INDEX_ORDER:
        index, stride = index + stride * int(image.header[name]), stride * (encoding.limits[name].maximum + 1)
    return index
