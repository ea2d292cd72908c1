"""A field map from a file, on the grid of a frame."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from mrdnode.core import DataError, Frame, Scan
from mrdnode.core.standard import Array
from mrdnode.formats.field_maps import FieldMap
from mrdnode.gadgets.corrections.frames import affine_of, indices_in, interpolated, space_of
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.corrections.field_map import extended, tissue_of
from mrdnode.toolbox.corrections.samples import Samples

_LEAST_COVERED, _WELL_COVERED = 0.5, 0.9  # of the tissue. The fault itself displaces some of it.
_REACH_VOXELS = 0.75  # beyond the centre of a map's last voxel, which spans small gaps between slices


class Placed(NamedTuple):
    field_hz: Array
    tissue: Array  # where the frame has signal
    anatomy: Array | None
    labelled: bool


def placed(maps: list[FieldMap], path: Path, frame: Frame, samples: Samples, scan: Scan) -> Placed:
    """Each pixel takes its field from the file's slice or volume that it lies deepest in."""
    maps = [each if each.affine is not None else _on_recon_space(each, path, frame, scan) for each in maps]
    grid = affine_of(frame, space_of(samples))
    field_hz, anatomy, nearest = np.full(samples.shape, np.nan), np.zeros(samples.shape), np.full(samples.shape, np.inf)
    known = np.zeros(samples.shape, bool)
    for each in maps:
        indices = indices_in(np.asarray(each.affine), grid, samples.shape)
        last = np.reshape(each.field_hz.shape, (3, 1, 1, 1)) - 1
        beyond = np.maximum(-indices, indices - last).clip(0).max(axis=0)
        if not (taken := beyond < np.minimum(nearest, _REACH_VOXELS)).any() or not (valid := _valid(each)).any():
            continue
        nearest[taken] = beyond[taken]
        field_hz[taken] = interpolated(extended(each.field_hz, valid), indices[:, taken])
        known[taken] = interpolated(valid.astype(np.float32), indices[:, taken]) > 0
        if each.anatomy is not None:
            anatomy[taken] = interpolated(each.anatomy, indices[:, taken])
    tissue = tissue_of(root_sum_of_squares(samples.nufft.adjoint(samples.data, samples.weights)))
    share = known[tissue].mean() if tissue.any() else 1
    problem = f"the field map in {path} covers {share:.0%} of the tissue in slice {frame.idx['slice'][0]}"
    if share < _LEAST_COVERED:
        raise DataError(f"{problem}; is it of this scan's position and orientation?")
    if share < _WELL_COVERED:
        scan.warn(f"{problem}; the rest gets the field of the nearest place", "field map's extent")
    field_hz = extended(field_hz, np.isfinite(field_hz))
    return Placed(field_hz, tissue, anatomy if anatomy.any() else None, maps[0].labelled)


def _valid(given: FieldMap) -> Array:
    """Programs mask their maps with NaN, or with zeros. A true field is not exactly zero over a whole patch."""
    zero = given.field_hz == 0
    masked = scipy.ndimage.binary_opening(zero, np.ones((1, 2, 2), bool)) & (not zero.all())
    return np.asarray(np.isfinite(given.field_hz) & ~masked)


def _on_recon_space(given: FieldMap, path: Path, frame: Frame, scan: Scan) -> FieldMap:
    encoding, field_hz = scan.encoding(frame.encoding_number), given.field_hz
    recon, slices, number = encoding.recon, encoding.limits["slice"], int(frame.idx["slice"][0])
    wanted = (max(slices.size, number - slices.minimum + 1), *recon.shape[1:]) if recon.shape[0] == 1 else recon.shape
    if field_hz.shape != wanted or (recon.shape[0] > 1 and slices.size > 1):
        raise DataError(
            f"{path} holds a field map of {field_hz.shape}, but the scan needs {wanted} as [z or slice, y, x], for one "
            "slab; a map of another geometry must be NIfTI or ISMRMRD, which give its place"
        )
    field_hz = field_hz[number - slices.minimum][None] if recon.shape[0] == 1 else field_hz
    return given._replace(field_hz=field_hz, affine=affine_of(frame, recon))
