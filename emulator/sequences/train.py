"""Turns the shots of a spoiled gradient echo into blocks."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pypulseq as pp

from mrdnode.core.errors import ChainError
from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import STRAIGHT, Block, Cue, Event, View
from mrdnode.emulator.scanner import GAMMA_HZ_PER_T, Scanner
from mrdnode.emulator.sequences.bipolar import Bipolar
from mrdnode.emulator.sequences.gradient_echo import READY_S, GradientEcho

_SPOILER_CYCLES = 4
_RF_SPOILING_DEG = 117
_WATER_PULSE_S = 30e-3


@dataclass(frozen=True)
class Line:
    """One readout along `direction`, whose echo lies at `offset_per_m`; both on the view's axes."""

    direction: Sequence[float]
    offset_per_m: Sequence[float] = (0, 0, 0)
    labels: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Shot:
    """One excitation and the lines read after it."""

    lines: Sequence[Line]
    view: View = STRAIGHT
    slice_mm: float = 0


@dataclass(frozen=True)
class FrameIndex:
    repetition: int
    phase: int
    echo: int
    flow: int = 0


def system_of(scanner: Scanner) -> Event:
    return pp.Opts(
        max_grad=scanner.max_gradient_mt_per_m,
        grad_unit="mT/m",
        max_slew=scanner.max_slew_t_per_m_s,
        slew_unit="T/m/s",
        grad_raster_time=scanner.gradient_raster_us * 1e-6,
        block_duration_raster=scanner.gradient_raster_us * 1e-6,
        rf_raster_time=scanner.rf_raster_us * 1e-6,
        adc_raster_time=scanner.adc_raster_us * 1e-6,
        rf_dead_time=scanner.rf_dead_time_us * 1e-6,
        rf_ringdown_time=scanner.rf_ringdown_us * 1e-6,
        gamma=GAMMA_HZ_PER_T,
        B0=scanner.field_t,
    )


@cache
def _label(name: str, value: int) -> Event:
    return pp.make_label(name, "SET", value)


class Train:
    """Turns shots into blocks. Every lobe has a fixed timing, and room for its largest area in any direction."""

    def __init__(
        self,
        settings: GradientEcho,
        scanner: Scanner,
        *,
        matrix: int,
        fov_mm: float,
        reach_per_m: float = 0,
        voxel_z_mm: float | None = None,
        lines_per_shot: int = 1,
        shots_per_tr: int = 1,
        selective: bool = True,
    ) -> None:
        """`reach_per_m` is the largest phase encoding. `shots_per_tr` slices share the repetition time."""
        self._settings, self._scanner, self._system = settings, scanner, system_of(scanner)
        self._shots = 0
        self._labels: dict[str, int] = {}
        # Stepped echo times are stored conjugated, which turns k round; reversed gradients turn it back.
        self._polarity = -1 if settings.echo_steps > 1 else 1
        self._rf, self._select, self._rephase_per_m = self._excitation(selective)
        self._read, self._adc, self._before_echo_per_m, echo_s = self._readout(matrix, fov_mm)
        self._spoil_per_m = _SPOILER_CYCLES * 1e3 / (voxel_z_mm or settings.thickness_mm)
        after_echo_per_m = self._read.area - self._before_echo_per_m
        self._prephaser = self._lobe(math.hypot(self._before_echo_per_m, reach_per_m + abs(self._rephase_per_m)))
        self._rewinder = self._lobe(math.hypot(self._read.area, 2 * reach_per_m))
        self._spoiler = self._lobe(after_echo_per_m + reach_per_m + self._spoil_per_m)
        self._preparation = self._water_suppression() if settings.water_suppression else []
        self._excite_s = self._on_raster(pp.calc_duration(self._rf, *filter(None, [self._select])))

        self._prephase_s, self._read_s, self._rewind_s, self._spoil_s = (
            pp.calc_duration(lobe) for lobe in (self._prephaser, self._read, self._rewinder, self._spoiler)
        )
        self._bipolar = Bipolar(settings.b_values_s_per_mm2, settings.venc_cm_s, self._system)
        shortest_te_s = self._excite_s - self._rf.delay - self._rf.center + self._prephase_s + echo_s
        # Flow and diffusion would act on an unrephased slice all through a long echo time.
        waits = self._select and (self._bipolar.lobe or (settings.echo_steps > 1 and not settings.water_suppression))
        self._rephaser = self._lobe(self._rephase_per_m) if waits else None
        encode_s = self._bipolar.duration_s + (pp.calc_duration(self._rephaser) if waits else 0)
        shortest_te_s += encode_s
        self._te_delay_s = self._slack("te_ms", settings.te_ms, shortest_te_s)
        self._longest_step_s = self._on_raster((settings.echo_steps - 1) * settings.echo_step_ms / 1e3, round)
        busy_s = sum(block.duration_s for block in self._preparation) + self._excite_s + self._prephase_s
        busy_s += self._te_delay_s + self._longest_step_s + self._spoil_s + encode_s
        busy_s += lines_per_shot * (self._read_s + self._rewind_s) - self._rewind_s
        self._tr_delay_s = self._on_raster(self._slack("tr_ms", settings.tr_ms, busy_s * shots_per_tr) / shots_per_tr)
        self.shot_s = busy_s + self._tr_delay_s
        self._shots_per_tr = shots_per_tr

    def _on_raster(self, time_s: float, rounding: Callable[[float], int] = math.ceil) -> float:
        raster_s: float = self._system.grad_raster_time
        return rounding(time_s / raster_s - 1e-6) * raster_s

    def _slack(self, key: str, wanted_ms: float | None, shortest_s: float) -> float:
        if wanted_ms is not None and wanted_ms < shortest_s * 1e3 - 1e-6:
            shortest_ms = math.ceil(shortest_s * 1e5 - 1e-6) / 100
            raise ChainError(f"sequence.{key}: {wanted_ms:g} is too short; this scanner needs {shortest_ms:g} or more")
        return 0.0 if wanted_ms is None else self._on_raster(wanted_ms / 1e3 - shortest_s, round)

    def _require_gradient(self, hz_per_m: float, cause: str) -> None:
        needed, most = hz_per_m / GAMMA_HZ_PER_T * 1e3, self._scanner.max_gradient_mt_per_m
        if needed > most:
            raise ChainError(f"sequence.{cause} needs a gradient of {needed:.4g} mT/m; the scanner allows {most:g}")

    def _lobe(self, area_per_m: float) -> Event:
        return pp.make_trapezoid("x", area=area_per_m, system=self._system)

    def _excitation(self, selective: bool) -> tuple[Event, Event, float]:
        settings, system = self._settings, self._system
        flip, duration_s = math.radians(settings.flip_deg), self._on_raster(settings.rf_ms / 1e3)
        common = {"duration": duration_s, "delay": system.rf_dead_time, "system": system, "use": "excitation"}
        if not selective:
            return pp.make_block_pulse(flip, **common), None, 0.0
        lobes = 4
        cause = f"thickness_mm: {settings.thickness_mm:g} with rf_ms {settings.rf_ms:g}"
        self._require_gradient(lobes / duration_s / settings.thickness_mm * 1e3, cause)
        rf, select, rephaser = pp.make_sinc_pulse(
            flip,
            slice_thickness=settings.thickness_mm / 1e3,
            apodization=0.5,
            time_bw_product=lobes,
            center_pos=settings.rf_centre,
            return_gz=True,
            **common,
        )
        return rf, select, rephaser.area

    def _readout(self, matrix: int, fov_mm: float) -> tuple[Event, Event, float, float]:
        """The gradient, the ADC, and the area and time before the sample at k = 0."""
        settings, dwell_s = self._settings, self._settings.dwell_us * 1e-6
        full = matrix * settings.oversampling
        skipped = min(2 * round(full * (1 - settings.echo_fraction) / 2), full // 2)
        amplitude = 1e3 / (fov_mm * settings.oversampling * dwell_s)
        self._require_gradient(amplitude, f"dwell_us: {settings.dwell_us:g} with a field of view of {fov_mm:g} mm")
        flat_s = self._on_raster((full - skipped) * dwell_s)
        rise_s = self._on_raster(amplitude / self._system.max_slew)
        read = pp.make_trapezoid("x", amplitude=amplitude, flat_time=flat_s, rise_time=rise_s, system=self._system)
        adc = pp.make_adc(full - skipped, dwell=dwell_s, delay=rise_s, system=self._system)
        before_s = (full // 2 - skipped + 0.5) * dwell_s
        return read, adc, amplitude * (rise_s / 2 + before_s), rise_s + before_s

    def _water_suppression(self) -> list[Block]:
        rf = pp.make_gauss_pulse(
            math.pi / 2,
            duration=_WATER_PULSE_S,
            time_bw_product=2,
            dwell=self._system.grad_raster_time,
            delay=self._system.rf_dead_time,
            system=self._system,
            use="saturation",
        )
        # Its own strength, or the imaging spoiler would bring the saturated water back as an echo.
        crusher = self._lobe(math.e * self._spoil_per_m)
        crush = Block(pp.calc_duration(crusher), self._along(crusher, np.ones(3)))
        return [Block(self._on_raster(pp.calc_duration(rf)), rf=rf), crush]

    def _moving(self, lobe: Event, duration_s: float, area_per_m: Array, view: View) -> Block:
        return Block(duration_s, self._along(lobe, area_per_m @ view.axes / lobe.area), view=view)

    def shot(
        self, shot: Shot, echo: int = 0, labels: Mapping[str, int] | None = None, flow: int = 0
    ) -> Iterator[Block]:
        """Without `labels` it is a dummy: the same pulses and gradients, but no ADC."""
        view, turn = replace(shot.view, conjugate=self._polarity < 0), self._shots // self._shots_per_tr
        self._shots += 1
        phase = math.radians(_RF_SPOILING_DEG * (turn * (turn + 1) // 2) % 360)
        rf, adc = copy(self._rf), copy(self._adc)
        rf.freq_offset = self._polarity * self._select.amplitude * shot.slice_mm / 1e3 if self._select else 0.0
        rf.phase_offset, adc.phase_offset = phase - 2 * math.pi * rf.freq_offset * rf.center, phase
        settings = self._settings
        if settings.flips_deg:
            rf.signal = rf.signal * (settings.flips_deg[echo] / settings.flip_deg)
        step_s = self._on_raster(echo % settings.echo_steps * settings.echo_step_ms / 1e3, round)
        yield from self._preparation
        yield Block(self._excite_s, self._along(self._select, view.axes[2]) if self._select else (), rf=rf, view=view)
        if self._rephaser:
            yield Block(pp.calc_duration(self._rephaser), self._along(self._rephaser, view.axes[2]), view=view)
        for scale in self._bipolar.scales(echo, flow):
            yield Block(self._bipolar.duration_s / 2, self._along(self._bipolar.lobe, scale * view.axes[2]), view=view)
        if self._te_delay_s + step_s:
            yield Block(self._te_delay_s + step_s)
        k_per_m = np.array([0, 0, 0 if self._rephaser else -self._rephase_per_m])
        for index, line in enumerate(shot.lines):
            direction = np.asarray(line.direction, float)
            start_per_m = np.asarray(line.offset_per_m) - direction * self._before_echo_per_m
            lobe, duration_s = (self._rewinder, self._rewind_s) if index else (self._prephaser, self._prephase_s)
            yield self._moving(lobe, duration_s, start_per_m - k_per_m, view)
            gradients = self._along(self._read, direction @ view.axes)
            if labels is None:
                yield Block(self._read_s, gradients, view=view)
            else:
                yield Block(self._read_s, gradients, adc=adc, labels=self._set({**labels, **line.labels}), view=view)
            k_per_m = start_per_m + direction * self._read.area
        # Every shot leaves the same moment behind, which RF spoiling needs.
        yield self._moving(self._spoiler, self._spoil_s, np.array([0, 0, self._spoil_per_m]) - k_per_m, view)
        if rest_s := self._tr_delay_s + self._longest_step_s - step_s:
            yield Block(rest_s)

    def _set(self, labels: Mapping[str, int]) -> list[Event]:
        changed = [_label(name, value) for name, value in labels.items() if self._labels.get(name) != value]
        self._labels.update(labels)
        return changed

    def scan(self, shots_of: Callable[[FrameIndex], Sequence[Shot]]) -> Iterator[Block]:
        """The loops around the frames: mask and contrast scan, echo times, heartbeats, cardiac phases."""
        settings = self._settings
        dummies = shots_of(FrameIndex(0, 0, 0))[: self._shots_per_tr]
        for scan_set in range(1 + (settings.mask or bool(settings.venc_cm_s))):
            flow = scan_set * (not settings.mask)
            if scan_set and settings.mask:
                yield Block(self._on_raster(settings.rest_s - READY_S), cue=Cue.REST)
                yield Block(READY_S, cue=Cue.GET_READY)
                yield Block(0.0, cue=Cue.INJECT)
            for echo, repetition in np.ndindex(settings.contrasts, settings.frames):
                if repetition == 0 and (echo == 0 or settings.flips_deg):
                    yield from self._idle(dummies, settings.dummies * self._shots_per_tr * self.shot_s, echo)
                if settings.gating:
                    trigger = pp.make_trigger("physio1", system=self._system)
                    yield Block(self._on_raster(pp.calc_duration(trigger)), trigger=trigger)
                    yield from self._idle(dummies, settings.gating.delay_ms / 1e3, echo)
                for phase in range(settings.phases):
                    shots = shots_of(FrameIndex(repetition, phase, echo, flow))
                    labels = {"SET": scan_set, "ECO": echo, "REP": repetition, "PHS": phase}
                    for shot in shots:
                        yield from self.shot(shot, echo, labels, flow)
                    if settings.gating and settings.gating.interval_ms and phase < settings.phases - 1:
                        gap_s = self._slack("gating.interval_ms", settings.gating.interval_ms, len(shots) * self.shot_s)
                        yield from self._idle(dummies, gap_s, echo)

    def _idle(self, dummies: Sequence[Shot], duration_s: float, echo: int) -> Iterator[Block]:
        """Keep up the steady state for the whole number of repetition times that is nearest to `duration_s`."""
        for _ in range(round(duration_s / self.shot_s / len(dummies))):
            for shot in dummies:
                yield from self.shot(shot, echo * bool(self._settings.flips_deg))

    def _along(self, lobe: Event, scales: Iterable[float]) -> list[Event]:
        """A copy of `lobe` on each axis that has a share in it."""
        gradients = []
        for channel, scale in zip("xyz", scales, strict=True):
            if abs(scale) > 1e-9:
                gradients.append(pp.scale_grad(lobe, self._polarity * float(scale)))
                gradients[-1].channel = channel
        return gradients
