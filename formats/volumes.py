"""Pixels from the files that people draw masks in."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Picture

from mrdnode.core.errors import DataError, describe
from mrdnode.core.messages import Image
from mrdnode.core.standard import Array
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
                return message.data
    raise DataError(f"{path} holds no image")
