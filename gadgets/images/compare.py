"""Joins two branches image by image."""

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
        ours, theirs = (filter(lambda image: image.is_main, branch) for branch in (first, second))
        return (self._less(*pair) for pair in _paired(ours, theirs, scan))

    def _less(self, image: Image, other: Image) -> Image:
        ours, theirs = (each.data.astype(np.result_type(each.data, np.float32)) for each in (image, other))
        if self.match_scale and theirs.any():
            theirs = theirs * (np.vdot(theirs, ours) / np.vdot(theirs, theirs))
        pixels = ours - theirs
        kind = ImageType.COMPLEX if np.iscomplexobj(pixels) else ImageType.REAL
        return image.edited(pixels, {"SeriesDescription": "difference"}, image_type=kind)


class StackChannels(Gadget):
    """Each image of the first branch, with that of the second that has its counters as further channels. For `join`."""

    def process(self, first: Iterator[Image], second: Iterator[Image], scan: Scan) -> Iterator[Image]:
        return (image.edited(np.concatenate([image.data, other.data])) for image, other in _paired(first, second, scan))


def _paired(first: Iterator[Image], second: Iterator[Image], scan: Scan) -> Iterator[tuple[Image, Image]]:
    waiting: dict[tuple[int, ...], Image] = {}
    for image in first:
        while _label(image) not in waiting:
            if (other := next(second, None)) is None:
                raise DataError(f"the second branch has nothing like {image.place}")
            waiting[_label(other)] = other
        other = waiting.pop(_label(image))
        if image.data.shape != other.data.shape:
            raise DataError(f"its branches give images of {image.data.shape} and of {other.data.shape}")
        yield image, other
    if unmatched := len(waiting) + sum(1 for _ in second):
        scan.warn(f"{unmatched} images of the second branch have no match in the first, and were left out")


def _label(image: Image) -> tuple[int, ...]:
    return image.series, *(int(image.header[name]) for name in IMAGE_COUNTERS)
