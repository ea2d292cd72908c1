"""A folder of classic MR images, one file for each slice. Series keep their numbers, plus one."""

import io
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.messages import Image, Message
from mrdnode.core.standard import Array, ImageType
from mrdnode.formats.images.dicom_fields import Fields, decimal, decimals, image_fields, new_uid, study_fields
from mrdnode.formats.images.export import Export
from mrdnode.formats.images.series import by_depth, patient_affine
from mrdnode.formats.images.spectra import is_spectra
from mrdnode.formats.images.spool import Spool
from mrdnode.formats.images.stated import rescale_of, trigger_times_ms
from mrdnode.formats.mrd.wire import DicomFile
from mrdnode.formats.sink import Format, Receipt, Sink, finishing, whole_folder

_TOP_LEVEL = 32_000  # Some viewers take every pixel for signed, so the top bit stays free.


@dataclass
class _Levels:
    """How pixels that share a scale become 16-bit integers. Those that are such already stay as they are."""

    peak: float = 0
    signed: bool = False
    whole: bool = True

    def include(self, pixels: Array) -> None:
        self.peak = max(self.peak, float(pixels.max()), -float(pixels.min()))
        self.signed |= bool(pixels.min() < 0)
        self.whole &= pixels.dtype.kind in "iu"

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype("<i2" if self.signed else "<u2")

    @property
    def step(self) -> float:
        fits = self.whole and self.peak <= np.iinfo(self.dtype).max
        return 1.0 if fits else float(decimal(self.peak / _TOP_LEVEL or 1))


class DicomWriter(Export):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder, self._spool = folder, Spool()
        self._series: dict[int, list[Image]] = defaultdict(list)
        self._levels: dict[tuple[int, int], _Levels] = defaultdict(_Levels)
        self._received = 0

    def write(self, message: Message) -> None:
        if isinstance(message, DicomFile):  # The name that a server gives is never made a path.
            self._received += 1
            (self._folder / f"{self._received:06d}.dcm").write_bytes(message.content)
        super().write(message)

    def _add(self, image: Image) -> None:
        if is_spectra(image) or image.header["image_type"] == ImageType.RGB:
            self._leave_out([image], "DICOM's MR images hold neither spectra nor colour")
            return
        image = self._finite(self._real(image))
        self._series[image.series].append(self._spool.put(image))
        self._levels_of(image).include(image.data)

    def _levels_of(self, image: Image) -> _Levels:
        """Phases would be lost on the scale of the magnitudes in their series."""
        return self._levels[image.series, int(image.header["image_type"])]

    def abandon(self) -> None:
        self._spool.close()

    def finish(self) -> Receipt:
        if not (self._series or self._received):
            raise self._nothing_to_write()
        study = study_fields(self._header)
        for number, images in self._series.items():
            self._write_series(by_depth(images), study | {"SeriesNumber": number + 1, "SeriesInstanceUID": new_uid()})
        self._spool.close()
        self._remark_on_table()
        return self._receipt(sum(map(len, self._series.values())) + self._received)

    def _write_series(self, images: Sequence[Image], series: Fields) -> None:
        instance, triggers_ms = 0, trigger_times_ms(images)
        for index, image in enumerate(images):
            fields = series | image_fields(self._header, image)
            if triggers_ms:
                fields |= {"ScanOptions": "CG", "TriggerTime": decimal(triggers_ms[index])}
            for pixels, own in _planes(image, self._spool.pixels(image), self._levels_of(image)):
                instance += 1
                path = self._folder / f"{series['SeriesNumber']:04d}-{instance:06d}.dcm"
                path.write_bytes(_file(pixels, fields | own | {"InstanceNumber": instance}))


class ForDicom(Image):
    """An image of 16-bit magnitudes, which a node sends as DICOM. To any other output it is an ordinary one."""


class DicomMessages:
    """Turns the images of one scan into files for the wire, as they come. Series and names are Gadgetron's."""

    def __init__(self, header: Any) -> None:
        self._header, self._study = header, study_fields(header)
        self._series_uids: dict[int, str] = defaultdict(new_uid)
        self._instances: Counter[int] = Counter()

    def __call__(self, image: ForDicom) -> Iterator[DicomFile]:
        fields = self._study | image_fields(self._header, image)
        fields |= {"SeriesNumber": image.series, "SeriesInstanceUID": self._series_uids[image.series]}
        for pixels, own in _planes(image, image.data, _Levels()):
            self._instances[image.series] += 1
            instance = self._instances[image.series]
            content = _file(pixels, fields | own | {"InstanceNumber": instance})
            yield DicomFile(content, f"Image_{instance}_{image.series}", {})


def _planes(image: Image, pixels: Array, levels: _Levels) -> Iterator[tuple[Array, Fields]]:
    """Each slice as integers, with their scale and its position."""
    affine, (slope, intercept) = patient_affine(image), rescale_of(image)
    scale = {"RescaleSlope": decimal(slope * levels.step), "RescaleIntercept": decimal(intercept), "RescaleType": "US"}
    for z, plane in enumerate(pixels[0]):
        position = {"ImagePositionPatient": decimals((affine @ [0, 0, z, 1])[:3])}
        yield np.round(plane / levels.step).astype(levels.dtype), scale | position


def _file(pixels: Array, fields: Fields) -> bytes:
    import pydicom

    dataset, content = pydicom.Dataset(), io.BytesIO()
    for keyword, value in (fields | {"SOPInstanceUID": new_uid()}).items():
        setattr(dataset, keyword, value)
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    dataset.save_as(content, enforce_file_format=True)
    return content.getvalue()


@contextmanager
def _dicom_files(target: Path, force: bool) -> Iterator[Sink]:
    with whole_folder(target, force=force) as path, finishing(DicomWriter(path)) as sink:
        yield sink


FORMAT = Format("dicom", (".dcm", ".dicom"), _dicom_files)
