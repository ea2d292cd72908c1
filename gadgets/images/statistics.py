"""Maps made from a whole series."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.standard import IMAGE_COUNTERS, CounterName, ImageType
from mrdnode.gadgets.common import roles


class NoiseDeviation(Gadget):
    """Map the deviation of the images in SNR units over a series. With true units it is 1 where nothing moves."""

    enabled: bool = Field(True, description="False makes no map.")
    over: CounterName = Field("repetition", description="The counter of the series.")
    skip: int = Field(5, ge=0, description="Leave out so many first images, which are not yet in the steady state.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        series: dict[tuple[int, ...], list[Image]] = defaultdict(list)
        for image in images:
            yield image
            if self.enabled and image.role == roles.SNR:
                others = (int(image.header[name]) for name in IMAGE_COUNTERS if name != self.over)
                series[image.series, *others].append(image.edited(np.abs(image.data)))
        for frames in series.values():
            frames.sort(key=lambda image: int(image.header[self.over]))
            if steady := [image.data for image in frames[self.skip :]]:
                deviation = frames[0].edited(np.std(steady, axis=0), image_type=ImageType.MAGNITUDE)
                yield deviation.as_role(roles.NOISE_DEVIATION)
