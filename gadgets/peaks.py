"""Tables of resonances, and the ppm axis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mrdnode.core import DataError, Gadget, Scan
from mrdnode.core.documents import Library, read_document
from mrdnode.core.settings import Settings, validate
from mrdnode.core.standard import Array
from mrdnode.gadgets.echoes import Signals
from mrdnode.toolbox import spectral

TABLES = Library("table", "mrdnode.config.peaks")

_PROTON_MHZ_PER_T = 42.577


class Table(Settings):
    description: str = ""
    nucleus: str = "1H"
    mhz_per_t: float = Field(_PROTON_MHZ_PER_T, gt=0)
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

    def hz(self, ppm: Array | float) -> Array:
        return np.asarray((ppm - self.table.carrier_ppm) * self.larmor_mhz)

    @property
    def width_hz(self) -> float:
        return float(1 / np.median(np.diff(np.unique(self.times_s))))

    @property
    def basis(self) -> Array:
        """`[time, peak]`, without decay."""
        tables = map(self.table.lines, self.table.peaks)
        return np.stack(
            [spectral.lines(self.times_s, self.hz(ppm)) @ shares for ppm, shares in map(np.transpose, tables)], 1
        )

    def band(self, range_ppm: tuple[float, float] | None) -> Array:
        """`[time, column]`; no columns where it would take up the peaks too."""
        columns = spectral.band(self.times_s, *self.hz(np.sort(range_ppm))) if range_ppm else self.basis[:, :0]
        taken = np.linalg.norm(columns.conj().T @ self.basis, axis=0) / np.linalg.norm(self.basis, axis=0)
        return columns[:, : 0 if taken.max() > 0.8 else None]


class Peaks(Gadget):
    """Say which resonances to look for, and take the ppm axis from the header's resonance frequency."""

    table: Literal["1H", "31P", "13C", "water-fat"] = Field("1H", description="A stock table.")
    file: Path | None = Field(None, description="A table of your own, in YAML, in its place.")
    carrier_ppm: float | None = Field(None, description="Where the receiver is tuned, in place of the table's.")
    mirror: bool = Field(False, description="A signal that turns as exp(+2πi f t) lies below the carrier, not above.")

    def check(self, scan: Scan) -> None:
        self._larmor_mhz(self._table(), scan)

    def _table(self) -> Table:
        document = read_document(self.file) if self.file else TABLES.stock(self.table)
        table = validate(Table, document.value, document.where)
        return table if self.carrier_ppm is None else table.model_copy(update={"carrier_ppm": self.carrier_ppm})

    def _larmor_mhz(self, table: Table, scan: Scan) -> float:
        system = scan.header.acquisitionSystemInformation
        stated_mhz = scan.header.experimentalConditions.H1resonanceFrequency_Hz / 1e6
        expected_mhz = ((system and system.systemFieldStrength_T) or 0) * table.mhz_per_t
        if math.isclose(stated_mhz, expected_mhz, rel_tol=0.1) and stated_mhz > 0:
            return float(stated_mhz)  # Some writers put the frequency of the observed nucleus there.
        if max(stated_mhz, expected_mhz) <= 0:
            raise DataError(
                "the header has neither H1resonanceFrequency_Hz nor a field strength, so there is no ppm axis"
            )
        return float(stated_mhz * table.mhz_per_t / _PROTON_MHZ_PER_T if stated_mhz > 0 else expected_mhz)

    def process(self, all_signals: Iterator[Signals], scan: Scan) -> Iterator[Resonances]:
        table = self._table()
        for signals in all_signals:
            data = signals.data.conj() if self.mirror else signals.data
            found = Resonances(data, signals.times_s, signals.like, table, self._larmor_mhz(table, scan))
            if len(np.unique(found.times_s)) < len(table.peaks):
                raise DataError(f"{len(found.times_s)} echo times cannot tell {len(table.peaks)} peaks apart")
            efficiencies = spectral.efficiencies(found.basis)
            worst, gain = list(table.peaks)[efficiencies.argmin()], efficiencies.min() ** -0.5
            if gain > 100:
                raise DataError(f"at these echo times {worst} cannot be told from the other peaks")
            if gain > 2:
                scan.warn(f"the echo times are ill-conditioned: they raise the noise of {worst} {gain:.1f} times")
            yield found
