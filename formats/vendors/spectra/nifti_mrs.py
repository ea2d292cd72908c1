"""NIfTI-MRS: FIDs `[x, y, z, time]`, with up to three more axes that a JSON extension names.

Clarke et al., MRM 88:2358 (2022).
"""

import gzip
import json
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from mrdnode.core.errors import CutShort, DataError, describe
from mrdnode.core.messages import Text
from mrdnode.core.standard import Array
from mrdnode.formats.source import Request, Source
from mrdnode.formats.vendors.facts import Facts, in_blocks
from mrdnode.formats.vendors.spectra.fids import Fids, Part, Place, fids_source, patient_position, subject
from mrdnode.formats.vendors.spectra.recognition import GZIP, nifti_mrs_header

_EXTENSION = 44
_DEFAULT_TAGS = ("DIM_COIL", "DIM_DYN", "DIM_INDIRECT_0")
_UNCOVERED = {"DIM_ISIS": "ISIS", "DIM_METCYCLE": "metabolite cycling"}  # Their FIDs are to be added and subtracted.
_AVERAGED = ("DIM_DYN", "DIM_PHASE_CYCLE")
_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_MM = {"meter": 1e3, "micron": 1e-3}
_UNLOCALISED_MM = 10_000
_RAS_TO_LPS = np.array([[-1], [-1], [1]])
_PIECE_BYTES = 2**24


@contextmanager
def _opened(path: Path) -> Iterator[BufferedIOBase]:
    with path.open("rb") as file:
        try:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP) else file
        except EOFError as error:
            raise CutShort(f"{path} is cut short") from error
        except (gzip.BadGzipFile, zlib.error) as error:
            raise DataError(f"{path} is a damaged gzip file: {error}") from error


def _read(path: Path) -> Fids:
    try:
        with _opened(path) as file:
            header = getattr(nibabel, nifti_mrs_header(path) or "Nifti2Header").from_fileobj(file)
        stated = next((each.content for each in header.extensions if each.get_code() == _EXTENSION), None)
        if stated is None:
            raise DataError(f"{path} lacks the JSON extension of NIfTI-MRS, which holds its frequency and nucleus")
        return _fids(path, header, json.loads(stated.rstrip(b"\0")))
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"{path} is a damaged or truncated NIfTI-MRS file: {describe(error)}") from error


def _fids(path: Path, header: Any, fields: Mapping[str, Any]) -> Fids:
    shape = [int(size) for size in header.get_data_shape()]
    matrix, samples, further = shape[:3], shape[3], shape[4:]
    tags = [fields.get(f"dim_{axis}", tag) for axis, tag in enumerate(_DEFAULT_TAGS[: len(further)], 5)]
    frequencies_mhz, nuclei = np.ravel(fields["SpectrometerFrequency"]), np.ravel(fields["ResonantNucleus"])
    kinds = {
        **{_UNCOVERED[tag]: size > 1 for tag, size in zip(tags, further, strict=True) if tag in _UNCOVERED},
        "samples of k-space": np.any(fields.get("kSpace")),
        "a scan of several nuclei": len(set(nuclei)) > 1,
        "real numbers": header.get_data_dtype().kind != "c",
    }
    if uncovered := next((name for name, found in kinds.items() if found), None):
        raise DataError(f"{path} holds {uncovered}, which this reader does not cover")
    # FIDs that differ in a parameter are no averages, whatever their axis is called.
    roles = [
        "coil"
        if tag == "DIM_COIL"
        else "average"
        if tag in _AVERAGED and not fields.get(f"dim_{axis}_header")
        else "set"
        for axis, tag in enumerate(tags, 5)
    ]
    counts = {role: math.prod(_sizes_of(role, roles, further)) for role in ("coil", "average", "set")}
    space_unit, time_unit = header.get_xyzt_units()
    return Fids(
        path=path,
        facts=Facts(
            vendor=fields.get("Manufacturer"),
            matrix=matrix,
            channels=counts.pop("coil"),
            counts=counts,
            frequency_hz=float(frequencies_mhz[0]) * 1e6,
            model=fields.get("ManufacturersModelName"),
            protocol=fields.get("ProtocolName"),
            patient_position=patient_position(str(fields.get("PatientPosition"))),
            subject=subject(*map(fields.get, ("PatientName", "PatientID", "PatientDoB"))),
            tr_ms=_milliseconds(fields.get("RepetitionTime")),
            te_ms=_milliseconds(fields.get("EchoTime")),
            ti_ms=_milliseconds(fields.get("InversionTime")),
            user=_axis_facts(fields),
        ),
        nucleus=str(nuclei[0]),
        samples=samples,
        dwell_s=float(header["pixdim"][4]) * _SECONDS.get(time_unit, 1),
        place=_place(header, matrix, _MM.get(space_unit, 1)),
        parts=lambda: _parts(path, header, roles),
        remarks=[
            _remark(*axis) for axis in zip(tags, roles, further, strict=True) if axis[1] != "coil" and axis[2] > 1
        ],
    )


def _sizes_of(role: str, roles: Sequence[str], sizes: Sequence[int]) -> list[int]:
    return [size for each, size in zip(roles, sizes, strict=True) if each == role]


def _remark(tag: str, role: str, size: int) -> Text:
    if role == "average":
        return Text(f"the {size} FIDs along {tag} are taken for averages; --only average=… picks some")
    if tag == "DIM_EDIT":
        return Text(f"each of the {size} editing conditions is a set; no stock chain subtracts them", "warning")
    return Text(f"each of the {size} steps along {tag} is a set, with a spectrum of its own")


def _milliseconds(seconds: Any) -> list[float]:
    return [1e3 * seconds] if isinstance(seconds, int | float) and seconds > 0 else []


def _axis_facts(fields: Mapping[str, Any]) -> dict[str, float]:
    """Converters write a chemical shift of 0 where they know none."""
    carrier_ppm = fields.get("SpecFreqChemShift") and fields["SpecFreqChemShift"] + (fields.get("RxOffset") or 0)
    stated = {"CarrierPpm": carrier_ppm, "FirstTime_s": fields.get("AcquisitionStartTime")}
    return {name: float(value) for name, value in stated.items() if value}


def _place(header: Any, matrix: Sequence[int], mm_per_unit: float) -> Place | None:
    """The qform is the scanner's. Many files have the sform alone."""
    if not (header["qform_code"] or header["sform_code"]):
        return None
    affine = (header.get_qform() if header["qform_code"] else header.get_sform())[:3] * _RAS_TO_LPS * mm_per_unit
    voxel_mm = np.linalg.norm(affine[:, :3], axis=0)
    if not 0 < voxel_mm.min() < _UNLOCALISED_MM:
        return None
    return Place(affine @ [*np.array(matrix) // 2, 1], (affine[:, :3] / voxel_mm).T, voxel_mm)


def _parts(path: Path, header: Any, roles: Sequence[str]) -> Iterator[Part]:
    """The first axis runs fastest in the file. So all that lies before the coils' axis must be read at once."""
    shape, dtype = [int(size) for size in header.get_data_shape()], header.get_data_dtype()
    further, voxels = shape[4:], shape[2::-1] if max(shape[:3]) > 1 else []
    coil_axis = roles.index("coil") if "coil" in roles else 0
    coils = further[coil_axis] if "coil" in roles else 1
    inner = math.prod(further[:coil_axis])
    group_bytes = math.prod(shape[:4]) * inner * coils * dtype.itemsize
    slope = header.get_slope_inter()[0] or 1
    with _opened(path) as file:
        file.seek(header.get_data_offset())
        for groups in in_blocks(math.prod(further) // (inner * coils), group_bytes):
            stored = np.frombuffer(_exactly(file, len(groups) * group_bytes, path), dtype)
            data = stored.reshape(len(groups), coils, inner, -1).swapaxes(1, 2).reshape(-1, coils, shape[3], *voxels)
            numbers = np.arange(groups.start * inner, groups.stop * inner)
            yield Part(data.conj() * slope, _counters(numbers, roles, further))  # There a higher ppm turns backwards.
        file.read(1)  # A gzip file's checksum is tested at its end.


def _exactly(file: BufferedIOBase, size: int, path: Path) -> bytes:
    """In pieces, so that memory follows what is there and not what the header claims."""
    pieces = []
    while size:
        if not (piece := file.read(min(size, _PIECE_BYTES))):
            raise CutShort(f"{path} is cut short: it has fewer samples than its header says")
        pieces.append(piece)
        size -= len(piece)
    return b"".join(pieces)


def _counters(numbers: Array, roles: Sequence[str], sizes: Sequence[int]) -> dict[str, Array]:
    """Of the FIDs with these numbers in the file. Axes of one role share its counter."""
    counters = {"average": np.zeros_like(numbers), "set": np.zeros_like(numbers)}
    strides = dict.fromkeys(counters, 1)
    for role, size in zip(roles, sizes, strict=True):
        if role != "coil":
            numbers, index = np.divmod(numbers, size)
            counters[role] += strides[role] * index
            strides[role] *= size
    return counters


def open_scan(request: Request) -> Source:
    return fids_source(_read(request.path), _read)
