"""Raw data as another program would write them, through the `ismrmrd` package."""

import io
import struct
import warnings
import xml.etree.ElementTree as ET
from dataclasses import is_dataclass
from enum import Enum
from functools import cache

import numpy as np

from mrdnode.formats.mrd.header import members_of
from mrdnode.node import reconstruct
from support import phantoms

with warnings.catch_warnings():
    import ismrmrd

xsd = ismrmrd.xsd
PIXEL_MM = 2.0
_MESSAGE_IDS = {ismrmrd.Acquisition: 1008, ismrmrd.Image: 1022, ismrmrd.Waveform: 1026}


def space(shape):
    z, y, x = (1, *shape)[-3:]
    return xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=x, y=y, z=z),
        fieldOfView_mm=xsd.fieldOfViewMm(x=x * PIXEL_MM, y=y * PIXEL_MM, z=z * PIXEL_MM),
    )


class RawScan:
    """`limits` maps a counter to its size, or to (minimum, maximum, centre)."""

    def __init__(self, shape, trajectory="cartesian", encoded=None, **limits):
        ranges = {name: (0, size - 1, size // 2) if np.isscalar(size) else size for name, size in limits.items()}
        encoding = xsd.encodingType(
            encodedSpace=space(encoded or shape),
            reconSpace=space(shape),
            trajectory=xsd.trajectoryType(trajectory),
            encodingLimits=xsd.encodingLimitsType(
                **{
                    name.replace("step", "kspace_encoding_step"): xsd.limitType(
                        minimum=low, maximum=high, center=centre
                    )
                    for name, (low, high, centre) in ranges.items()
                }
            ),
        )
        conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=127_730_000)
        self.header = xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])
        self.items = []

    def made_by(self, vendor):
        self.header.acquisitionSystemInformation = xsd.acquisitionSystemInformationType(systemVendor=vendor)
        return self

    def accelerated(self, along_y, along_z=1, mode="separate"):
        factor = xsd.accelerationFactorType(kspace_encoding_step_1=along_y, kspace_encoding_step_2=along_z)
        self.header.encoding[0].parallelImaging = xsd.parallelImagingType(
            accelerationFactor=factor, calibrationMode=xsd.calibrationModeType(mode)
        )
        return self

    def add(self, data, trajectory=None, flags=(), **fields):
        """`fields` are those of the acquisition header or its counters; `step_1` and `step_2` are short names."""
        trajectory = None if trajectory is None else np.ascontiguousarray(trajectory, np.float32)
        readout = ismrmrd.Acquisition.from_array(np.ascontiguousarray(data, np.complex64), trajectory)
        for name, value in {"center_sample": data.shape[1] // 2, **fields}.items():
            name = name.replace("step", "kspace_encode_step")
            owner = readout.idx if hasattr(readout.idx, name) else readout
            if np.ndim(value):
                getattr(owner, name)[: len(value)] = value
            else:
                setattr(owner, name, value)
        for flag in flags:
            readout.set_flag(flag)
        self.items.append(readout)
        return readout

    def add_waveform(self, data, waveform_id, time_stamp, sample_time_us):
        waveform = ismrmrd.Waveform.from_array(np.ascontiguousarray(data, np.uint32))
        waveform.waveform_id, waveform.time_stamp, waveform.sample_time_us = waveform_id, time_stamp, sample_time_us
        self.items.append(waveform)

    def add_image(self, data, **fields):
        self.items.append(ismrmrd.Image.from_array(data, **fields))

    def add_noise(self, rng, deviation, coils, readouts=8, **fields):
        for _ in range(readouts):
            self.add(deviation * phantoms.complex_noise(rng, coils, 256), flags=[19], **fields)

    @property
    def xml(self):
        return xsd.ToXML(self.header).encode()

    def stream(self):
        out = io.BytesIO()
        out.write(struct.pack("<HI", 3, len(self.xml)) + self.xml)
        for item in self.items:
            out.write(struct.pack("<H", _MESSAGE_IDS[type(item)]))
            item.serialize_into(out.write)
        return out.getvalue() + struct.pack("<H", 4)

    def save(self, path):
        if path.suffix != ".h5":
            path.write_bytes(self.stream())
            return path
        with ismrmrd.Dataset(str(path)) as file:
            file.write_xml_header(self.xml)
            for item in self.items:
                (file.append_acquisition if isinstance(item, ismrmrd.Acquisition) else file.append_waveform)(item)
        return path

    def reconstruct(self, chain="auto", **settings):
        """`step__key=value` stands for `--set step.key=value`."""
        settings = {key.replace("__", "."): value for key, value in settings.items()}
        return reconstruct(io.BytesIO(self.stream()), chain, settings=settings)


def cartesian_lines(shape, coils=1, oversampling=1, parts=phantoms.ASYMMETRIC):
    """`[[z,] y, coil, sample]`"""
    k = phantoms.cartesian_k((*shape[:-1], shape[-1] * oversampling))
    return phantoms.coil_kspace(k, shape, coils, parts) / np.sqrt(oversampling)


def cartesian_scan(shape=(24, 32), coils=2):
    scan = RawScan(shape, step_1=shape[0])
    for line, data in enumerate(cartesian_lines(shape, coils)):
        scan.add(data, step_1=line)
    return scan


def trajectory_scan(trajectory, shape, coils=1, kind="radial", unit=1):
    scan = RawScan(shape, kind)
    for line, k in enumerate(trajectory):
        scan.add(phantoms.coil_kspace(k, shape, coils), k * unit, step_1=line)
    return scan


@cache
def full_header():
    """The XML of every element that the schema has. Its texts and dates look personal."""
    values = {"str": "ZZ Jane", "bytes": "WlogSmFuZQ==", "XmlDate": "1970-12-31", "XmlTime": "19:12:31"}

    def filled(name, kind):
        element = ET.Element(name)
        if is_dataclass(kind):
            element.extend(filled(child, item) for child, (_, item, _) in members_of(kind).items())
        else:
            element.text = next(iter(kind)).value if issubclass(kind, Enum) else values.get(kind.__name__, "47")
        return element

    return ET.tostring(filled("ismrmrdHeader", xsd.ismrmrdHeader))


def pixels(result, series=None):
    """`[image, ...]` of a series, without the axes of length one."""
    return np.stack([np.squeeze(image.data) for image in result.series(series)])


def read_images(path, series="image_0", group="dataset"):
    with ismrmrd.Dataset(str(path), group, mode="r") as file:
        return [file.read_image(series, index) for index in range(file.number_of_images(series))]
