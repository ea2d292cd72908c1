"""Projections of volumes, for looking at."""

from collections.abc import Iterator

import numpy as np

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.standard import ImageType
from mrdnode.gadgets.series import MAIN_SERIES, Series


class Mip(Gadget):
    """Add a maximum intensity projection along z, as series 300, for each volume of the main series."""

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        for image in images:
            yield image
            if image.series in MAIN_SERIES and image.data.shape[1] > 1:
                yield image.edited(
                    np.abs(image.data).max(axis=1, keepdims=True),
                    {"SeriesDescription": "MIP"},
                    image_series_index=Series.MIP + image.series,
                    image_type=ImageType.MAGNITUDE,
                )
