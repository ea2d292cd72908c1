"""Pixels in the types and on the scales that scanners and other servers use."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, GivenImage, Image, Scan
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import Array, ImageType
from mrdnode.formats.images.stated import texts
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.levels import top_level

_FEWEST_LEVELS = 16  # With fewer grey levels an image shows bands.
_MIDDLE_LEVEL = 2048  # of 12 bits
_OTHER_LABELS = {roles.G_FACTOR.name: "GFactorMap", roles.SNR.name: "SNRMap"}  # Stored chain files use these.
_PARTS: dict[str, Callable[[Array], Array]] = {
    "magnitude": np.abs,
    "real": np.real,
    "imaginary": np.imag,
    "phase": np.angle,
}
_MOST_CLIPPED = 0.02  # of the pixels; scaling to the 99th percentile clips half as many on purpose


def _without_window(image: Image) -> Image:
    return replace(image, meta={name: value for name, value in image.meta.items() if not name.startswith("Window")})


class GivenImages(Gadget):
    """Hand on the images that came with the input, so that a chain can work on images alone."""

    keep_index: bool = Field(False, description="They keep their `image_index`, and are not counted anew from 1.")

    def process(self, messages: Iterator[GivenImage], scan: Scan) -> Iterator[Image]:
        return (replace(message.image, numbered=self.keep_index) for message in messages)


class Extract(Gadget):
    """Split complex images into real ones. 1000, 2000 and 3000 are added to the series of all but the magnitude."""

    magnitude: bool = Field(True, description="Emit the magnitude.")
    real: bool = Field(False, description="Emit the real part.")
    imaginary: bool = Field(False, description="Emit the imaginary part.")
    phase: bool = Field(False, description="Emit the phase, in radians.")
    offset: float = Field(0, description="Added to the real and the imaginary part.")
    phase_from_zero: bool = Field(False, description="Add π to the phase, so that it runs from 0 to 2π.")
    by_type: bool = Field(
        False, description="In place of all that, take the part that a complex image's type names, and leave real ones."
    )
    spare: list[str] = Field([], description="The roles of images that pass unchanged.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            if image.role.name in self.spare or self.by_type:
                yield _named_part(image) if self.by_type and np.iscomplexobj(image.data) else image
                continue
            for number, (name, part) in enumerate(_PARTS.items()):
                if getattr(self, name):
                    pixels, kind = part(image.data).astype(np.float32), ImageType[name.upper()]
                    pixels += (0, self.offset, self.offset, math.pi * self.phase_from_zero)[number]
                    yield image.edited(pixels, image_type=kind, image_series_index=image.series + 1000 * number)


def _named_part(image: Image) -> Image:
    name = next((name for name in _PARTS if ImageType[name.upper()] == image.header["image_type"]), "magnitude")
    return image.edited(_PARTS[name](image.data).astype(np.float32), image_type=ImageType[name.upper()])


class Scale(Gadget):
    """Multiply every image by a factor."""

    factor: float = Field(1, gt=0, description="Raise it if integer images show bands; lower it if they clip.")
    by_role: dict[str, float] = Field({}, description="Other constants, by the image's role or its GADGETRON_DataRole.")
    constant: bool = Field(
        True,
        description="False takes the factor from the peak of a repetition: 4, halved until the peak is within `peaks`; "
        "or what brings a peak outside that range to 2048.",
    )
    peaks: tuple[float, float] = Field((64, 4095), description="That range.")
    once: bool = Field(True, description="The first repetition's factor stays, so that brightness can be compared.")
    spare: list[str] = Field([], description="The roles of images that pass unchanged, such as maps in a unit.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        factor = self.factor if self.constant else None
        for _, group in groupby(images, lambda image: int(image.header["repetition"])):
            batch = list(group) if factor is None or not (self.constant or self.once) else None
            if peaks := [float(np.abs(image.data).max()) for image in batch or () if image.is_main]:
                factor = self._fitting(max(peaks) or 1)
            yield from (self._scaled(image, factor or self.factor) for image in batch or group)

    def _fitting(self, peak: float) -> float:
        least, most = self.peaks
        if not least <= peak <= most:
            return _MIDDLE_LEVEL / peak
        return next(factor for factor in (4, 2, 1) if peak * factor <= most)

    def _scaled(self, image: Image, factor: float) -> Image:
        if image.role.name in self.spare:
            return image
        labels = (image.role.name, str(image.meta.get("GADGETRON_DataRole")), _OTHER_LABELS.get(image.role.name))
        factor = next((self.by_role[label] for label in labels if label in self.by_role), factor)
        meta: dict[str, MetaValue] = {"GADGETRON_ScaleRatio": factor}
        if comment := texts(image, "GADGETRON_ImageComment"):
            meta["GADGETRON_ImageComment"] = [*comment, f"x{factor:.4g}"]
        return _without_window(image).edited(image.data * np.float32(factor), meta)


class Autoscale(Gadget):
    """Scale each magnitude image on its own, so that brightness cannot be compared between images."""

    percentile: float = Field(
        100,
        gt=0,
        le=100,
        description="This percentile of the pixels is brought to `to`. Lower it if bright spots darken the rest.",
    )
    to: float | None = Field(
        None,
        gt=0,
        description="The level it gets; by default the top of 12 bits, or of the user parameter BitsStored.",
    )
    bins: int | None = Field(
        None, ge=1, le=2**16, description="Read the percentile, one bin high, off so many bins, as Gadgetron does."
    )

    def _level(self, magnitudes: Array) -> float:
        peak = float(magnitudes.max())
        if not (self.bins and peak):
            return float(np.percentile(magnitudes, self.percentile) or peak or 1)
        counts = np.cumsum(np.histogram(magnitudes, self.bins, (0, peak))[0])
        return (int(np.searchsorted(counts, self.percentile / 100 * magnitudes.size)) + 2) * peak / self.bins

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            if image.header["image_type"] <= ImageType.MAGNITUDE:
                level = self._level(np.abs(image.data))
                image = _without_window(image).edited(image.data * np.float32((self.to or top_level(scan)) / level))
            yield image


class Invert(Gadget):
    """Turn each image's brightest pixel black, and its black white."""

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        return (image.edited(np.abs(image.data).max() - np.abs(image.data)) for image in images)


class ToIntegers(Gadget):
    """Round and clip pixels to 16 bits. Complex images give their magnitude."""

    type: Literal["int16", "uint16"] = Field(
        "int16", description="The pixels' type. `uint16` holds no negative values."
    )
    least: int = Field(0, ge=-(2**15), description="Darker pixels are raised to this.")
    most: int | None = Field(
        None, lt=2**16, description="Brighter pixels are cut to this; by default the top of 12 bits, or of BitsStored."
    )
    offset: int = Field(2048, description="Added to real and imaginary parts. Phases go from zero to twice this.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        limits = np.iinfo(self.type)
        least, most = max(self.least, limits.min), min(top_level(scan) if self.most is None else self.most, limits.max)
        for image in images:
            kind = int(image.header["image_type"])
            if kind in (ImageType.REAL, ImageType.IMAGINARY, ImageType.PHASE) and image.data.dtype.kind != "c":
                values = image.data * (self.offset / math.pi if kind == ImageType.PHASE else 1.0) + self.offset
            else:
                values, kind = np.abs(image.data), ImageType.MAGNITUDE
            if 0 < values.max() < _FEWEST_LEVELS or np.mean(values > most + 0.5) > _MOST_CLIPPED:
                scan.warn(
                    f"pixels reach {values.max():.3g}, which fits integers up to {most} badly; "
                    "is the noise scan missing, or a scale needed?",
                    "integers",
                )
            yield _without_window(image).edited(
                np.clip(np.trunc(values + np.copysign(0.5, values)), least, most).astype(self.type), image_type=kind
            )
