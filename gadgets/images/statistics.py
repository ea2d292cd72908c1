"""Maps made from a whole series."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from mrdnode.core import Gadget, Image, Scan
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import IMAGE_COUNTERS, CounterName, ImageType
from mrdnode.formats.images.plots import noise_plot
from mrdnode.gadgets.common import roles

_Side = Annotated[int, Field(ge=256, le=2048)]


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


class PlotNoise(Gadget):
    """After the last image, add a plot of each channel's deviation in the noise scan, to show a faulty coil."""

    series: int = Field(roles.NOISE_PLOT.series, ge=100, le=60_000, description="That of the plot.")
    size_px: tuple[_Side, _Side] = Field((768, 768), description="Its width and its height.")
    title: str = Field("Noise", description="Above it.")
    x_label: str = Field("Channel", description="Below it.")
    y_label: str = Field("SD", description="Beside it.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        last = None
        for last in images:
            yield last
        if not (last and (deviations := scan.known.noise_deviations)):
            scan.warn("there is no noise scan, so there is no plot of the channels' noise")
            return
        system = scan.header.acquisitionSystemInformation
        labels = [label.coilName for label in system.coilLabel] if system else []
        labels = labels if len(labels) == len(deviations) else [""] * len(deviations)
        names = [f"{number} {label}".strip() for number, label in enumerate(labels, 1)]
        white_on_black = 255 - noise_plot(deviations, names, (self.title, self.x_label, self.y_label), self.size_px)
        meta: dict[str, MetaValue] = {"SeriesDescription": "noise plot", "WindowCenter": 128, "WindowWidth": 256}
        width_mm, _, depth_mm = last.header["field_of_view"]
        yield Image(last.data, last.header, {**meta, "NoiseDeviations": list(deviations)}, roles.NOISE_PLOT).edited(
            white_on_black[None, None].astype(np.float32),
            field_of_view=(width_mm, width_mm * self.size_px[1] / self.size_px[0], depth_mm),
            image_series_index=self.series,
            image_index=1,
            image_type=ImageType.MAGNITUDE,
        )
