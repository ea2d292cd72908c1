"""The magnet and the limits of its gradients."""

from pydantic import Field

from mrdnode.core.settings import Settings

GAMMA_HZ_PER_T = 42.576e6
WATER_PPM = 4.7


class Scanner(Settings):
    description: str = ""
    field_t: float = Field(gt=0, le=30, description="Field strength.")
    max_gradient_mt_per_m: float = Field(gt=0, description="On each axis.")
    max_slew_t_per_m_s: float = Field(gt=0, description="On each axis.")
    gradient_raster_us: float = Field(10, gt=0, description="Gradients change slope only on this clock.")
    rf_raster_us: float = Field(1, gt=0, description="The clock of RF shapes.")
    adc_raster_us: float = Field(0.1, gt=0, description="Dwell times are multiples of this.")
    rf_dead_time_us: float = Field(100, ge=0, description="Our sequences leave this before each pulse.")
    rf_ringdown_us: float = Field(30, ge=0, description="And this after it.")

    @property
    def larmor_hz(self) -> float:
        return self.field_t * GAMMA_HZ_PER_T

    def offset_hz(self, ppm: float) -> float:
        """How far a resonance lies above the carrier, which is on water."""
        return (ppm - WATER_PPM) * 1e-6 * self.larmor_hz
