"""Classes of tissue by two parameter maps."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Gadget, Image, Scan
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.steps import Parameter

_SCATTER_BINS = 128  # A slice's pixels then still fill the bins of each cluster.


class Segment(Gadget):
    """Plot two parameter maps against each other (series 600), and label pixels by ranges on the plot (650).

    The plot is a histogram of the pixels, with the first map along x and the second along y; its meta attributes give
    the ranges. Velocity counts by its size, whatever the direction.
    """

    classes: dict[str, dict[Parameter, tuple[float, float]]] = Field(
        {}, description="By name, a range of each parameter. Labels count from 1; the first class that fits wins."
    )

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        maps: list[Image] = []
        for image in images:
            yield image
            if "Parameter" in image.meta:
                maps = [image] if image.is_main else [*maps, image]
                if len(maps) == 2:
                    yield from self._of_pair(maps)
        if len(maps) < 2:
            raise DataError("it needs two maps; name them in parameter_maps.maps")

    def _of_pair(self, maps: list[Image]) -> Iterator[Image]:
        values = {str(image.meta["Parameter"]): np.abs(image.data) for image in maps}
        present = np.any([each > 0 for each in values.values()], axis=0)
        labels = np.zeros(present.shape, np.uint16)
        for label, (name, ranges) in enumerate(self.classes.items(), 1):
            if lacking := set(ranges) - set(values):
                raise DataError(
                    f"class '{name}' has a range of {min(lacking)}, but the maps are {' and '.join(values)}"
                )
            fits = [(low <= values[key]) & (values[key] < high) for key, (low, high) in ranges.items()]
            labels[np.all([present, labels == 0, *fits], axis=0)] = label
        x, y = (each[present] for each in values.values())
        # A few wild fits must not squeeze the clusters into a corner.
        tops = [1.25 * float(np.percentile(each, 99)) if each.any() else 1.0 for each in (x, y)]
        counts = np.histogram2d(y, x, _SCATTER_BINS, [(0, tops[1] or 1), (0, tops[0] or 1)])[0]
        first = Image(maps[0].data, maps[0].header)
        meta = {"SeriesDescription": "scatter plot", "Axes": list(values), "AxisMaxima": tops}
        plot = counts[None, None].astype(np.float32)
        yield first.edited(plot, meta).as_role(roles.SCATTER)  # type: ignore[arg-type]
        if self.classes:
            names = {"SeriesDescription": "classes", "Classes": list(self.classes)}
            yield first.edited(labels, names).as_role(roles.CLASSES)
