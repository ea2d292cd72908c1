"""Tables of resonances, the nucleus, the sign in frequency and the ppm axis."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Gadget, Scan
from mrdnode.core.documents import Library, read_document
from mrdnode.core.sampling import user_numbers
from mrdnode.core.settings import validate
from mrdnode.gadgets.spectroscopy.messages import PROTON_MHZ_PER_T, Resonances, Signals, Table
from mrdnode.toolbox.spectroscopy import lineshapes
from mrdnode.toolbox.spectroscopy.survey import FEWEST_TIMES, Survey

TABLES = Library("table", "mrdnode.config.peaks")

_NUCLEI = ("1H", "31P", "13C")
_DECISIVE = 2.0  # in `Survey.evidence`: one clear line more, which noise hardly ever gives
_NOMINAL_FIELD = 0.045  # A "3 T" magnet may have 2.89 T; sodium lies 5.2% from carbon.


class Peaks(Gadget):
    """Say which resonances to look for, settle the sign in frequency, and take the ppm axis from the header."""

    table: Literal["auto", "1H", "31P", "13C", "water-fat"] = Field(
        "auto", description="A stock table. `auto` takes the nucleus from the header, or else from the peaks."
    )
    file: Path | None = Field(None, description="A table of your own, in YAML, in its place.")
    carrier_ppm: float | None = Field(
        None, description="Where the receiver is tuned, in place of the header's or the table's."
    )
    mirror: bool | None = Field(
        None,
        description="Whether a signal that turns as exp(+2πi f t) lies below the carrier. The wrong choice mirrors the "
        "spectrum. By default the known peaks decide; where they cannot, it lies above.",
    )

    def check(self, scan: Scan) -> None:
        _larmor_mhz(self._candidates(scan)[0], scan)

    def process(self, all_signals: Iterator[Signals], scan: Scan) -> Iterator[Resonances]:
        tables, mirror, survey = self._candidates(scan), self.mirror, None
        if mirror is not None:
            _note_sign(mirror, "as set", scan)
        for signals in all_signals:
            line_hz = None
            if len(np.unique(signals.times_s)) >= FEWEST_TIMES:
                survey = Survey(signals.data, signals.times_s)
                tables, mirror = _settled(survey, tables, mirror, scan)
                line_hz = survey.strongest_hz and survey.strongest_hz * (-1 if mirror else 1)
            data = signals.data.conj() if mirror else signals.data
            found = Resonances(
                data, signals.times_s, signals.like, tables[0], _larmor_mhz(tables[0], scan), line_hz, mirror
            )
            _check_conditioning(found, scan)
            yield replace(found, residual=signals.residual, variance=signals.variance, water_level=signals.water_level)
        if mirror is None and survey is not None:  # From a few echoes, `separate` settles it.
            _note_sign(False, f"as for {scan.sampling().vendor.name}, since no known peaks settle it", scan)

    def _candidates(self, scan: Scan) -> list[Table]:
        """The likeliest first."""
        if self.file:
            documents = [read_document(self.file)]
        elif self.table != "auto":
            documents = [TABLES.stock(self.table)]
        else:
            nucleus = _stated_nucleus(scan)
            if nucleus not in (None, *_NUCLEI):
                raise DataError(f"the header's nucleus is {nucleus}, which has no stock table; give peaks.file")
            if nucleus:
                scan.note(f"the nucleus is {nucleus}, as the header says (peaks.table)")
            documents = [TABLES.stock(name) for name in ([nucleus] if nucleus else _NUCLEI)]
        tables = [validate(Table, document.value, document.where) for document in documents]
        stated_ppm = user_numbers(scan.header.userParameters).get("CarrierPpm")
        if (carrier_ppm := stated_ppm if self.carrier_ppm is None else self.carrier_ppm) is None:
            return tables
        return [tables[0].model_copy(update={"carrier_ppm": carrier_ppm})]


def _stated_mhz_and_tesla(scan: Scan) -> tuple[float, float]:
    system = scan.header.acquisitionSystemInformation
    tesla = (system and system.systemFieldStrength_T) or 0
    return scan.header.experimentalConditions.H1resonanceFrequency_Hz / 1e6, tesla


def _stated_nucleus(scan: Scan) -> str | None:
    """The standard has no field for it. Writers use a user parameter, or put its frequency in the proton's place."""
    for entry in scan.header.userParameters.userParameterString if scan.header.userParameters else []:
        mass, element = re.search(r"\d+", entry.value), re.search(r"[A-Za-z]+", entry.value)
        if entry.name.lower().endswith("nucleus") and mass and element:
            return mass[0] + element[0].capitalize()
    mhz, tesla = _stated_mhz_and_tesla(scan)
    if not 0.1 * PROTON_MHZ_PER_T * tesla < mhz < 0.5 * PROTON_MHZ_PER_T * tesla:
        return None
    for name in _NUCLEI:
        document = TABLES.stock(name)
        if math.isclose(mhz / tesla, validate(Table, document.value, document.where).mhz_per_t, rel_tol=_NOMINAL_FIELD):
            return name
    return f"one of {mhz / tesla:.2f} MHz/T"


def _larmor_mhz(table: Table, scan: Scan) -> float:
    stated_mhz, tesla = _stated_mhz_and_tesla(scan)
    expected_mhz = tesla * table.mhz_per_t
    if math.isclose(stated_mhz, expected_mhz, rel_tol=0.1) and stated_mhz > 0:
        return stated_mhz  # Some writers put the frequency of the observed nucleus there.
    if max(stated_mhz, expected_mhz) <= 0:
        raise DataError("the header has neither H1resonanceFrequency_Hz nor a field strength, so there is no ppm axis")
    return stated_mhz * table.mhz_per_t / PROTON_MHZ_PER_T if stated_mhz > 0 else expected_mhz


def _evidence(survey: Survey, table: Table, mirror: bool, scan: Scan) -> float:
    mhz = _larmor_mhz(table, scan)
    ppm = [*map(table.ppm, table.peaks), *([np.mean(table.water_ppm)] if table.water_ppm else [])]
    lines_hz = (np.array(ppm) - table.carrier_ppm) * mhz
    return survey.evidence(-lines_hz if mirror else lines_hz, table.search_ppm * mhz)


def _settled(survey: Survey, tables: list[Table], mirror: bool | None, scan: Scan) -> tuple[list[Table], bool | None]:
    """The tables and the sign, narrowed down as far as the lines of this volume allow."""
    signs = [False, True] if mirror is None else [mirror]
    evidence = np.array([[_evidence(survey, table, sign, scan) for sign in signs] for table in tables])
    best = int(evidence.max(axis=1).argmax())
    # The header's silence speaks for protons, and a longer table has more chances.
    if evidence[best].max() < 1.3 * evidence[0].max() + 2 * _DECISIVE:
        best = 0
    if best:
        scan.warn(
            f"the header names no nucleus, and the peaks are those of {tables[best].nucleus}, so its table is used; "
            "set peaks.table to be sure"
        )
    if mirror is None and np.ptp(evidence[best]) > _DECISIVE:
        mirror = bool(evidence[best].argmax())
        _note_sign(mirror, "as the known peaks show", scan)
        return [tables[best]], mirror
    return [tables[best]] if best else tables, mirror


def _note_sign(mirror: bool, source: str, scan: Scan) -> None:
    scan.note(f"the sign in frequency is {'reversed' if mirror else 'standard'}, {source} (peaks.mirror)")


def _check_conditioning(found: Resonances, scan: Scan) -> None:
    names = list(found.table.peaks)
    if len(np.unique(found.times_s)) < len(names):
        raise DataError(f"{len(found.times_s)} echo times cannot tell {len(names)} peaks apart")
    efficiencies = lineshapes.efficiencies(found.basis)
    worst, gain = names[efficiencies.argmin()], efficiencies.min() ** -0.5
    if gain > 100:
        raise DataError(f"at these echo times {worst} cannot be told from the other peaks")
    if gain > 2:
        scan.warn(f"the echo times are ill-conditioned: they raise the noise of {worst} {gain:.1f} times")
