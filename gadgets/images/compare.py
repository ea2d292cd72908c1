"""Joins two branches by comparing their images."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Gadget, Image, Scan
from mrdnode.core.standard import IMAGE_COUNTERS, ImageType


class Difference(Gadget):
    """The main images of the first branch, less those of the second that have the same counters. For `join`."""

    match_scale: bool = Field(
        False, description="Scale each second image to fit the first best, so that a difference in gain does not show."
    )

    def process(self, first: Iterator[Image], second: Iterator[Image], scan: Scan) -> Iterator[Image]:
        waiting: dict[tuple[int, ...], Image] = {}
        others = (image for image in second if image.is_main)
        for image in (image for image in first if image.is_main):
            while _label(image) not in waiting:
                if (other := next(others, None)) is None:
                    raise DataError(f"the second branch has nothing like {image.place}")
                waiting[_label(other)] = other
            yield self._less(image, waiting.pop(_label(image)))
        if unmatched := len(waiting) + sum(1 for _ in others):
            scan.warn(f"{unmatched} images of the second branch have no match in the first, and were left out")

    def _less(self, image: Image, other: Image) -> Image:
        if image.data.shape != other.data.shape:
            raise DataError(f"its branches give images of {image.data.shape} and of {other.data.shape}")
        ours, theirs = (each.data.astype(np.result_type(each.data, np.float32)) for each in (image, other))
        if self.match_scale and theirs.any():
            theirs = theirs * (np.vdot(theirs, ours) / np.vdot(theirs, theirs))
        pixels = ours - theirs
        kind = ImageType.COMPLEX if np.iscomplexobj(pixels) else ImageType.REAL
        return image.edited(pixels, {"SeriesDescription": "difference"}, image_type=kind)


def _label(image: Image) -> tuple[int, ...]:
    return image.series, *(int(image.header[name]) for name in IMAGE_COUNTERS)
