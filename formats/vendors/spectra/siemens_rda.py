"""Siemens' export of spectroscopy (.rda): a header in text, and then one combined FID for each voxel."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mrdnode.core.errors import CutShort, DataError
from mrdnode.core.standard import Array
from mrdnode.formats.source import Request, Source
from mrdnode.formats.vendors.facts import Facts
from mrdnode.formats.vendors.spectra.fids import (
    Entries,
    Fids,
    Part,
    Place,
    fids_source,
    patient_position,
    require_size,
    subject,
)

_END = re.compile(rb">>> End of header <<<\r?\n")
_MOST_HEADER_BYTES = 2**16
_SAMPLE = np.dtype("<c16")


def _read(path: Path) -> Fids:
    with path.open("rb") as file:
        start = file.read(_MOST_HEADER_BYTES)
    if not (end := _END.search(start)):
        raise CutShort(f"{path} is cut short: its header has no end")
    header = Entries(start[: end.start()], path)
    samples = int(header.number("VectorSize"))
    matrix = [int(header.number(f"CSIMatrixSize[{axis}]", 1)) or 1 for axis in range(3)]
    if matrix[2] > 1:
        raise DataError(f"{path} is spectroscopic imaging in 3D, which this reader does not cover")
    size = _SAMPLE.itemsize * samples * math.prod(matrix)
    require_size(path, path.stat().st_size - end.end(), size, "its header")

    def parts() -> Iterator[Part]:
        # The stored samples turn the other way.
        voxels = np.fromfile(path, _SAMPLE, offset=end.end()).astype(np.complex64).conj()
        volume = np.moveaxis(voxels.reshape(*matrix[::-1], samples), 3, 0)
        yield Part((volume if max(matrix) > 1 else voxels)[None, None], {})

    inversion_ms = header.number("TI", 0)
    return Fids(
        path=path,
        facts=Facts(
            vendor="SIEMENS",
            matrix=matrix,
            frequency_hz=header.number("MRFrequency") * 1e6,
            model=header.text("ModelName") or None,
            protocol=header.text("ProtocolName"),
            patient_position=patient_position(header.text("PatientPosition")),
            subject=subject(*map(header.text, ("PatientName", "PatientID", "PatientBirthDate"))),
            tr_ms=[header.number("TR", 0)],
            te_ms=[header.number("TE", 0)],
            ti_ms=[inversion_ms] if inversion_ms > 0 else [],
            flip_deg=[header.number("FlipAngle", 0)],
        ),
        nucleus=header.text("Nucleus"),
        samples=samples,
        dwell_s=header.number("DwellTime") / 1e6,
        place=_place(header, matrix),
        parts=parts,
    )


def _place(header: Entries, matrix: list[int]) -> Place | None:
    """`PositionVector` is the outer corner of the first voxel, in the middle of the slice."""

    def vector(name: str) -> Array:
        return np.array([header.number(f"{name}[{axis}]", 0) for axis in range(3)])

    along_row, along_column = vector("RowVector"), vector("ColumnVector")
    voxel_mm = np.array([header.number(key, 0) for key in ("PixelSpacingCol", "PixelSpacingRow", "SliceThickness")])
    axes = np.array([along_row, along_column, np.cross(along_row, along_column)])
    if not (axes[2].any() and voxel_mm.all()):
        return None
    to_middle_mm = (np.array(matrix[:2]) // 2 + 0.5) * voxel_mm[:2]
    return Place(vector("PositionVector") + to_middle_mm @ axes[:2], axes, voxel_mm)


def open_scan(request: Request) -> Source:
    return fids_source(_read(request.path), _read)
