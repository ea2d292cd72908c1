"""The small scan that a server is tried with: an F, oblique and off centre."""

import numpy as np

from mrdnode.core.messages import Acquisitions, Waveform
from mrdnode.core.standard import ACQUISITION_HEADER, WAVEFORM_HEADER, Array, Flag, bits, ismrmrd
from mrdnode.formats.mrd.header import write_header

SHAPE, PIXEL_MM, THICKNESS_MM = (48, 64), 4.0, 5.0
AXES = np.array([[0.8, 0.6, 0], [-0.48, 0.64, 0.6], [0.36, -0.48, 0.8]])

_BARS_MM = ((-60, -65, -30, 65, 1.0), (-30, -65, 80, -38, 0.8), (-30, -12, 35, 12, 0.6))  # left, top, right, bottom
_COILS = np.array([1, 0.6j])


def centre_mm(slice_number: int) -> Array:
    return np.asarray([12.0, -20, 8] + 10 * slice_number * AXES[2])


def brightness(x_mm: Array, y_mm: Array) -> Array:
    bars = (
        level * (left <= x_mm) * (x_mm < right) * (top <= y_mm) * (y_mm < bottom)
        for left, top, right, bottom, level in _BARS_MM
    )
    return np.asarray(sum(bars))


def header_xml(slices: int = 1, repetitions: int = 1) -> bytes:
    xsd, (height, width) = ismrmrd.xsd, SHAPE

    def space(columns: int) -> object:
        fov = xsd.fieldOfViewMm(x=columns * PIXEL_MM, y=height * PIXEL_MM, z=THICKNESS_MM)
        return xsd.encodingSpaceType(matrixSize=xsd.matrixSizeType(x=columns, y=height, z=1), fieldOfView_mm=fov)

    sizes = {"kspace_encoding_step_1": height, "kspace_encoding_step_2": 1, "slice": slices, "repetition": repetitions}
    sizes |= dict.fromkeys(("average", "contrast", "phase", "set", "segment"), 1)
    limits = {
        name: xsd.limitType(minimum=0, maximum=size - 1, center=size // 2 * ("step" in name))
        for name, size in sizes.items()
    }
    encoding = xsd.encodingType(
        encodedSpace=space(2 * width),
        reconSpace=space(width),
        encodingLimits=xsd.encodingLimitsType(**limits),
        trajectory=xsd.trajectoryType.CARTESIAN,
    )
    return write_header(
        xsd.ismrmrdHeader(
            acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
                systemFieldStrength_T=1.5, receiverChannels=len(_COILS)
            ),
            experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_866_000),
            encoding=[encoding],
        )
    )


def readouts(slices: int = 1, repetitions: int = 1) -> Acquisitions:
    (height, width), count = SHAPE, SHAPE[0] * slices * repetitions
    y_mm, x_mm = np.ogrid[-height // 2 : height // 2, -width:width]
    kspace = np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(100 * brightness(x_mm * PIXEL_MM, y_mm * PIXEL_MM)), norm="ortho")
    )
    repetition, number, line = np.unravel_index(np.arange(count), (repetitions, slices, height))
    headers, ends = np.zeros(count, ACQUISITION_HEADER), line == height - 1
    headers["flags"] = (line == 0) * bits(Flag.FIRST_IN_SLICE) | ends * bits(Flag.LAST_IN_SLICE)
    headers["flags"] |= (ends & (number == slices - 1)) * bits(Flag.LAST_IN_REPETITION)
    headers["flags"][-1] |= bits(Flag.LAST_IN_MEASUREMENT)
    block = Acquisitions(headers, (kspace[line, None] * _COILS[:, None]).astype(np.complex64), None, np.arange(count))
    return block.relabelled(kspace_encode_step_1=line, slice=number, repetition=repetition).edited(
        version=1,
        scan_counter=block.numbers,
        acquisition_time_stamp=1000 + 4 * block.numbers,
        available_channels=len(_COILS),
        center_sample=width,
        sample_time_us=5,
        position=list(map(centre_mm, number)),
        read_dir=AXES[0],
        phase_dir=AXES[1],
        slice_dir=AXES[2],
    )


def ecg(stamp: int) -> Waveform:
    header = np.zeros((), WAVEFORM_HEADER)
    header["version"], header["time_stamp"], header["sample_time_us"] = 1, stamp, 2500
    header["channels"], header["number_of_samples"] = 5, 16
    return Waveform(np.outer([1, 1, 1, 1, 0], 2048 + np.arange(16)).astype(np.uint32), header)
