"""Pixels in the types and on the scales that scanners and other servers use."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, GivenImage, Image, Scan
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import ImageType
from mrdnode.gadgets.common import roles

_FEWEST_LEVELS = 16  # With fewer grey levels an image shows bands.
_MOST_CLIPPED = 0.02  # of the pixels; scaling to the 99th percentile clips half as many on purpose


def _top_level(scan: Scan) -> int:
    """The largest pixel that the scanner stores: 12 bits, unless the user parameter BitsStored says otherwise."""
    user = scan.header.userParameters
    bits = next((entry.value for entry in (user.userParameterLong if user else []) if entry.name == "BitsStored"), 12)
    return int(2 ** min(max(bits, 1), 15) - 1)


def _without_window(image: Image) -> Image:
    return replace(image, meta={name: value for name, value in image.meta.items() if not name.startswith("Window")})


class GivenImages(Gadget):
    """Hand on the images that came with the input, so that a chain can work on images alone."""

    def process(self, messages: Iterator[GivenImage], scan: Scan) -> Iterator[Image]:
        return (message.image for message in messages)


class Extract(Gadget):
    """Split complex images into real ones. 1000, 2000 and 3000 are added to the series of all but the magnitude."""

    magnitude: bool = Field(True, description="Emit the magnitude.")
    real: bool = Field(False, description="Emit the real part.")
    imaginary: bool = Field(False, description="Emit the imaginary part.")
    phase: bool = Field(False, description="Emit the phase, in radians.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        parts = {"magnitude": np.abs, "real": np.real, "imaginary": np.imag, "phase": np.angle}
        for image in images:
            for number, (name, part) in enumerate(parts.items()):
                if getattr(self, name):
                    pixels, kind = part(image.data).astype(np.float32), ImageType[name.upper()]  # type: ignore[operator]
                    yield image.edited(pixels, image_type=kind, image_series_index=image.series + 1000 * number)


class Scale(Gadget):
    """Multiply every image by a constant."""

    factor: float = Field(1, gt=0, description="Raise it if integer images show bands; lower it if they clip.")
    by_role: dict[str, float] = Field({}, description="Other constants, by the meta attribute GADGETRON_DataRole.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            factor = self.by_role.get(str(image.meta.get("GADGETRON_DataRole")), self.factor)
            yield _without_window(image).edited(image.data * np.float32(factor), {"GADGETRON_ScaleRatio": factor})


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

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            if image.header["image_type"] <= ImageType.MAGNITUDE:
                level = float(np.percentile(np.abs(image.data), self.percentile) or np.abs(image.data).max() or 1)
                image = _without_window(image).edited(image.data * np.float32((self.to or _top_level(scan)) / level))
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
        least, most = max(self.least, limits.min), min(_top_level(scan) if self.most is None else self.most, limits.max)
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
                np.clip(np.round(values), least, most).astype(self.type), image_type=kind
            )


class GadgetronSeries(Gadget):
    """Number and label the series as Gadgetron's generic chains do, and drop those that they would not send."""

    offset: int = Field(0, ge=0, le=60_000, description="Added to every series number.")
    g_factor: bool = Field(False, description="Keep the g-factor, as series 20.")
    snr: bool = Field(False, description="Keep the images in SNR units, as series 300.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            space = image.series % 50
            if image.is_main:
                role, series = "Image", 1 + space
            elif self.g_factor and image.role == roles.G_FACTOR:
                role, series = "GFactorMap", 10 * (space + 2)
            elif self.snr and image.role == roles.SNR:
                role, series = "SNRMap", 100 * (space + 3)
            else:
                continue
            meta: dict[str, MetaValue] = {
                "GADGETRON_DataRole": role,
                "GADGETRON_ImageComment": "GT",
                "GADGETRON_SeqDescription": "_GT",
            }
            yield image.edited(meta=meta, image_series_index=series + self.offset)
