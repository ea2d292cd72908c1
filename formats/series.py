"""A series of images in the patient, and as one array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image, Message
from mrdnode.core.standard import DIRECTIONS, Array
from mrdnode.formats.header import read_header
from mrdnode.formats.header_edits import provenance_of
from mrdnode.formats.wire import HeaderXml

COUNTERS = ("set", "contrast", "repetition", "phase", "average", "slice")  # from the slowest to the fastest


class NamedArray(NamedTuple):
    data: Array
    axes: tuple[str, ...]
    counters: dict[str, list[int]]  # the value at each index of the axes that are counters


def patient_affine(image: Image) -> Array:
    """From voxel (x, y, z, 1) to the patient's mm, as DICOM has them: left, back, head."""
    header, affine = image.header, np.eye(4)
    voxel_mm = header["field_of_view"] / header["matrix_size"]
    axes = np.array([header[name] for name in DIRECTIONS])
    affine[:3, :3] = (axes if axes.any(axis=1).all() else np.eye(3)).T * np.where(voxel_mm > 0, voxel_mm, 1)
    affine[:3, 3] = header["position"] - affine[:3, :3] @ (header["matrix_size"] // 2)
    return affine


def in_playing_order(images: Sequence[Image]) -> list[Image]:
    return sorted(images, key=lambda image: [int(image.header[counter]) for counter in COUNTERS])


def by_depth(images: Sequence[Image]) -> list[Image]:
    """In playing order, but with slices along their normal: scanners often count in the order of excitation."""
    depths = {
        int(image.header["slice"]): float(image.header["position"] @ images[0].header["slice_dir"]) for image in images
    }
    return sorted(
        images,
        key=lambda image: [
            *(int(image.header[name]) for name in COUNTERS[:-1]),
            depths[int(image.header["slice"])],
            int(image.header["slice"]),
        ],
    )


def as_array(images: Sequence[Image]) -> NamedArray:
    """An axis for each counter that varies, for channels and z if there are several, and for y and x."""
    labels = np.array([[image.header[name] for name in COUNTERS] for image in images])
    if len(np.unique(labels, axis=0)) < len(images):
        values, places = {"image": list(range(len(images)))}, np.arange(len(images))[:, None]
    else:
        found = {
            name: np.unique(column, return_inverse=True)
            for name, column in zip(COUNTERS, labels.T, strict=True)
            if np.ptp(column)
        }
        values = {name: each[0].tolist() for name, each in found.items()}
        places = np.array([each[1] for each in found.values()], int).reshape(len(found), len(images)).T
    sizes = dict(zip(("channel", "z", "y", "x"), images[0].data.shape, strict=True))
    sizes = {name: size for name, size in sizes.items() if size > 1 or name in "yx"}
    kind = images[0].data.dtype
    data = np.full((*map(len, values.values()), *sizes.values()), np.nan if kind.kind in "fc" else 0, kind)
    for image, place in zip(images, places, strict=True):
        data[*place] = image.data.reshape(*sizes.values())
    return NamedArray(data, (*values, *sizes), values)


class MainSeriesWriter:
    """Gathers the series of lowest rank for a format that holds only one."""

    def __init__(self) -> None:
        self._images: list[Image] = []
        self._provenance = ""

    def write(self, message: Message) -> None:
        if isinstance(message, HeaderXml):
            found = provenance_of(read_header(message.xml)[0])
            self._provenance = f"# mrdnode {found['mrdnode_version']}\n{found['mrdnode_chain']}" if found else ""
        elif isinstance(message, Image):
            if self._images and self._rank(message) < self._rank(self._images[0]):
                self._images.clear()
            if not self._images or self._rank(message) == self._rank(self._images[0]):
                self._images.append(message)

    def _rank(self, image: Image) -> int:
        return image.series

    def _series(self) -> list[Image]:
        if not self._images:
            raise DataError("there is no image to write")
        return in_playing_order(self._images)

    def abandon(self) -> None:
        self._images.clear()
