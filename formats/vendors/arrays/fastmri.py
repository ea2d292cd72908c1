"""fastMRI's HDF5: `kspace[slice, coil, x, y]`, or without coils, beside the header of the ISMRMRD file it came from."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Acquisitions
from mrdnode.core.standard import Array
from mrdnode.formats.mrd.hdf5_reader import DAMAGE, text_of
from mrdnode.formats.mrd.header import read_header, write_header
from mrdnode.formats.source import Request, Source
from mrdnode.formats.unstated import PLACE_UNKNOWN, no_directions
from mrdnode.formats.vendors.arrays.lines import acceleration_of, acquired, lines_of
from mrdnode.formats.vendors.facts import Facts, source_of, with_last_flags
from mrdnode.formats.vendors.raw_file import not_covered
from mrdnode.formats.vendors.reference_lines import reference_flags

_ROUNDING = 0.02  # by which the header's two spaces differ in pixel size, where the set's own images are plain crops


def _slice(kspace: h5py.Dataset, number: int) -> Array:
    """`[y, coil, x]`."""
    try:
        stored = kspace[number].astype(np.complex64, copy=False)
    except DAMAGE as error:
        raise DataError(f"{kspace.file.filename} is damaged in slice {number}: {error}") from error
    return np.ascontiguousarray(stored.reshape(-1, stored.shape[-1]).T).reshape(stored.shape[-1], -1, stored.shape[-2])


def _facts(header: Any, kspace: h5py.Dataset, sampled: Array) -> Facts:
    """The header's limits are from before the lines were padded and centred."""
    encoding, array = header.encoding[0], np.array([*kspace.shape[-2:], 1])
    matrix, fov_mm, encoded_fov_mm = (
        np.array([getattr(each, axis) for axis in "xyz"])
        for each in (
            encoding.reconSpace.matrixSize,
            encoding.reconSpace.fieldOfView_mm,
            encoding.encodedSpace.fieldOfView_mm,
        )
    )
    if matrix.min() < 1:
        raise DataError(f"{kspace.file.filename} has a header without a matrix size")
    matrix[2] = 1
    cropped_mm = array * fov_mm / matrix
    return Facts(
        vendor=None,
        matrix=matrix.tolist(),
        fov_mm=fov_mm.tolist(),
        encoded_matrix=array.tolist(),
        encoded_fov_mm=np.where(np.isclose(cropped_mm, encoded_fov_mm, _ROUNDING), cropped_mm, encoded_fov_mm).tolist(),
        counts={"kspace_encode_step_1": array[1], "slice": len(kspace)},
        centres={"kspace_encode_step_1": array[1] // 2},
        acceleration=acceleration_of(sampled),
        user={PLACE_UNKNOWN: 1},
    )


def open_scan(request: Request) -> Source:
    file = request.stack.enter_context(h5py.File(request.path, "r", locking="best-effort"))
    kspace, xml = file["kspace"], file["ismrmrd_header"]
    if not (isinstance(kspace, h5py.Dataset) and kspace.ndim in (3, 4) and kspace.dtype.kind == "c" and kspace.size):
        found = f"{kspace.dtype} of shape {kspace.shape}" if isinstance(kspace, h5py.Dataset) else "no array"
        raise not_covered(request.path, f"a fastMRI file whose kspace is not complex slices but {found}")
    if not (isinstance(xml, h5py.Dataset) and xml.size == 1 and xml.dtype.kind in "OS"):
        raise DataError(f"{request.path} is a fastMRI file whose ismrmrd_header is no text")
    header = read_header(text_of(np.ravel(xml[()])[0]))[0]
    if (trajectory := header.encoding[0].trajectory.value) != "cartesian":
        raise not_covered(request.path, f"a fastMRI file whose trajectory is '{trajectory}'")
    middle = _slice(kspace, len(kspace) // 2)
    sampled = acquired(middle)[None]
    facts, flags = _facts(header, kspace, sampled), reference_flags(sampled, (0, len(middle) // 2))[0]

    def blocks(number: int = 0) -> Iterator[Acquisitions]:
        for index in range(len(kspace)):
            for block in lines_of(_slice(kspace, index), flags, number, slice=index):
                number += len(block)
                yield block

    lines = int(sampled.sum())
    source = source_of(request.path, facts, with_last_flags(blocks(), lines), len(kspace) * lines, [no_directions()])
    # Siemens' sign would turn the images against the set's own, and there are no directions for it to be true to.
    system = header.acquisitionSystemInformation
    system = system and replace(system, systemVendor=None, receiverChannels=middle.shape[1])
    ours = facts.header()
    header = replace(header, encoding=ours.encoding, userParameters=ours.userParameters)
    source.xml = write_header(replace(header, acquisitionSystemInformation=system))
    return source
