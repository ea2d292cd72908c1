"""A pair of opposite gradient lobes, which encodes diffusion or flow."""

import math
from collections.abc import Sequence

import pypulseq as pp

from mrdnode.emulator.blocks import Event


class Bipolar:
    """The shortest pair that gives the largest b-value, or half a turn at `venc_cm_s`; none if neither is asked for."""

    def __init__(self, b_values_s_per_mm2: Sequence[float], venc_cm_s: float | None, system: Event) -> None:
        self._b_values, self._venc_cm_s = b_values_s_per_mm2, venc_cm_s
        self.lobe, self.duration_s, area_per_m = None, 0.0, 10.0
        while (b_values_s_per_mm2 or venc_cm_s) and (self.lobe is None or self._scale(None, 1) > 1):
            self.lobe = pp.make_trapezoid("x", area=area_per_m, system=system)
            self.duration_s, area_per_m = 2 * pp.calc_duration(self.lobe), area_per_m * 1.05

    def scales(self, contrast: int, flow: int) -> list[float]:
        """Of the two lobes."""
        return [sign * self._scale(contrast, flow) for sign in (1, -1)] if self.lobe else []

    def _scale(self, contrast: int | None, flow: int) -> float:
        lobe: Event = self.lobe
        rise_s, width_s = lobe.rise_time, lobe.rise_time + lobe.flat_time
        if self._venc_cm_s:
            return float(flow * 0.5 / (self._venc_cm_s / 100 * lobe.area * (width_s + rise_s)))
        cubed_s = width_s**2 * (2 * width_s / 3 + rise_s) + rise_s**3 / 30 - width_s * rise_s**2 / 6
        wanted = max(self._b_values) if contrast is None else self._b_values[contrast]
        return math.sqrt(wanted / ((2e-3 * math.pi * lobe.amplitude) ** 2 * cubed_s))
