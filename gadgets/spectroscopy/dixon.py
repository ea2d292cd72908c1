"""Dixon separation of water and fat."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Gadget, Image, Scan
from mrdnode.core.messages import MAIN, MetaValue
from mrdnode.core.standard import Array
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.pixel_fits import residual_in
from mrdnode.gadgets.spectroscopy.messages import Resonances
from mrdnode.toolbox.spectroscopy.dixon import EchoModel, Separation, separated
from mrdnode.toolbox.spectroscopy.dixon_bipolar import Readout, as_unipolar
from mrdnode.toolbox.spectroscopy.dixon_field import Cells, coarse_field, separated_in_smooth_field

_BODY_PPM = 8.0  # Beside air, in the neck or at the edge of the bore, the field is off by up to this.
_MOST_PERIODS = 1.5  # Beyond this a search finds only more aliases of the same fits.
# By how much one sign's cost must exceed the other's. A real chest of three echoes gives 15%.
_DECISIVE, _DOUBTFUL = 0.1, 0.03
_TISSUE = 0.1  # of the peak signal: the pixels whose residual is judged
_MOST_UNEXPLAINED, _MOST_OVER_NOISE = 0.05, 1.5  # A misfit must pass both. That chest leaves 1.5%.


@dataclass(frozen=True, eq=False)
class _Echoes:
    """One slice or volume, under one sign in frequency."""

    found: Resonances
    readout: Readout | None  # of bipolar echoes
    reach_hz: float

    @cached_property
    def model(self) -> EchoModel:
        return EchoModel(self.found.times_s, self.found.basis)

    @property
    def voxel_mm(self) -> list[float]:
        header = self.found.like.header
        sizes_mm = (header["field_of_view"] / header["matrix_size"])[::-1]
        return [float(size) if size > 0 else 1.0 for size in sizes_mm]

    @cached_property
    def signals(self) -> Array:
        if self.readout is None:
            return self.found.data
        return as_unipolar(self.found.data, self.model, self.readout, self.voxel_mm, self.reach_hz)

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(self.signals, self.voxel_mm)

    @cached_property
    def mirrored(self) -> "_Echoes":
        readout = self.readout and replace(self.readout, px_per_hz=-self.readout.px_per_hz)
        return _Echoes(replace(self.found, data=self.found.data.conj()), readout, self.reach_hz)

    def fit(self) -> Separation:
        return separated_in_smooth_field(self.signals, self.model, self.voxel_mm, self.reach_hz)


class Separate(Gadget):
    """Dixon separation of known peaks, from as few echo times as peaks.

    With more, the field (series 480) and R2* are fitted too, and the images show each peak as at the first echo.
    """

    search_ppm: float | None = Field(
        None,
        ge=0,
        description="The largest offset of the field. Where it is larger, the peaks swap. By default 8 for water and "
        "fat, and else the table's. 0 fits neither field nor R2*.",
    )
    bipolar: bool | None = Field(
        None,
        description="Whether Cartesian echoes were read in alternating directions, which leaks water into fat unless "
        "corrected. By default the readouts' flags tell; set it if the writer has turned the lines already.",
    )
    field_map: bool = Field(True, description="Emit the field, in Hz.")
    r2_star_map: bool = Field(False, description="Emit R2*, in 1/s, as series 490.")

    def process(self, messages: Iterator[Resonances], scan: Scan) -> Iterator[Image]:
        mirror: bool | None = None  # beyond what `peaks` has done
        unsettled = 0
        for found in messages:
            echoes = _Echoes(found, self._readout(found, scan), self._reach_hz(found))
            spare = len(np.unique(found.times_s)) > len(found.table.peaks)
            if not spare:
                scan.warn("there are only as many echo times as peaks, so the field is taken to be uniform")
            if spare and echoes.reach_hz and found.data.any():
                if found.mirror is None and mirror is None:
                    mirror = _is_mirrored(echoes, scan)
                    unsettled += mirror is None
                fit = (echoes.mirrored if mirror else echoes).fit()
            else:
                if echoes.readout and found.data.any():
                    scan.warn("the echoes are bipolar, and without a field map their phase error is not corrected")
                zeros = np.zeros(found.data.shape[1:])
                fit = separated(found.data, echoes.model, zeros, zeros, refine=False)
            if spare and echoes.reach_hz and self.field_map:
                yield found.image(fit.field_hz, roles.FIELD_MAP, SeriesDescription="field map (Hz)")
            if spare and echoes.reach_hz and self.r2_star_map:
                yield found.image(fit.rates_hz, roles.R2_STAR, SeriesDescription="R2* (1/s)")
            meta = _self_check(found, fit, scan) if spare else {}
            for number, name in enumerate(found.table.peaks):
                yield found.image(np.abs(fit.amplitudes[number]), MAIN, number, Metabolite=name, **meta)
        if unsettled and mirror is None:
            scan.note("the sign in frequency is taken to be standard, since the echoes do not settle it (peaks.mirror)")
        if unsettled and mirror:
            scan.warn(f"the first {unsettled} slices or frames had the other sign in frequency; set peaks.mirror=true")

    def _reach_hz(self, found: Resonances) -> float:
        if self.search_ppm is not None:
            return self.search_ppm * found.larmor_mhz
        table = found.table
        ppm = _BODY_PPM if {name.lower() for name in table.peaks} == {"water", "fat"} else table.search_ppm
        return min(ppm * found.larmor_mhz, _MOST_PERIODS * found.width_hz)

    def _readout(self, found: Resonances, scan: Scan) -> Readout | None:
        sampling, dwells_us = scan.sampling(found.like.series), scan.known.reversed_dwells_us
        if self.bipolar and not sampling.cartesian:
            raise DataError("bipolar is for Cartesian scans; on a trajectory, gradient_delay aligns the echoes")
        if self.bipolar is False or (self.bipolar is None and (sampling.kind != "cartesian" or sampling.both_ways)):
            return None
        reversed_s = [te / 1e3 for number, te in enumerate(scan.header.sequenceParameters.TE) if number in dwells_us]
        directions = np.where(np.isin(found.times_s, reversed_s), -1.0, 1.0)
        lines = [
            (found.hz(ppm), shares) for ppm, shares in map(np.transpose, map(found.table.lines, found.table.peaks))
        ]
        if np.ptp(directions):
            encoding = sampling.encoding
            px_per_hz = max(dwells_us.values()) * 1e-6 * encoding.encoded.fov_mm[2] / encoding.recon.voxel_mm[2]
            # A line above the carrier moves towards lower x. Turning the image or the spectrum reverses that.
            return Readout(directions, px_per_hz if sampling.mirrored != bool(found.mirror) else -px_per_hz, lines)
        if self.bipolar:
            scan.warn(
                "no readout is flagged as reversed, so the echoes' phases are aligned but fat's displacement is not"
            )
            return Readout((-1.0) ** np.arange(len(directions)), 0, lines)
        return None


def _is_mirrored(echoes: _Echoes, scan: Scan) -> bool | None:
    """Whether fat lies on the other side of water, if the data tell.

    Were fat one line, the mirrored scan would fit just as well with water and fat swapped. Only its lesser lines tell,
    and they tell most if water and fat are held to start in phase.
    """
    standard, mirrored = (
        coarse_field(each.cells, each.model, each.reach_hz, one_phase=True).cost + 1e-3  # Less is rounding.
        for each in (echoes, echoes.mirrored)
    )
    evidence, chance = math.log(standard / mirrored), 2 / math.sqrt(len(echoes.cells.weights))
    if abs(evidence) > max(_DECISIVE, 2 * chance):
        scan.note(
            f"the sign in frequency is {'reversed' if evidence > 0 else 'standard'}, as the echoes show (peaks.mirror)"
        )
        return evidence > 0
    if evidence > max(_DOUBTFUL, chance):
        scan.warn(
            "the echoes fit a little better with the sign in frequency reversed; if the peaks are swapped, "
            "set peaks.mirror=true"
        )
    return None


def _self_check(found: Resonances, fit: Separation, scan: Scan) -> dict[str, MetaValue]:
    strongest = np.abs(found.data).max(axis=0)
    residual = residual_in(strongest > _TISSUE * strongest.max(), found.data, fit.residuals)
    if residual.unexplained > _MOST_UNEXPLAINED and residual.over_noise > _MOST_OVER_NOISE:
        residual.warn(
            scan,
            "the echoes do not follow the table's peaks; look for wrong echo times or field strength, motion, or "
            "bipolar echoes without flags (separate.bipolar)",
        )
    return residual.meta
