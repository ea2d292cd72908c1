"""The scale and the meta attributes of FIRE's example modules."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, GivenImage, Image, Scan
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import IMAGE_COUNTERS, ImageType
from mrdnode.gadgets.common.levels import top_level

_ORIGINALS = 99  # their series


def _labels(history: list[str], scan: Scan) -> dict[str, MetaValue]:
    levels = top_level(scan) + 1
    return {"DataRole": "Image", "ImageProcessingHistory": history, "WindowCenter": levels // 2, "WindowWidth": levels}


class FireMeta(Gadget):
    """Give each image the history that FIRE's `simplefft` does, and a window over all grey levels."""

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        return (image.edited(meta=_labels(["FIRE", "PYTHON"], scan)) for image in images)


class InvertContrast(Gadget):
    """Invert magnitudes as FIRE does: the brightest pixel of a group becomes 0, and 0 the top level, in int16.

    A group is a series of the input's images, or the cardiac phases of a reconstructed slice. Phases and other types
    pass unchanged.
    """

    send_original: bool = Field(False, description="Also send the input's magnitudes back, as series 99.")
    options: str = Field("", description="As FIRE's parameter: `colormap` names a colour table. Others get a warning.")

    def process(self, messages: Iterator[Image | GivenImage], scan: Scan) -> Iterator[Image]:
        cines: dict[tuple[int, ...], list[Image]] = defaultdict(list)
        given: list[Image] = []
        if self.options not in ("", "none", "colormap"):
            scan.warn(f"FIRE's option {self.options} is not honoured; the images are as without it")
        for message in messages:
            if isinstance(message, Image):
                key = (message.series, *(int(message.header[name]) for name in IMAGE_COUNTERS if name != "phase"))
                cines[key].append(message)
                if len(cines[key]) >= scan.encoding().limits["phase"].size:
                    yield from self._inverted(cines.pop(key), scan)
                continue
            image = replace(message.image, numbered=True)
            if given and image.series != given[0].series:
                yield from self._series(given, scan)
                given = []
            if image.header["image_type"] <= ImageType.MAGNITUDE:
                given.append(image)
            else:
                yield image.edited(meta={"Keep_image_geometry": 1})
        for cine in cines.values():
            yield from self._inverted(cine, scan)
        yield from self._series(given, scan)

    def _series(self, images: Sequence[Image], scan: Scan) -> Iterator[Image]:
        if self.send_original:
            yield from (
                image.edited(meta={"Keep_image_geometry": 1}, image_series_index=_ORIGINALS) for image in images
            )
        yield from self._inverted(images, scan)

    def _inverted(self, images: Sequence[Image], scan: Scan) -> Iterator[Image]:
        magnitudes = [np.abs(image.data.astype(np.result_type(image.data, float))) for image in images]
        top, peak = top_level(scan), max((float(each.max()) for each in magnitudes), default=0)
        meta = _labels(["PYTHON", "INVERT"], scan)
        meta |= {"SequenceDescriptionAdditional": "FIRE", "Keep_image_geometry": 1}
        if self.options == "colormap":
            meta["LUTFileName"] = "MicroDeltaHotMetal.pal"
        for image, pixels in zip(images, magnitudes, strict=True):
            yield image.edited((top - np.rint(pixels * (top / (peak or 1)))).astype(np.int16), meta)
