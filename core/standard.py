"""The ISMRMRD standard's records, flags and clock."""

import warnings
from enum import IntEnum
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

# Importing ismrmrd switches on every warning for the whole process.
with warnings.catch_warnings():
    import ismrmrd as ismrmrd

Array = NDArray[Any]

ACQUISITION_HEADER: np.dtype[np.void] = ismrmrd.hdf5.acquisition_header_dtype
IMAGE_HEADER: np.dtype[np.void] = ismrmrd.hdf5.image_header_dtype
WAVEFORM_HEADER: np.dtype[np.void] = ismrmrd.hdf5.waveform_header_dtype

PIXEL_TYPES: dict[int, np.dtype[Any]] = {
    code: np.dtype(name) for code, name in enumerate(["<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16"], 1)
}
CounterName = Literal["average", "slice", "contrast", "phase", "repetition", "set"]
IMAGE_COUNTERS: tuple[str, ...] = get_args(CounterName)
DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")

PROTON_HZ_PER_T = 42.577e6
TICK_MS = 2.5
_DAY_MS = 86_400_000


class Flag(IntEnum):
    """Acquisition flags by their number in the standard: flag n is bit n - 1."""

    FIRST_IN_SLICE = 7
    LAST_IN_SLICE = 8
    LAST_IN_CONTRAST = 10
    LAST_IN_PHASE = 12
    FIRST_IN_REPETITION = 13
    LAST_IN_REPETITION = 14
    LAST_IN_SET = 16
    NOISE = 19
    CALIBRATION = 20
    CALIBRATION_AND_IMAGING = 21
    REVERSE = 22
    NAVIGATOR = 23
    PHASE_CORRECTION = 24
    LAST_IN_MEASUREMENT = 25
    HP_FEEDBACK = 26
    DUMMY = 27
    RT_FEEDBACK = 28
    SURFACE_COIL_CORRECTION = 29
    PHASE_STABILIZATION_REFERENCE = 30
    PHASE_STABILIZATION = 31
    COMPRESSION_1 = 53
    COMPRESSION_2 = 54
    COMPRESSION_3 = 55
    COMPRESSION_4 = 56


COMPRESSED = (Flag.COMPRESSION_1, Flag.COMPRESSION_2, Flag.COMPRESSION_3, Flag.COMPRESSION_4)


class ImageType(IntEnum):
    MAGNITUDE = 1
    PHASE = 2
    REAL = 3
    IMAGINARY = 4
    COMPLEX = 5
    RGB = 6


class WaveformId(IntEnum):
    ECG = 0
    PULSE = 1
    RESPIRATION = 2


def bits(*flags: Flag) -> np.uint64:
    return np.uint64(sum(1 << (flag - 1) for flag in set(flags)))


def elapsed_ms(stamps: Array | int, origin: Array | int, tick_ms: float = TICK_MS) -> Array:
    """Time from `origin` to `stamps`, for a clock that may restart at midnight."""
    elapsed = (np.asarray(stamps, np.int64) - np.asarray(origin, np.int64)) * tick_ms
    return np.asarray((elapsed + _DAY_MS / 2) % _DAY_MS - _DAY_MS / 2)


def later_stamp(stamp: Array | int, ticks: int, tick_ms: float = TICK_MS) -> int:
    """A clock that has been seen past a day's length does not restart at midnight."""
    day = round(_DAY_MS / tick_ms)
    return (int(stamp) + ticks) % (day if stamp < day else 2**32)
