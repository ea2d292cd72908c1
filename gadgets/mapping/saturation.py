"""T1 maps of a saturation recovery with an anchor image."""

from collections.abc import Iterator, Sequence

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Gadget, Image, Scan
from mrdnode.core.standard import Array, ImageType
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.pixel_fits import residual_in
from mrdnode.gadgets.common.steps import counter, gathered, main_series
from mrdnode.toolbox.mapping import saturation

_SPECK_PX = 20  # Patches and gaps of the mask up to this size are noise.
_LEAST_TISSUE = 0.05  # of the peak, where there is no noise scan to tell tissue by
_LONGEST_S = 20  # No saturation time is so long in seconds, and no series has all of them so short in ms.
_MOST_UNEXPLAINED, _MOST_OVER_NOISE = 0.05, 2.0  # A misfit must pass both.


class SaturationT1(Gadget):
    """Fit T1 in ms to the sets of a SASHA scan, with two parameters, and estimate its deviation at each pixel.

    The saturation is taken to be perfect, and nothing to move. The images pass on; the maps are series 580 and 590.
    """

    times_from_header: bool = Field(
        True, description="The saturation times are `TI` by set. False reads each image's `user_int[7]`, in µs."
    )
    anchor: int = Field(0, ge=0, description="The set without a saturation. One beyond the last means there is none.")
    anchor_ms: float = Field(10_000, gt=0, description="The time that stands for its full recovery.")
    most_ms: float = Field(4000, gt=0, description="A longer T1 is a failed fit, and leaves a hole.")
    mask: bool = Field(True, description="Map only where the most recovered image passes `threshold`.")
    threshold: float = Field(3, ge=0, description="In deviations of the noise.")
    fill_holes: bool = Field(True, description="Close small holes in the T1 map from their neighbours.")
    hole_px: int = Field(20, ge=0, description="The largest such hole.")
    t1_map: bool = Field(True, description="Emit the T1 map.")
    deviation_map: bool = Field(True, description="Emit its standard deviation.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Image]:
        others: list[Image] = []
        for series in gathered(main_series(images, others), scan):
            yield from [*others, *series]
            others.clear()
            for contrast in sorted({counter(image, "contrast") for image in series}):
                yield from self._maps([image for image in series if counter(image, "contrast") == contrast], scan)
        yield from others

    def _maps(self, series: Sequence[Image], scan: Scan) -> Iterator[Image]:
        times_ms, magnitudes = self._times_ms(series, scan), np.abs(np.stack([image.data[0] for image in series]))
        tissue = self._tissue(magnitudes[times_ms.argmax()], scan)
        fit = saturation.fit_saturation(magnitudes, times_ms)
        fitted = tissue & (fit.values < self.most_ms)
        t1_ms, deviation_ms = fit.values * fitted, saturation.t1_deviation_ms(fit, magnitudes, times_ms)
        deviation_ms *= fitted & (deviation_ms <= self.most_ms)
        if self.fill_holes:
            t1_ms = saturation.filled(t1_ms, saturation.small_patches(~fitted, self.hole_px))
        residual = residual_in(tissue, magnitudes, fit.residuals)
        if residual.unexplained > _MOST_UNEXPLAINED and residual.over_noise > _MOST_OVER_NOISE:
            residual.warn(scan, "the signal is no saturation recovery; look for motion, wrong times or a wrong anchor")
        maps = [(roles.T1_DEVIATION, deviation_ms)] * self.deviation_map + [(roles.T1, t1_ms)] * self.t1_map
        for role, values in maps:
            meta = {"SeriesDescription": f"{role.name} (ms)", **residual.meta}
            yield series[0].edited(values[None].astype(np.float32), meta, image_type=ImageType.MAGNITUDE).as_role(role)

    def _times_ms(self, series: Sequence[Image], scan: Scan) -> Array:
        sets = np.array([counter(image, "set") for image in series])
        if self.times_from_header:
            stated = np.array(scan.header.sequenceParameters.TI if scan.header.sequenceParameters else [], float)
            if len(stated) <= sets.max():
                raise DataError(f"idx.set reaches {sets.max()}, but sequenceParameters.TI has {len(stated)} values")
            times_ms = stated[sets]
            if times_ms[sets != self.anchor].max(initial=0) < _LONGEST_S:
                scan.note("sequenceParameters.TI is read as seconds, as Gadgetron reads it")
                times_ms *= 1000
        else:
            times_ms = np.array([image.header["user_int"][7] for image in series]) / 1e3
        times_ms[sets == self.anchor] = self.anchor_ms
        if len(series) < 3 or len(np.unique(times_ms)) < 2 or times_ms.min() <= 0:
            listed = ", ".join(f"{time:g}" for time in times_ms)
            raise DataError(
                f"T1 needs three sets or more, at two or more saturation times above 0; they are {listed} ms"
            )
        return np.asarray(times_ms)

    def _tissue(self, recovered: Array, scan: Scan) -> Array:
        if not self.mask:
            return np.ones(recovered.shape, bool)
        if not scan.whitened:
            scan.note(f"without a noise scan, T1 is mapped where the signal passes {_LEAST_TISSUE:.0%} of its peak")
        tissue = recovered > (self.threshold if scan.whitened else _LEAST_TISSUE * recovered.max())
        tissue &= ~saturation.small_patches(tissue, _SPECK_PX)
        return np.asarray(tissue | saturation.small_patches(~tissue, _SPECK_PX))
