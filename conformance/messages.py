"""Checks the messages of one scan, wherever they come from."""

import math
from pathlib import Path

import numpy as np

from mrdnode.conformance.findings import Findings
from mrdnode.conformance.header import check_header
from mrdnode.conformance.readouts import ReadoutChecks, direction_faults, directions_of, goes_back
from mrdnode.core.messages import Acquisitions, Image, Message, Waveform
from mrdnode.core.standard import ImageType
from mrdnode.formats.mrd.meta import UNPARSED
from mrdnode.formats.mrd.wire import HeaderXml

_NUMBERS_IN_META = {"ImageRowDir": 3, "ImageColumnDir": 3} | dict.fromkeys(
    ("WindowCenter", "WindowWidth", "RescaleSlope", "RescaleIntercept", "EchoTime", "InversionTime"), 1
)
_RESERVED_WAVEFORMS = range(5, 1024)


class MessageChecks:
    """Only a `stream` is bound to the order of time."""

    def __init__(self, findings: Findings, *, stream: bool, schema: Path | None = None) -> None:
        self.findings, self._stream, self._schema = findings, stream, schema
        self.images = self._waveforms = 0
        self.readouts = self._readout_checks(None)
        self._waveform_stamps: dict[int, int] = {}
        self._layouts: dict[int, str] = {}

    def _readout_checks(self, header: object) -> ReadoutChecks:
        return ReadoutChecks(header, self.findings, "stream.time-order" if self._stream else "readout.time-order")

    def add(self, message: Message) -> None:
        with np.errstate(all="ignore"):
            match message:
                case HeaderXml():
                    self.readouts = self._readout_checks(check_header(message.xml, self.findings, self._schema))
                case Acquisitions():
                    self.readouts.add(message)
                case Waveform():
                    self._waveform(message, f"waveform {self._waveforms}")
                    self._waveforms += 1
                case Image():
                    self._image(message, f"image {self.images} (series {message.series})")
                    self.images += 1

    def finish(self) -> None:
        self.readouts.finish()

    def _waveform(self, waveform: Waveform, place: str) -> None:
        header, add = waveform.header, self.findings.add
        number, stamp = int(header["waveform_id"]), int(header["time_stamp"])
        if not (header["number_of_samples"] and header["channels"] and 0 < header["sample_time_us"] < np.inf):
            add(
                "waveform.empty",
                place,
                f"{header['channels']} × {header['number_of_samples']} at {header['sample_time_us']:g} µs",
            )
        if number in _RESERVED_WAVEFORMS:
            add("waveform.id", place, number, subject=str(number))
        if goes_back(np.array([stamp]), self._waveform_stamps.get(number, 0))[0]:
            add(
                "stream.time-order" if self._stream else "waveform.time-order",
                place,
                f"a step back to {stamp}",
                subject="waveform",
            )
        self._waveform_stamps[number] = stamp

    def _image(self, image: Image, place: str) -> None:
        header, add, kind = image.header, self.findings.add, int(image.header["image_type"])
        layout = f"{image.data.dtype} {image.data.shape}"
        if not kind:
            add("image.no-type", place, kind)
        elif (
            kind > max(ImageType)
            or (kind == ImageType.COMPLEX) > np.iscomplexobj(image.data)
            or (kind == ImageType.RGB and len(image.data) != 3)
        ):
            add("image.type", place, f"{kind} for {layout}")
        if not (image.data.size and (header["field_of_view"][:2] > 0).all()):
            add("image.empty", place, f"{layout} over {header['field_of_view']} mm")
        if not all(np.isfinite(values).all() for values in (image.data, header["position"], header["field_of_view"])):
            add("image.not-finite", place, f"{np.sum(~np.isfinite(image.data))} pixels, at {header['position']}")
        for rule, faulty in zip(
            ("image.no-directions", "image.directions"), direction_faults(header[None]), strict=True
        ):
            if faulty[0]:
                add(rule, place, directions_of(header))
        if self._layouts.setdefault(image.series, layout) != layout:
            add("image.series", place, f"{layout} after {self._layouts[image.series]}")
        if UNPARSED in image.meta:
            add("image.meta", place, image.meta[UNPARSED])
        for name in _NUMBERS_IN_META.keys() & image.meta.keys():
            if not _are_numbers(values := np.atleast_1d(image.meta[name]).tolist(), _NUMBERS_IN_META[name]):
                add("image.meta-value", place, f"{name} {values}", subject=name)


def _are_numbers(values: list[str], count: int) -> bool:
    try:
        return len(values) == count and all(math.isfinite(float(value)) for value in values)
    except ValueError:
        return False
