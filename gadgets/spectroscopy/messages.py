"""Signals along echo time, and the resonances to look for in them."""

from dataclasses import dataclass, field
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from mrdnode.core import Image, Message, Role
from mrdnode.core.messages import MetaValue
from mrdnode.core.settings import Settings
from mrdnode.core.standard import Array, ImageType
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.toolbox.spectroscopy import lineshapes

MISFIT = "the subject moved, tissue lies outside the field of view, or the views are too few for its water and fat"


@dataclass(frozen=True, eq=False)
class Signals(Message):
    """Each voxel's signal in time."""

    data: Array  # [time, z, y, x], complex64
    times_s: Array  # ascending, from the excitation or the echo
    like: Image  # geometry and counters
    residual: Residual | None = field(default=None, kw_only=True)  # of the readouts, where a fit made the signals
    variance: float = field(default=0, kw_only=True)  # what that residual amounts to in one value of `data`
    water_level: float | None = field(default=None, kw_only=True)  # of a single voxel's water reference, at time zero

    def image(self, pixels: Array, role: Role, contrast: int = 0, **meta: MetaValue) -> Image:
        pixels = pixels.reshape(-1, *self.data.shape[1:])
        kind = (
            ImageType.COMPLEX
            if np.iscomplexobj(pixels)
            else ImageType.REAL
            if pixels.min() < 0
            else ImageType.MAGNITUDE
        )
        return self.like.edited(pixels, meta, contrast=contrast, image_type=kind).as_role(role)


PROTON_MHZ_PER_T = 42.577


class Table(Settings):
    description: str = ""
    nucleus: str = "1H"
    mhz_per_t: float = Field(PROTON_MHZ_PER_T, gt=0)
    carrier_ppm: float = 4.7
    peaks: dict[str, float | Annotated[list[tuple[float, float]], Field(min_length=1)]] = Field(min_length=1)
    ratio_to: str | None = None
    water_ppm: tuple[float, float] | None = None
    lipid_ppm: tuple[float, float] | None = None
    search_ppm: float = Field(0.25, gt=0)

    @model_validator(mode="after")
    def _knows_its_denominator(self) -> Self:
        if self.ratio_to not in (None, *self.peaks):
            raise ValueError(f"ratio_to names '{self.ratio_to}', which is not among the peaks")
        return self

    def lines(self, name: str) -> Array:
        """`[line, (ppm, share)]`"""
        peak = self.peaks[name]
        return np.array(peak if isinstance(peak, list) else [(peak, 1)], float)

    def ppm(self, name: str) -> float:
        """Of the strongest line."""
        return float(max(self.lines(name), key=lambda line: line[1])[0])


@dataclass(frozen=True, eq=False)
class Resonances(Signals):
    """Signals with the table of what to look for in them."""

    table: Table
    larmor_mhz: float
    strongest_hz: float | None = None  # the strongest line as acquired, if there is a spectrum and it has one
    mirror: bool | None = None  # whether `data` have been conjugated; None while the sign in frequency is open
    with_water: Array | None = None  # a single voxel's `data` before its water was removed

    def hz(self, ppm: Array | float) -> Array:
        return np.asarray((ppm - self.table.carrier_ppm) * self.larmor_mhz)

    @property
    def water_is_strongest(self) -> bool:
        band = self.table.water_ppm
        return bool(
            band and self.strongest_hz is not None and self.hz(min(band)) < self.strongest_hz < self.hz(max(band))
        )

    @property
    def width_hz(self) -> float:
        return float(1 / np.median(np.diff(np.unique(self.times_s))))

    @property
    def basis(self) -> Array:
        """`[time, peak]`, without decay."""
        tables = map(self.table.lines, self.table.peaks)
        return np.stack(
            [lineshapes.lines(self.times_s, self.hz(ppm)) @ shares for ppm, shares in map(np.transpose, tables)], 1
        )

    def band(self, range_ppm: tuple[float, float] | None) -> Array:
        """`[time, column]`; no columns where it would take up the peaks too."""
        columns = lineshapes.band(self.times_s, *self.hz(np.sort(range_ppm))) if range_ppm else self.basis[:, :0]
        taken = np.linalg.norm(columns.conj().T @ self.basis, axis=0) / np.linalg.norm(self.basis, axis=0)
        return columns[:, : 0 if taken.max() > 0.8 else None]
