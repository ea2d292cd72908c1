"""A folder of classic MR images, one file for each slice. Series keep their numbers, plus one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.messages import Image
from mrdnode.core.standard import Array, ImageType
from mrdnode.formats.images.dicom_fields import Fields, decimal, decimals, image_fields, new_uid, study_fields
from mrdnode.formats.images.export import Export
from mrdnode.formats.images.series import by_depth, patient_affine
from mrdnode.formats.images.spectra import is_spectra
from mrdnode.formats.images.spool import Spool
from mrdnode.formats.images.stated import rescale_of, trigger_times_ms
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
        if not self._series:
            raise self._nothing_to_write()
        study = study_fields(self._header)
        for number, images in self._series.items():
            self._write_series(by_depth(images), study | {"SeriesNumber": number + 1, "SeriesInstanceUID": new_uid()})
        self._spool.close()
        self._remark_on_table()
        return self._receipt(sum(map(len, self._series.values())))

    def _write_series(self, images: Sequence[Image], series: Fields) -> None:
        instance, triggers_ms = 0, trigger_times_ms(images)
        for index, image in enumerate(images):
            affine, levels, (slope, intercept) = patient_affine(image), self._levels_of(image), rescale_of(image)
            fields = series | image_fields(self._header, image)
            fields |= {
                "RescaleSlope": decimal(slope * levels.step),
                "RescaleIntercept": decimal(intercept),
                "RescaleType": "US",
            }
            if triggers_ms:
                fields |= {"ScanOptions": "CG", "TriggerTime": decimal(triggers_ms[index])}
            for z, plane in enumerate(self._spool.pixels(image)[0]):
                instance += 1
                fields |= {"InstanceNumber": instance, "ImagePositionPatient": decimals((affine @ [0, 0, z, 1])[:3])}
                self._save(np.round(plane / levels.step).astype(levels.dtype), fields)

    def _save(self, pixels: Array, fields: Fields) -> None:
        import pydicom

        file = pydicom.Dataset()
        for keyword, value in (fields | {"SOPInstanceUID": new_uid()}).items():
            setattr(file, keyword, value)
        file.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        file.save_as(self._folder / f"{file.SeriesNumber:04d}-{file.InstanceNumber:06d}.dcm", enforce_file_format=True)


@contextmanager
def _dicom_files(target: Path, force: bool) -> Iterator[Sink]:
    with whole_folder(target, force=force) as path, finishing(DicomWriter(path)) as sink:
        yield sink


FORMAT = Format("dicom", (".dcm", ".dicom"), _dicom_files)
