"""The numbers and meta attributes that Gadgetron's generic chains give their images."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, KSpace, Scan, Space
from mrdnode.core.encoding import STEPS
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import DIRECTIONS, ImageType
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.kspace import sampled_box

_INDEX_ORDER = ("slice", "contrast", "phase", "set", "repetition", "average")  # fastest first
_DIXON_MAPS = {roles.FIELD_MAP: 200, roles.R2_STAR: 400}  # added to the main series' number
_T1_MAPS = {roles.T1: (11, "T1"), roles.T1_DEVIATION: (12, "T1SD")}
_HIGH_FIELD_HZ = 85e6  # Protons at 2 T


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
        **_spaces(kspace.encoding_number, kspace.fov_mm, (*shape[:2], recon.shape[2]), recon),
        **{f"sampling_limits_{axis}": [held[0], size // 2, held[-1]] for axis, held, size in limits},
    }


def _spaces(number: int, fov_mm: tuple[float, ...], shape: tuple[int, ...], recon: Space) -> dict[str, MetaValue]:
    return {
        "encoding": number,
        "encoding_FOV": fov_mm[::-1],
        "recon_FOV": recon.fov_mm[::-1],
        "encoded_matrix": shape[::-1],
        "recon_matrix": recon.shape[::-1],
    }


def _place(header: Any) -> dict[str, MetaValue]:
    """Of a readout or an image."""
    copied = (*DIRECTIONS, "patient_table_position", "acquisition_time_stamp", "physiology_time_stamp")
    return {"PatientPosition": header["position"].tolist(), **{name: header[name].tolist() for name in copied}}


def _of_line(line: Any, headers: Any) -> dict[str, MetaValue]:
    times, beats = headers["acquisition_time_stamp"], headers["physiology_time_stamp"]
    return {
        **_place(line),
        "acquisition_time_range": [int(times.min()), int(times.max())],
        "physiology_time_range": np.column_stack([beats.min(axis=0), beats.max(axis=0)]).ravel().tolist(),
        **{f"{name}_{n}": value for name in ("user_int", "user_float") for n, value in enumerate(line[name].tolist())},
    }


class GadgetronGridMeta(Gadget):
    """Give each image the meta attributes on its place and its sampling that Gadgetron's gridding does."""

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            encoding = scan.encoding(number := image.series - image.role.series)
            partitions, interleaves = (encoding.limits[step] for step in STEPS)
            columns = encoding.encoded.shape[2]
            meta = {
                **_spaces(number, encoding.encoded.fov_mm, encoding.encoded.shape, encoding.recon),
                "sampling_limits_RO": [0, columns // 2, columns - 1],
                "sampling_limits_E1": [interleaves.minimum, interleaves.centre, interleaves.maximum],
                "sampling_limits_E2": [partitions.minimum, partitions.centre, partitions.maximum],
                **_place(image.header),
            }
            yield image.edited(meta=meta)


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
    """Number and label the images as Gadgetron's generic chains do, and drop those that they would not send.

    Water and fat become series 101, their field map 201 and R2* 401; a T1 map becomes 11, and its deviation 12.
    """

    offset: int = Field(0, ge=0, le=60_000, description="Added to the main series' number, which is 1.")
    g_factor: bool = Field(False, description="Keep the g-factor, as series 20.")
    snr: bool = Field(False, description="Keep the images in SNR units, as series 300, and their deviation, as 3000.")
    snr_offset: int = Field(0, ge=0, le=60_000, description="Added to the number of the series in SNR units.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            space = image.series - image.role.series
            main = 1 + space + self.offset
            if image.is_main and "Metabolite" in image.meta:
                series, meta = main + 100, _labels(str(image.meta["Metabolite"]).upper(), ["GT"], "_GT")
                image = image.edited(contrast=0)
            elif image.is_main:
                series, meta = main, _labels("Image", ["GT"], "_GT")
            elif image.role in _DIXON_MAPS:
                yield image.edited(image_series_index=main + _DIXON_MAPS[image.role])
                continue
            elif image.role in _T1_MAPS:
                yield _t1_map(image)
                continue
            elif self.g_factor and image.role == roles.G_FACTOR:
                series, meta = 10 * (space + 2), _labels("Gfactor") | {"Skip_processing_after_recon": 1}
            elif self.snr and image.role == roles.SNR:
                series, meta = 100 * (space + 3) + self.snr_offset, _labels("SNR_MAP")
            elif self.snr and image.role == roles.NOISE_DEVIATION:
                series, meta = 1000 * (space + 3), _labels("STD_MAP", ["GT", "SNR", "STD_MAP"], "_STD_MAP")
                meta["Use_dedicated_scaling_factor"] = 1
            else:
                continue
            meta["GADGETRON_ImageNumber"] = index = _index(image, space, scan)
            yield image.edited(
                meta=meta, image_series_index=series, image_index=index % 2**16, image_type=ImageType.MAGNITUDE
            )


def _t1_map(image: Image) -> Image:
    (series, label), index = _T1_MAPS[image.role], 1 + int(image.header["slice"])
    meta: dict[str, MetaValue] = {
        "GADGETRON_DataRole": label,
        "GADGETRON_SeqDescription": ["_GT", label],
        "GADGETRON_ImageProcessingHistory": ["GT", label],
        "GADGETRON_ImageNumber": index,
    }
    return image.edited(meta=meta, image_series_index=series, image_index=index)


class GadgetronMapDisplay(Gadget):
    """Scale the maps of a time in ms, and give them the window and the colour table that a scanner shows them with."""

    role: str = Field("t1", description="That of the maps.")
    factor: float = Field(1, gt=0, description="Pixels are ms times this.")
    window: tuple[float, float] = Field((1300, 1300), description="Its centre and its width.")
    window_factor: float | None = Field(
        None, gt=0, description="From the window's unit to pixels; by default `factor`."
    )
    colours: str = Field("", description="The name of the scanner's colour table.")
    colours_3t: str | None = Field(None, description="In its place, above 2 T.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        high_field = scan.header.experimentalConditions.H1resonanceFrequency_Hz > _HIGH_FIELD_HZ
        centre, width = (int(value * (self.window_factor or self.factor)) for value in self.window)
        meta: dict[str, MetaValue] = {
            "GADGETRON_ScaleRatio": self.factor,
            "GADGETRON_WindowCenter": centre,
            "GADGETRON_WindowWidth": width,
            "GADGETRON_ColorMap": (high_field and self.colours_3t) or self.colours,
        }
        for image in images:
            if image.role.name == self.role:
                comment = [
                    str(image.meta.get("GADGETRON_DataRole", self.role)),
                    f"x{self.factor:g}",
                    f"{1 / self.factor:.3g}ms",
                ]
                image = image.edited(image.data * np.float32(self.factor), meta | {"GADGETRON_ImageComment": comment})
            yield image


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
