"""The subject's heart, breath and contrast injection over the time of a scan."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from mrdnode.core.errors import ChainError, describe
from mrdnode.core.settings import Settings
from mrdnode.core.standard import TICK_MS, Array
from mrdnode.emulator.blocks import Cue

TICK_S = TICK_MS / 1000

_FIRST_BEAT_S = -0.4
_BREATH_RAMP_S = 1.5
_ECTOPIC_PREMATURITY = 0.6
# Time from the R wave in s, width in s, and height in mV in each of four leads.
_NORMAL_WAVES = [
    (-0.16, 0.025, (0.12, 0.15, 0.05, 0.10)),
    (-0.025, 0.008, (-0.10, -0.08, 0.0, -0.05)),
    (0.0, 0.010, (1.00, 1.30, 0.40, -0.80)),
    (0.028, 0.009, (-0.20, -0.25, -0.50, 0.20)),
    (0.26, 0.045, (0.25, 0.35, 0.15, -0.20)),
]
_ECTOPIC_WAVES = [(0.0, 0.028, (1.30, 1.60, -0.90, -1.20)), (0.24, 0.060, (-0.45, -0.55, 0.30, 0.40))]


class PhysiologySettings(Settings):
    heart_rate_bpm: float = Field(66, ge=20, le=600, description="The mean rate.")
    rr_variation: float = Field(0.03, ge=0, le=0.3, description="Deviation of the R-R interval, over its mean.")
    ectopic_beats: float = Field(0, ge=0, le=0.5, description="Fraction of beats that come early, with a pause after.")
    missed_beats: float = Field(0, ge=0, le=0.5, description="Fraction of beats that the heart drops.")
    missed_triggers: float = Field(0, ge=0, le=0.5, description="Fraction of beats that the scanner does not detect.")
    rr_intervals_ms: list[PositiveFloat] = Field(
        [], description="These intervals, over and over, in place of the rate."
    )
    file: Path | None = Field(
        None, description="A recorded ECG as the driver: `.npz` with `millivolts`, `rate_hz` and `beat_samples`."
    )
    ecg_noise_mv: float = Field(0.02, ge=0, description="White noise on each lead.")
    breaths_per_min: float = Field(15, ge=0, le=200, description="0 for no breathing.")
    breath_variation: float = Field(0, ge=0, le=0.3, description="Deviation of a breath's length, over its mean.")
    breath_hold: bool = Field(False, description="Hold the breath while scanning, and breathe between scans.")
    breath_hold_mismatch: float = Field(0, ge=0, le=1, description="How much deeper later holds are, of a breath.")


class Motion(NamedTuple):
    cardiac_phase: float = 0.0  # 0 to 1 from one R wave to the next
    breath: float = 0.0  # 0 breathed out, 1 breathed in

    @property
    def contraction(self) -> float:
        """0 at the R wave and 1 at the end of systole, about a third of the way through the beat."""
        angle = 2 * math.pi * self.cardiac_phase
        return math.sin((angle + 0.55 * (1 - math.cos(angle))) / 2) ** 2


class Beat(NamedTuple):
    time_s: float
    ectopic: bool = False
    detected: bool = True


class Physiology:
    """Beats and breaths are drawn as time reaches them, so that a scan can have any length."""

    def __init__(self, settings: PhysiologySettings, seed: int, injects_on_cue: bool = False) -> None:
        self.settings = settings
        self.injection_s = math.inf if injects_on_cue else 0.0
        self._recording = _Recording(settings.file) if settings.file else None
        self._coming = self._recording.beats() if self._recording else _beats(settings, seed)
        self._beats = [next(self._coming)]
        self._breath_rng = np.random.default_rng([seed, 2])
        self._breath_starts_s = [-1.0]
        self._breathing_changes = [(-math.inf, not settings.breath_hold)]

    def cue(self, cue: Cue, time_s: float) -> None:
        if cue is Cue.INJECT:
            self.injection_s = time_s
        elif self.settings.breath_hold:
            self._breathing_changes.append((time_s, cue is Cue.REST))

    def _beat_index(self, time_s: float) -> int:
        """The last beat at or before `time_s`."""
        while self._beats[-1].time_s <= time_s + 1e-9:
            self._beats.append(next(self._coming))
        return max(bisect_right(self._beats, time_s + 1e-9, key=lambda beat: beat.time_s) - 1, 0)

    def beats_between(self, start_s: float, stop_s: float) -> list[Beat]:
        last = self._beat_index(stop_s)
        return [beat for beat in self._beats[self._beat_index(start_s) : last + 1] if beat.time_s > start_s + 1e-9]

    def last_trigger_s(self, time_s: float) -> float:
        index = self._beat_index(time_s)
        while index and not self._beats[index].detected:
            index -= 1
        return self._beats[index].time_s

    def next_trigger_s(self, time_s: float) -> float:
        while True:
            beat = self._beats[self._beat_index(time_s) + 1]
            if beat.detected:
                return beat.time_s
            time_s = beat.time_s

    def motion(self, time_s: float) -> Motion:
        index = self._beat_index(time_s)
        start_s, end_s = self._beats[index].time_s, self._beats[index + 1].time_s
        return Motion(max(time_s - start_s, 0) / (end_s - start_s), self.breath(time_s))

    def breath(self, time_s: float) -> float:
        if not self.settings.breaths_per_min:
            return 0.0
        starts = self._breath_starts_s
        while starts[-1] <= time_s:
            spread = self.settings.breath_variation * np.clip(self._breath_rng.normal(), -2.5, 2.5)
            starts.append(starts[-1] + 60 / self.settings.breaths_per_min * (1 + spread))
        index = bisect_right(starts, time_s) - 1
        free = math.sin(math.pi * (time_s - starts[index]) / (starts[index + 1] - starts[index])) ** 4
        change = bisect_right(self._breathing_changes, (time_s, True)) - 1
        since_s, breathing = self._breathing_changes[change]
        ramp = math.sin(math.pi / 2 * min((time_s - since_s) / _BREATH_RAMP_S, 1)) ** 2
        freedom = ramp if breathing else 1 - ramp
        return freedom * free + (1 - freedom) * (self.settings.breath_hold_mismatch if change > 1 else 0)

    def ecg_mv(self, times_s: Array) -> Array:
        """`[4 leads, time]`, without noise."""
        if self._recording:
            return self._recording.leads_mv(times_s)
        leads = np.zeros((4, len(times_s)))
        for beat in self.beats_between(times_s[0] - 0.8, times_s[-1] + 0.4):
            for offset_s, width_s, heights in _ECTOPIC_WAVES if beat.ectopic else _NORMAL_WAVES:
                leads += np.outer(heights, np.exp(-0.5 * ((times_s - beat.time_s - offset_s) / width_s) ** 2))
        return leads


def _on_tick(time_s: float) -> float:
    """So that time stamps, the trigger channel and the ECG agree on every beat."""
    return round(time_s / TICK_S) * TICK_S


def _beats(settings: PhysiologySettings, seed: int) -> Iterator[Beat]:
    rng = np.random.default_rng([seed, 1])
    given_ms = cycle(settings.rr_intervals_ms)
    time_s = _FIRST_BEAT_S
    yield Beat(time_s)
    while True:
        spread = settings.rr_variation * np.clip(rng.normal(), -2.5, 2.5)
        interval_s = max(next(given_ms, 60_000 / settings.heart_rate_bpm * (1 + spread)) / 1000, 0.05)
        ectopic, dropped, undetected = rng.random(3)
        time_s += interval_s
        early = bool(ectopic < settings.ectopic_beats)
        if dropped >= settings.missed_beats:
            at_s = time_s - early * (1 - _ECTOPIC_PREMATURITY) * interval_s
            yield Beat(_on_tick(at_s), early, bool(undetected >= settings.missed_triggers))


class _Recording:
    """Played from its first beat to its last, over and over."""

    def __init__(self, file: Path) -> None:
        try:
            with np.load(file) as arrays:
                signal, rate_hz, beats = (arrays["millivolts"], float(arrays["rate_hz"]), arrays["beat_samples"])
            self._leads_mv = signal.reshape(len(signal), -1).T
        except Exception as error:
            wanted = "an .npz with millivolts, rate_hz and beat_samples"
            raise ChainError(f"physiology.file: {file} is not {wanted} ({describe(error)})") from error
        if rate_hz <= 0 or len(beats) < 2 or np.diff(beats.astype(float)).min() < 0.05 * rate_hz:
            raise ChainError(f"physiology.file: {file} needs two or more beat_samples, ascending and 50 ms apart")
        self._beats_s = (beats - beats[0]) / rate_hz
        self._times_s = (np.arange(len(signal)) - int(beats[0])) / rate_hz

    def beats(self) -> Iterator[Beat]:
        start_s = _FIRST_BEAT_S
        while True:
            yield from (Beat(_on_tick(start_s + time_s)) for time_s in self._beats_s[:-1])
            start_s += self._beats_s[-1]

    def leads_mv(self, times_s: Array) -> Array:
        within_s = (times_s - _FIRST_BEAT_S) % self._beats_s[-1]
        near = slice(*np.searchsorted(self._times_s, [within_s.min() - 0.1, within_s.max() + 0.1]))
        leads = [np.interp(within_s, self._times_s[near], lead[near]) for lead in self._leads_mv[:4]]
        return np.array([leads[index % len(leads)] for index in range(4)])
