"""Maps of the field in Hz, from a NumPy array, NIfTI or ISMRMRD images."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrdnode.core.errors import DataError, describe
from mrdnode.core.messages import Image
from mrdnode.core.standard import Array
from mrdnode.formats.images.series import patient_affine
from mrdnode.formats.images.stated import rescaled
from mrdnode.formats.images.volumes import read_pixels, read_volume
from mrdnode.formats.sources import open_source

_ROLE = "field map"


class FieldMap(NamedTuple):
    field_hz: Array  # [z, y, x], NaN where it is unknown
    affine: Array | None  # from voxel (x, y, z, 1) to the patient's mm; a bare array has none
    anatomy: Array | None = None  # the magnitudes of the scan that measured it
    labelled: bool = False  # whether the file says that it is a field map, and so in Hz


def read_field_maps(path: Path) -> list[FieldMap]:
    """One for each slice or volume that the file places."""
    name = path.name.lower()
    try:
        if name.endswith(".npy"):
            found = [FieldMap(read_pixels(path), None)]
        elif name.endswith((".nii", ".nii.gz")):
            volume = read_volume(path)
            found = [FieldMap(volume.data[0], patient_affine(volume))]
        else:
            found = _of_images(path)
    except OSError as error:
        raise DataError(f"cannot read a field map from {path}: {describe(error)}") from error
    for each in found:
        if each.field_hz.dtype.kind not in "iuf":
            raise DataError(f"{path} holds {each.field_hz.dtype}, but a field map is real numbers in Hz")
        if each.affine is not None and not abs(np.linalg.det(each.affine)) > 0:
            raise DataError(f"{path} has no usable direction vectors, so its place in the patient is unknown")
    if not any(np.isfinite(each.field_hz).any() for each in found):
        raise DataError(f"the field map in {path} holds no finite number")
    return found


def _of_images(path: Path) -> list[FieldMap]:
    with open_source(path) as source:
        images = [message for message in source.messages if isinstance(message, Image)]
    labelled = [image for image in images if image.meta.get("Role") == _ROLE]
    if not labelled and len({image.series for image in images}) != 1:
        raise DataError(
            f"{path} holds no field map: no images, or several series of which none has the Role '{_ROLE}'; "
            "make one from a multi-echo scan with -c off-resonance"
        )
    if not labelled and images[0].meta.get("Role") == "main":
        raise DataError(f"{path} holds a chain's main images, and no series with the Role '{_ROLE}'")
    main = [image for image in images if labelled and image.meta.get("Role") == "main"]
    found = []
    for image in labelled or images:
        if len(image.data) > 1:
            raise DataError(f"{path} holds images of {len(image.data)} channels, but a field map has one")
        affine = patient_affine(image)
        alike = (
            each for each in main if each.data.shape == image.data.shape and np.allclose(patient_affine(each), affine)
        )
        anatomy = next((np.abs(each.data[0]) for each in alike), None)
        found.append(FieldMap(rescaled(image).data[0], affine, anatomy, bool(labelled)))
    return found
