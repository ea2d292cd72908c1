"""Writes MRD version 2 through mrd-python, so with the schema of the release that is installed."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.errors import DataError, extra
from mrdnode.core.messages import Acquisitions, Image, Message, Waveform
from mrdnode.core.standard import DIRECTIONS, IMAGE_COUNTERS, Array, ImageType
from mrdnode.formats.mrd.header import read_header
from mrdnode.formats.mrd.wire import HeaderXml
from mrdnode.formats.mrd2.header import library_header, ns_per_tick
from mrdnode.formats.sink import Format, one_file

_COMMON_FIELDS = ("measurement_uid", "user_int", "user_float")  # of the headers of readouts and of images
_READOUT_FIELDS = ("scan_counter", "discard_pre", "discard_post", "center_sample", "encoding_space_ref")
_IMAGE_FIELDS = (*IMAGE_COUNTERS, "image_index", "image_series_index")
_IMAGE_ITEMS = {
    "uint16": "ImageUint16",
    "int16": "ImageInt16",
    "uint32": "ImageUint32",
    "int32": "ImageInt32",
    "float32": "ImageFloat",
    "float64": "ImageDouble",
    "complex64": "ImageComplexFloat",
    "complex128": "ImageComplexDouble",
}


class Version2Writer:
    """An abandoned stream has no end, so its reader knows that it is not whole."""

    def __init__(self, target: Path | int) -> None:
        self._mrd = extra("mrd", "mrd2")
        self._file = io.BufferedWriter(io.FileIO(target, "w", closefd=isinstance(target, Path)))
        self._writer, self._begun, self._tick_ns = self._mrd.BinaryMrdWriter(self._file), False, 0
        self._counts_ns = hasattr(self._mrd.AcquisitionHeader(), "sample_time_ns")  # from release 2.2

    def write(self, message: Message) -> None:
        if isinstance(message, HeaderXml):
            self._begin(read_header(message.xml)[0])
        elif isinstance(message, Acquisitions):
            self._add(*self._readouts(message))
        elif isinstance(message, Waveform):
            self._add(self._waveform(message))
        elif isinstance(message, Image):
            self._add(self._image(message))

    def finish(self) -> None:
        self._add()
        self._writer.close()
        self._file.close()

    def abandon(self) -> None:
        self._file.close()

    def _begin(self, header: Any) -> None:
        if not self._begun:
            self._writer.write_header(library_header(self._mrd, header))
            self._begun, self._tick_ns = True, ns_per_tick(header)

    def _add(self, *items: Any) -> None:
        self._begin(None)
        self._writer.write_data(list(items))

    def _stamps(self, header: Array, *names: str) -> dict[str, Any]:
        if not self._counts_ns:
            return {name: header[name].tolist() for name in names}
        return {f"{name}_ns": (header[name].astype(np.int64) * self._tick_ns).tolist() for name in names}

    def _dwell(self, header: Array) -> dict[str, Any]:
        dwell_us = float(header["sample_time_us"])
        return {"sample_time_ns": round(dwell_us * 1e3)} if self._counts_ns else {"sample_time_us": dwell_us}

    def _fields(self, header: Array, *names: str) -> dict[str, Any]:
        """Those named, and those that readouts and images share."""
        return {
            **{name: header[name].tolist() for name in (*_COMMON_FIELDS, *names)},
            **{name: header[name].copy() for name in ("position", "patient_table_position")},
            **self._stamps(header, "acquisition_time_stamp", "physiology_time_stamp"),
        }

    def _readouts(self, block: Acquisitions) -> Iterator[Any]:
        mrd, counters = self._mrd, block.idx.dtype.names or ()
        for row, header in enumerate(block.headers):
            head = mrd.AcquisitionHeader(
                flags=mrd.AcquisitionFlags(int(header["flags"])),
                idx=mrd.EncodingCounters(**{name: header["idx"][name].tolist() for name in counters}),
                channel_order=list(range(block.data.shape[1])),
                **{name: header[name].copy() for name in DIRECTIONS},
                **self._fields(header, *_READOUT_FIELDS),
                **self._dwell(header),
            )
            trajectory = None if block.trajectory is None else np.ascontiguousarray(block.trajectory[row].T, np.float32)
            data = np.ascontiguousarray(block.data[row], np.complex64)
            yield mrd.StreamItem.Acquisition(mrd.Acquisition(head=head, data=data, trajectory=trajectory))

    def _waveform(self, waveform: Waveform) -> Any:
        header = waveform.header
        value = self._mrd.Waveform(
            data=waveform.data.astype(np.uint32),
            **{name: int(header[name]) for name in ("flags", "measurement_uid", "scan_counter", "waveform_id")},
            **self._stamps(header, "time_stamp"),
            **self._dwell(header),
        )
        return self._mrd.StreamItem.WaveformUint32(value)

    def _image(self, image: Image) -> Any:
        mrd, header = self._mrd, image.header
        if header["image_type"] == ImageType.RGB:
            raise DataError(f"MRD version 2 has no colour images, and series {image.series} is in colour; write .h5")
        unstated = ImageType.COMPLEX if np.iscomplexobj(image.data) else ImageType.MAGNITUDE
        head = mrd.ImageHeader(
            flags=mrd.ImageFlags(int(header["flags"])),
            image_type=mrd.ImageType(int(header["image_type"] or unstated)),
            field_of_view=header["field_of_view"].copy(),
            col_dir=header["read_dir"].copy(),
            line_dir=header["phase_dir"].copy(),
            slice_dir=header["slice_dir"].copy(),
            **self._fields(header, *_IMAGE_FIELDS),
        )
        meta = {
            name: [self._meta_value(each) for each in np.ravel(np.array(values, object))]
            for name, values in image.meta.items()
        }
        value = mrd.Image(head=head, data=np.ascontiguousarray(image.data), meta=meta)
        return getattr(mrd.StreamItem, _IMAGE_ITEMS[image.data.dtype.name])(value)

    def _meta_value(self, value: Any) -> Any:
        cases = self._mrd.ImageMetaValue
        if isinstance(value, int | np.integer):
            return cases.Int64(int(value))
        return cases.Float64(float(value)) if isinstance(value, float | np.floating) else cases.String(str(value))


FORMAT = Format("mrd2", (".mrd2",), one_file(Version2Writer))
