"""An ISMRMRD header and blocks of readouts, from the plain facts that a vendor's file states."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mrdnode.core.messages import Acquisitions, Message, Text
from mrdnode.core.standard import ACQUISITION_HEADER, Array, Flag, bits, ismrmrd
from mrdnode.formats.mrd.header import write_header
from mrdnode.formats.source import Source

BLOCK_BYTES = 2**21  # Large enough that Python's share of the time is small, and small enough for the cache.


@dataclass(frozen=True, kw_only=True)
class Facts:
    """Sizes are (x, y, z). What a file does not state stays zero or empty, and is never guessed."""

    vendor: str | None
    matrix: Sequence[int]  # of the image
    fov_mm: Sequence[float] = (0, 0, 0)
    encoded_matrix: Sequence[int] | None = None  # with oversampling; by default as the image
    encoded_fov_mm: Sequence[float] | None = None  # by default of the image's pixel size
    counts: Mapping[str, int] = field(default_factory=dict)  # how many values each counter of `idx` takes
    centres: Mapping[str, int] = field(default_factory=dict)  # the encoding steps at k = 0
    trajectory: str = "cartesian"
    acceleration: tuple[int, int] = (1, 1)  # along y and z
    calibration: str = "embedded"  # where the reference lines of an accelerated scan are
    channels: int = 1
    frequency_hz: float = 0
    field_t: float | None = None
    model: str | None = None
    protocol: str | None = None
    patient_position: str | None = None  # such as HFS
    subject: Mapping[str, Any] = field(default_factory=dict)  # by the names of subjectInformation
    sequence_type: str | None = None
    tr_ms: Sequence[float] = ()
    te_ms: Sequence[float] = ()
    ti_ms: Sequence[float] = ()
    flip_deg: Sequence[float] = ()
    user: Mapping[str, str | int | float] = field(default_factory=dict)  # userParameters

    def header(self) -> Any:
        xsd = ismrmrd.xsd
        measurement = self.patient_position and xsd.measurementInformationType(
            patientPosition=xsd.patientPositionType(self.patient_position), protocolName=self.protocol
        )
        return xsd.ismrmrdHeader(
            subjectInformation=xsd.subjectInformationType(**self.subject) if self.subject else None,
            measurementInformation=measurement or None,  # The schema has none without the patient's position.
            acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
                systemVendor=self.vendor,
                systemModel=self.model,
                systemFieldStrength_T=self.field_t,
                receiverChannels=int(self.channels),
            ),
            experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=round(self.frequency_hz)),
            encoding=[self._encoding()],
            sequenceParameters=xsd.sequenceParametersType(
                TR=[float(ms) for ms in self.tr_ms],
                TE=[float(ms) for ms in self.te_ms],
                TI=[float(ms) for ms in self.ti_ms],
                flipAngle_deg=[float(degrees) for degrees in self.flip_deg],
                sequence_type=self.sequence_type,
            ),
            userParameters=_user_parameters(self.user) if self.user else None,
        )

    def xml(self) -> bytes:
        return write_header(self.header())

    def _encoding(self) -> Any:
        xsd, encoded = ismrmrd.xsd, self.encoded_matrix or self.matrix
        same_pixels_mm = [mm * wide / size for mm, wide, size in zip(self.fov_mm, encoded, self.matrix, strict=True)]
        limits = {
            name.replace("encode", "encoding"): xsd.limitType(
                minimum=0, maximum=int(count) - 1, center=int(self.centres.get(name, 0))
            )
            for name, count in self.counts.items()
        }
        along_y, along_z = map(int, self.acceleration)
        parallel = xsd.parallelImagingType(
            accelerationFactor=xsd.accelerationFactorType(
                kspace_encoding_step_1=along_y, kspace_encoding_step_2=along_z
            ),
            calibrationMode=xsd.calibrationModeType(self.calibration),
        )
        return xsd.encodingType(
            encodedSpace=_space(encoded, self.encoded_fov_mm or same_pixels_mm),
            reconSpace=_space(self.matrix, self.fov_mm),
            encodingLimits=xsd.encodingLimitsType(**limits),
            trajectory=xsd.trajectoryType(self.trajectory),
            parallelImaging=parallel if along_y * along_z > 1 else None,
        )


def _space(matrix: Sequence[int], fov_mm: Sequence[float]) -> Any:
    return ismrmrd.xsd.encodingSpaceType(
        matrixSize=ismrmrd.xsd.matrixSizeType(**dict(zip("xyz", map(int, matrix), strict=True))),
        fieldOfView_mm=ismrmrd.xsd.fieldOfViewMm(**dict(zip("xyz", map(float, fov_mm), strict=True))),
    )


def _user_parameters(values: Mapping[str, str | int | float]) -> Any:
    xsd = ismrmrd.xsd

    def entries(kind: type, entry: Any) -> list[Any]:
        return [entry(name=name, value=kind(value)) for name, value in values.items() if isinstance(value, kind)]

    return xsd.userParametersType(
        userParameterLong=entries(int, xsd.userParameterLongType),
        userParameterDouble=entries(float, xsd.userParameterDoubleType),
        userParameterString=entries(str, xsd.userParameterStringType),
    )


def readouts(data: Array, first: int = 0, **fields: Any) -> Acquisitions:
    """A block of `data[readout, coil, sample]`, whose first readout is number `first` of the scan.

    `fields` are those of a readout's header or of its `idx`, each with one value or one for each readout.
    """
    headers, numbers = np.zeros(len(data), ACQUISITION_HEADER), first + np.arange(len(data))
    headers["version"], headers["scan_counter"], headers["number_of_samples"] = 1, numbers, data.shape[2]
    headers["active_channels"] = headers["available_channels"] = data.shape[1]
    for name, value in fields.items():
        (headers if name in (ACQUISITION_HEADER.names or ()) else headers["idx"])[name] = value
    return Acquisitions(headers, np.ascontiguousarray(data, np.complex64), None, numbers)


def in_blocks(count: int, bytes_each: int) -> Iterator[range]:
    """The numbers up to `count`, in runs that fill a block."""
    step = max(BLOCK_BYTES // max(bytes_each, 1), 1)
    return (range(start, min(start + step, count)) for start in range(0, count, step))


def with_last_flags(blocks: Iterable[Acquisitions], per_image: int) -> Iterator[Acquisitions]:
    """Flag the readout that makes each image whole, with its averages. FIRE's servers wait for it."""
    seen: Counter[tuple[int, ...]] = Counter()
    for block in blocks:
        images = block.idx[["slice", "contrast", "phase", "repetition", "set"]].tolist()
        for row in np.flatnonzero(~block.flagged(Flag.NOISE)).tolist():
            seen[images[row]] += 1
            if seen[images[row]] == per_image:
                block.headers["flags"][row] |= bits(Flag.LAST_IN_SLICE)
        yield block


def source_of(
    path: Path, facts: Facts, messages: Iterable[Message], count: int, remarks: Iterable[Text] = ()
) -> Source:
    """A file of `count` readouts, for the progress bar."""
    done = 0

    def counted() -> Iterator[Message]:
        nonlocal done
        for message in messages:
            done += len(message) if isinstance(message, Acquisitions) else 0
            yield message

    def fraction_read() -> float:
        return min(done / max(count, 1), 1)

    return Source(str(path), facts.xml(), counted(), fraction_read=fraction_read, live=False, remarks=list(remarks))
