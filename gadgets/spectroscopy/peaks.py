"""Tables of resonances, and the ppm axis."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Gadget, Scan
from mrdnode.core.documents import Library, read_document
from mrdnode.core.settings import validate
from mrdnode.gadgets.spectroscopy.messages import PROTON_MHZ_PER_T, Resonances, Signals, Table
from mrdnode.toolbox.spectroscopy import lineshapes

TABLES = Library("table", "mrdnode.config.peaks")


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
        return float(stated_mhz * table.mhz_per_t / PROTON_MHZ_PER_T if stated_mhz > 0 else expected_mhz)

    def process(self, all_signals: Iterator[Signals], scan: Scan) -> Iterator[Resonances]:
        table = self._table()
        for signals in all_signals:
            data = signals.data.conj() if self.mirror else signals.data
            found = Resonances(data, signals.times_s, signals.like, table, self._larmor_mhz(table, scan))
            if len(np.unique(found.times_s)) < len(table.peaks):
                raise DataError(f"{len(found.times_s)} echo times cannot tell {len(table.peaks)} peaks apart")
            efficiencies = lineshapes.efficiencies(found.basis)
            worst, gain = list(table.peaks)[efficiencies.argmin()], efficiencies.min() ** -0.5
            if gain > 100:
                raise DataError(f"at these echo times {worst} cannot be told from the other peaks")
            if gain > 2:
                scan.warn(f"the echo times are ill-conditioned: they raise the noise of {worst} {gain:.1f} times")
            yield found
