"""What an image's header and meta attributes say of its pixels: their values, their place and their time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image
from mrdnode.core.standard import DIRECTIONS, TICK_MS, Array

_META_DIRECTIONS = ("ImageRowDir", "ImageColumnDir", "ImageSliceDir")
_RIGHT_ANGLE_COSINE = 0.01  # Directions are often written with few digits.
_LONGEST_BEAT_MS = 20_000  # Longer than any triggered repetition. Without a trigger, the stamp runs on for hours.


def texts(image: Image, name: str) -> list[str]:
    """The values of a meta attribute, of which there may be none."""
    values = np.ravel(np.array(image.meta.get(name, []), object))
    return [text for value in values if (text := str(value).strip())]


def numbers(image: Image, name: str, count: int | None = None) -> list[float]:
    """The values of a meta attribute: none, or `count` of them if that is given."""
    given = texts(image, name)
    try:
        values = [float(text) for text in given]
    except ValueError:
        values = [np.nan]
    if not np.isfinite(values).all() or (count and len(values) not in (0, count)):
        wanted = {None: "numbers", 1: "a number"}.get(count, f"{count} numbers")
        raise DataError(f"{name} of {image.place} is '{' '.join(given)}', not {wanted}; .h5 keeps it as it is")
    return values


def quantity_of(image: Image) -> str:
    """What a map is of, such as `NAA` or `T1`. Empty for an image that is no map."""
    return " ".join(text for name in ("Metabolite", "Ratio", "Parameter") for text in texts(image, name))


def rescale_of(image: Image) -> tuple[float, float]:
    """Slope and intercept: a pixel stands for `slope * pixel + intercept`."""
    [slope], [intercept] = numbers(image, "RescaleSlope", 1) or [1.0], numbers(image, "RescaleIntercept", 1) or [0.0]
    if not slope:
        raise DataError(f"RescaleSlope of {image.place} is zero; .h5 keeps it as it is")
    return slope, intercept


def rescaled(image: Image) -> Image:
    """With the values that the pixels stand for. The window is of those values already."""
    slope, intercept = rescale_of(image)
    if (slope, intercept) == (1, 0):
        return image
    values = image.data.astype(np.result_type(image.data, np.float32)) * slope + intercept
    meta = {name: value for name, value in image.meta.items() if not name.startswith("Rescale")}
    return replace(image, meta=meta).edited(values)


def pixel_axes(image: Image) -> Array:
    """Unit vectors `[x, y, z]` in the patient, along which the pixels lie.

    The header keeps the directions of the acquisition when an image is flipped or turned, and the meta attributes
    have those of the pixels. A turn within the plane leaves the order of the slices, so the axes may be left-handed.
    """
    stated = np.array([numbers(image, name, 3) or [0, 0, 0] for name in _META_DIRECTIONS], float)
    axes = np.where(stated.any(axis=1, keepdims=True), stated, [image.header[name] for name in DIRECTIONS])
    if not axes[:2].any(axis=1).all():
        return np.eye(3)
    axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-30)
    if not abs(axes[0] @ axes[1]) < _RIGHT_ANGLE_COSINE:
        raise DataError(f"the rows and columns of {image.place} are not at right angles; .h5 keeps it as it is")
    if not axes[2].any() or (not stated[2].any() and np.abs(axes[:2] @ axes[2]).max() > _RIGHT_ANGLE_COSINE):
        axes[2] = np.cross(axes[0], axes[1])
    return axes


def as_stated(image: Image) -> Image:
    """An image whose pixels and header alone say what it is."""
    axes, image = pixel_axes(image), rescaled(image)
    meta = {name: value for name, value in image.meta.items() if name not in _META_DIRECTIONS}
    return replace(image, meta=meta).edited(**dict(zip(DIRECTIONS, axes, strict=True)))


def trigger_times_ms(images: Sequence[Image]) -> list[float] | None:
    """The time of each image since its trigger, unless the series is not gated."""
    times_ms = [int(image.header["physiology_time_stamp"][0]) * TICK_MS for image in images]
    return times_ms if 0 < max(times_ms) < _LONGEST_BEAT_MS else None
