"""Maps of T2, T1, diffusion and velocity, and classes of tissue by two of them."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Gadget, Image, Scan
from mrdnode.core.standard import Array, ImageType
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.steps import counter, gathered, header_values
from mrdnode.toolbox.mapping import relaxometry

Parameter = Literal["t2", "t1", "adc", "velocity"]

_UNITS = {"t2": "ms", "t1": "ms", "adc": "um2/s", "velocity": "cm/s"}
_SCATTER_BINS = 128


class ParameterMaps(Gadget):
    """Fit each pixel over the steps of a series. The images that were fitted leave as series 150.

    T2 takes `TE`, T1 `flipAngle_deg` and `TR`, and ADC the `diffusion` b-values, each by `contrast`. Velocity is the
    phase of `set` 1 against `set` 0, and has a sign.
    """

    maps: list[Parameter] = Field(
        ["t2"], min_length=1, description="The first is the main series; the others are 500, 510 and so on."
    )
    values: list[float] | None = Field(None, description="By contrast, in place of the header's: ms, degrees or s/mm².")
    venc_cm_s: float | None = Field(None, gt=0, description="By default the header's user parameter named VENC.")
    threshold: float = Field(0.05, ge=0, lt=1, description="Maps are zero below this fraction of the peak signal.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        others: list[Image] = []

        def main_series() -> Iterator[Image]:
            for image in images:
                if image.is_main:
                    yield image
                else:
                    others.append(image)

        for series in gathered(main_series(), scan):
            signals = np.stack([image.data[0] for image in series])
            strongest, first = np.abs(signals).max(axis=0), series[0]
            for number, name in enumerate(self.maps):
                pixels = self._fitted(name, series, signals, scan) * (strongest > self.threshold * strongest.max())
                yield first.edited(
                    pixels[None].astype(np.float32),
                    {"SeriesDescription": f"{name} ({_UNITS[name]})", "Parameter": name, "Unit": _UNITS[name]},
                    image_type=ImageType.REAL if name == "velocity" else ImageType.MAGNITUDE,
                ).as_role(roles.further_map(number - 1) if number else first.role)
            for image in series:
                yield image.edited(np.abs(image.data), image_type=ImageType.MAGNITUDE).as_role(roles.WEIGHTED)
        yield from others

    def _fitted(self, name: Parameter, series: list[Image], signals: Array, scan: Scan) -> Array:
        sets, contrasts = (np.array([counter(image, label) for image in series]) for label in ("set", "contrast"))
        if name == "velocity":
            if not np.iscomplexobj(signals):
                raise DataError("velocity needs complex images; set 'complex' in the step that makes them")
            shared = np.isin(contrasts, contrasts[sets == 0]) & np.isin(contrasts, contrasts[sets == 1])
            if not shared.any():
                raise DataError("velocity needs a reference (idx.set 0) and a flow-encoded scan (idx.set 1)")
            if sets.max() > 1:
                scan.warn("only the velocity that set 1 encodes is mapped")
            return relaxometry.velocity(signals[shared & (sets == 0)], signals[shared & (sets == 1)], self._venc(scan))
        parameters = scan.header.sequenceParameters
        if name == "t1" and parameters and len(set(parameters.TI)) > 1 and not self.values:
            raise DataError(
                "the scan steps sequenceParameters.TI, as in saturation or inversion recovery, but T1 is fitted only "
                "to stepped flip angles; -c auto gives the images themselves"
            )
        element = {"t2": "TE", "t1": "flipAngle_deg", "adc": "diffusion"}[name]
        # Flow encoding changes the phase alone, so its sets are repeats. Other sets may be anything.
        used = np.ones(len(sets), bool) if "velocity" in self.maps else sets == sets.min()
        values, magnitudes = header_values(scan, element, contrasts[used].tolist(), self.values), np.abs(signals[used])
        if not used.all():
            scan.warn(f"only the first set is fitted for {name}")
        if name != "t1":
            return (relaxometry.t2_ms if name == "t2" else relaxometry.adc_um2_per_s)(magnitudes, values)
        if not (parameters and parameters.TR and parameters.TR[0] > 0):
            raise DataError("T1 needs sequenceParameters.TR, which the header lacks")
        return relaxometry.t1_ms(magnitudes, values, parameters.TR[0])

    def _venc(self, scan: Scan) -> float:
        user = scan.header.userParameters
        entries = [*user.userParameterDouble, *user.userParameterLong] if user else []
        venc = self.venc_cm_s or next((entry.value for entry in entries if entry.name.upper().startswith("VENC")), 0)
        if not venc:
            raise DataError("the header has no user parameter VENC; give it with --set parameter_maps.venc_cm_s=...")
        return float(venc)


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
        tops = [1.25 * float(np.percentile(each, 99)) if each.any() else 1.0 for each in (x, y)]
        counts = np.histogram2d(y, x, _SCATTER_BINS, [(0, tops[1] or 1), (0, tops[0] or 1)])[0]
        first = Image(maps[0].data, maps[0].header)
        meta = {"SeriesDescription": "scatter plot", "Axes": list(values), "AxisMaxima": tops}
        plot = counts[None, None].astype(np.float32)
        yield first.edited(plot, meta).as_role(roles.SCATTER)  # type: ignore[arg-type]
        if self.classes:
            names = {"SeriesDescription": "classes", "Classes": list(self.classes)}
            yield first.edited(labels, names).as_role(roles.CLASSES)
