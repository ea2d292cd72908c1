"""The order of images, and their numbers."""

from collections import Counter
from collections.abc import Iterator

from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.standard import CounterName


class SortImages(Gadget):
    """Hold all images until the scan ends, and hand them on by one counter. Those that tie keep their order."""

    by: CounterName | None = Field(None, description="The counter; without one, images pass as they come.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        yield from sorted(images, key=lambda image: int(image.header[self.by])) if self.by else images


class Renumber(Gadget):
    """Count the images of each series from 1 as they come, whatever `image_index` they had."""

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        counts = Counter[int]()
        for image in images:
            counts[image.series] += 1
            yield image.edited(image_index=counts[image.series] % 2**16)
