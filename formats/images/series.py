"""A series of images in the patient, and as one array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrdnode.core.display import with_sizes
from mrdnode.core.messages import Image
from mrdnode.core.standard import Array
from mrdnode.formats.images.stated import pixel_axes

COUNTERS = ("set", "contrast", "repetition", "phase", "average", "slice")  # from the slowest to the fastest


class NamedArray(NamedTuple):
    data: Array
    axes: tuple[str, ...]
    counters: dict[str, list[int]]  # the value at each index of the axes that are counters

    def __repr__(self) -> str:
        return f"<NamedArray: data{with_sizes(self.axes, self.data.shape)}>"


def patient_affine(image: Image) -> Array:
    """From voxel (x, y, z, 1) to the patient's mm, as DICOM has them: left, back, head."""
    header, affine = image.header, np.eye(4)
    voxel_mm = header["field_of_view"] / header["matrix_size"]
    affine[:3, :3] = pixel_axes(image).T * np.where(voxel_mm > 0, voxel_mm, 1)
    affine[:3, 3] = header["position"] - affine[:3, :3] @ (header["matrix_size"] // 2)
    return affine


def in_playing_order(images: Sequence[Image]) -> list[Image]:
    return sorted(images, key=lambda image: [int(image.header[counter]) for counter in COUNTERS])


def by_depth(images: Sequence[Image]) -> list[Image]:
    """In playing order, but with slices along their normal: scanners often count in the order of excitation."""
    normal = pixel_axes(images[0])[2]
    return sorted(
        images,
        key=lambda image: [
            *(int(image.header[name]) for name in COUNTERS[:-1]),
            round(float(image.header["position"] @ normal), 2),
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
    kind = np.result_type(*{image.data.dtype for image in images})
    data = np.full((*map(len, values.values()), *sizes.values()), np.nan if kind.kind in "fc" else 0, kind)
    for image, place in zip(images, places, strict=True):
        data[*place] = image.data.reshape(*sizes.values())
    return NamedArray(data, (*values, *sizes), values)
