"""The last look at every image before it leaves a chain."""

from collections import Counter

import numpy as np

from mrdnode.core.chain import Chain
from mrdnode.core.errors import DataError
from mrdnode.core.messages import Image, MetaValue

_WINDOW_PERCENTILE = 99.8
_WINDOW_PIXELS = 20_000


class Outlet:
    """Numbers images, adds the meta attributes they lack, and stops those that would harm a client."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._layouts: dict[int, str] = {}
        self.images: Counter[int] = Counter()

    def finish(self, image: Image) -> Image:
        layout = f"{image.data.dtype} {image.data.shape}"
        if self._layouts.setdefault(image.series, layout) != layout:
            raise DataError(
                f"{image.place} is {layout}, but its series began with {self._layouts[image.series]}; "
                "a series holds one shape and type"
            )
        if not np.isfinite(image.data).all():
            raise DataError(f"{image.place} has pixels that are not finite numbers")
        self.images[image.series] += 1
        defaults: dict[str, MetaValue] = {
            "DataRole": "Image",
            "SeriesDescription": self._chain.name,
            "ImageProcessingHistory": [step.name for step in self._chain.steps],
            **_window(image),
        }
        return image.edited(meta={**defaults, **image.meta}, image_index=self.images[image.series] % 2**16)


def _window(image: Image) -> dict[str, MetaValue]:
    pixels = image.data.ravel()
    pixels = pixels[:: (pixels.size // _WINDOW_PIXELS) | 1]
    pixels = np.abs(pixels) if np.iscomplexobj(pixels) else pixels
    low, high = np.percentile(pixels, [100 - _WINDOW_PERCENTILE, _WINDOW_PERCENTILE])
    low = min(low, 0.0)
    width = high - low or float(np.abs(image.data).max()) or 1.0
    return {"WindowCenter": float(f"{low + width / 2:.5g}"), "WindowWidth": float(f"{width:.5g}")}
