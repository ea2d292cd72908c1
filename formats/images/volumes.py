"""Masks and volumes, from the files that people keep them in."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Picture

from mrdnode.core.errors import DataError, describe
from mrdnode.core.messages import Image
from mrdnode.core.standard import DIRECTIONS, IMAGE_HEADER, Array
from mrdnode.formats.images.stated import as_stated, rescaled
from mrdnode.formats.sources import open_source


def read_pixels(path: Path) -> Array:
    """`[z, y, x]` of a `.npy`, NIfTI or PNG file, or of the first image in an ISMRMRD one. Geometry is not used."""
    try:
        pixels = _read(path)
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"cannot read pixels from {path}: {describe(error)}") from error
    if pixels.ndim < 2 or pixels.size != np.prod(pixels.shape[-3:]):
        raise DataError(f"{path} holds an array of {pixels.shape}, not one image or volume")
    return pixels.reshape(-1, *pixels.shape[-2:])


def _read(path: Path) -> Array:
    name = path.name.lower()
    if name.endswith(".npy"):
        return np.asarray(np.load(path))
    if name.endswith((".nii", ".nii.gz")):
        import nibabel

        volume: Any = nibabel.load(path)
        return np.asarray(volume.dataobj).T
    if name.endswith(".png"):
        with Picture.open(path) as picture:
            return np.asarray(picture.convert("L"))
    with open_source(path) as source:
        for message in source.messages:
            if isinstance(message, Image):
                return rescaled(message).data
    raise DataError(f"{path} holds no image")


def read_volume(path: Path) -> Image:
    """A NIfTI volume, or the main series of an ISMRMRD file, with its place in the patient."""
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        with open_source(path) as source:
            images = [message for message in source.messages if isinstance(message, Image)]
        if not images:
            raise DataError(f"{path} holds no image; reconstruct it first")
        return as_volume(images, str(path))
    import nibabel

    pixels = read_pixels(path).astype(np.float32)
    file: Any = nibabel.load(path)
    if not (file.header["qform_code"] or file.header["sform_code"]):
        raise DataError(f"{path} has neither qform nor sform, so its place in the patient is unknown")
    affine, size = np.diag([-1, -1, 1, 1]) @ file.affine, np.array(pixels.shape[::-1])
    voxel_mm = np.linalg.norm(affine[:3, :3], axis=0)
    return Image(pixels[None], np.zeros((), IMAGE_HEADER)).edited(
        version=1,
        field_of_view=voxel_mm * size,
        position=affine[:3] @ [*size // 2, 1],
        **dict(zip(DIRECTIONS, (affine[:3, :3] / voxel_mm).T, strict=True)),
    )


def as_volume(images: Sequence[Image], name: str) -> Image:
    """The first 3D image of the lowest series; or else that series' parallel slices, stacked."""
    images = [as_stated(image) for image in images]
    first = min(images, key=lambda image: (image.data.shape[1] == 1, image.series))
    if first.data.shape[1] > 1:
        return first
    normal = first.header["slice_dir"]
    by_depth = {
        round(float(image.header["position"] @ normal), 2): image
        for image in images[::-1]
        if image.series == first.series
    }
    slices, steps_mm = [by_depth[depth] for depth in sorted(by_depth)], np.diff(sorted(by_depth))
    if (
        len(slices) < 2
        or np.ptp(steps_mm) > 0.1
        or np.ptp([each.header["slice_dir"] for each in slices], axis=0).max() > 1e-3
    ):
        raise DataError(f"{name} holds neither a 3D image nor parallel, evenly spaced slices")
    fov_mm = (*first.header["field_of_view"][:2], steps_mm.mean() * len(slices))
    return slices[len(slices) // 2].edited(np.concatenate([each.data for each in slices], axis=1), field_of_view=fov_mm)
