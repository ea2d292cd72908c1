"""Coil sensitivity maps in files: a NumPy array, or ISMRMRD images with a channel for each coil."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image
from mrdnode.core.standard import Array
from mrdnode.formats.images.npy import save_array
from mrdnode.formats.sink import whole_file
from mrdnode.formats.sinks import open_sink
from mrdnode.formats.sources import open_source

ENDINGS = (".npy", ".h5", ".mrd", ".stream")

Place = tuple[int, int]  # the encoding space and the slice


def read_maps(path: Path) -> dict[Place, Array]:
    """Each slice's `[channel, z, y, x]`. An image's series number is its encoding space."""
    found = _read_array(path) if path.suffix.lower() == ".npy" else _read_images(path)
    for maps in found.values():
        if not np.isfinite(maps).all():
            raise DataError(f"the coil maps in {path} hold NaN or infinity; use zero where there is no signal")
    if not any(maps.any() for maps in found.values()):
        raise DataError(f"the coil maps in {path} are empty or all zero")
    return {place: maps.astype(np.complex64) for place, maps in found.items()}


def _read_array(path: Path) -> dict[Place, Array]:
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise DataError(f"cannot read coil maps from {path}: {getattr(error, 'strerror', None) or error}") from error
    if array.dtype.kind not in "iufc" or not 3 <= array.ndim <= 5:
        raise DataError(
            f"{path} holds {array.dtype} {array.shape}, but coil maps are numbers [coil, z, y, x], [coil, y, x] or "
            "[slice, coil, z, y, x]"
        )
    slices = array if array.ndim == 5 else [array if array.ndim == 4 else array[:, None]]
    return {(0, number): maps for number, maps in enumerate(slices)}


def _read_images(path: Path) -> dict[Place, Array]:
    with open_source(path) as source:
        images = [message for message in source.messages if isinstance(message, Image)]
    found = {(image.series, int(image.header["slice"])): image.data for image in images}
    if not images or len(found) < len(images):
        raise DataError(f"{path} holds {len(images)} images, but coil maps are one image for each slice")
    return found


def write_maps(path: Path, images: Sequence[Image]) -> None:
    """One image for each slice. The file appears whole or not at all, and replaces an earlier one."""
    images = sorted(images, key=lambda image: (image.series, int(image.header["slice"])))
    if path.suffix.lower() != ".npy":
        with open_sink(path, force=True) as sink:
            for image in images:
                sink(image)
        return
    layout = [(image.series, int(image.header["slice"]), image.data.shape) for image in images]
    if len(images) > 1 and layout != [(0, number, images[0].data.shape) for number in range(len(images))]:
        raise DataError(f"{path} cannot hold the maps of these slices and encoding spaces; name an .h5 file")
    with whole_file(path, force=True) as scratch, scratch.open("wb") as file:
        save_array(file, images[0].data if len(images) == 1 else np.stack([image.data for image in images]))
