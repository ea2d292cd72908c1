"""A Pulseq block, and the integrals of its gradients."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from mrdnode.core.errors import ChainError
from mrdnode.core.standard import Array
from mrdnode.emulator.scanner import GAMMA_HZ_PER_T, Scanner

Event = Any  # pypulseq's events are plain namespaces, in seconds, Hz and Hz/m.

_LIMIT_SLACK = 1.001  # Pulseq files round to six digits.


class Cue(Enum):
    """What the operator does between pulses, which Pulseq cannot express."""

    REST = auto()
    GET_READY = auto()
    INJECT = auto()


@dataclass(frozen=True, eq=False)
class View:
    """The image axes (rows: read, phase, slice) in terms of the gradient axes, and the encoding space."""

    axes: Array = field(default_factory=lambda: np.eye(3))
    encoding: int = 0


STRAIGHT = View()


@dataclass(frozen=True, eq=False)
class Block:
    duration_s: float
    gradients: Sequence[Event] = ()
    rf: Event = None
    adc: Event = None
    labels: Sequence[Event] = ()
    trigger: Event = None
    cue: Cue | None = None
    view: View = STRAIGHT

    @cached_property
    def corners(self) -> list[tuple[int, Array, Array]]:
        """Each gradient's axis, and the times and amplitudes between which it is linear."""
        return [("xyz".index(gradient.channel), *_corners(gradient)) for gradient in self.gradients]

    @cached_property
    def area_per_m(self) -> Array:
        area = np.zeros(3)
        for gradient in self.gradients:
            if gradient.type == "trap":
                width_s = gradient.flat_time + (gradient.rise_time + gradient.fall_time) / 2
                area["xyz".index(gradient.channel)] = gradient.amplitude * width_s
            else:
                times_s, amplitudes = _corners(gradient)
                area["xyz".index(gradient.channel)] = np.trapezoid(amplitudes, times_s)
        return area

    def gradient_hz_per_m(self, times_s: Array) -> Array:
        """`[time, axis]`"""
        values = np.zeros((len(times_s), 3))
        for axis, corners_s, amplitudes in self.corners:
            values[:, axis] = np.interp(times_s, corners_s, amplitudes, left=0, right=0)
        return values

    def moment_per_m(self, times_s: Array) -> Array:
        """`[time, axis]`: the integral of the gradients from the start of the block."""
        moments = np.zeros((len(times_s), 3))
        for axis, corners_s, amplitudes in self.corners:
            areas = np.cumsum((corners_s[1:] - corners_s[:-1]) * (amplitudes[1:] + amplitudes[:-1]) / 2)
            within_s = np.minimum(np.maximum(times_s, corners_s[0]), corners_s[-1])
            last = np.searchsorted(corners_s, within_s, "right") - 1
            mean = (amplitudes[last] + np.interp(within_s, corners_s, amplitudes)) / 2
            moments[:, axis] = np.concatenate([[0], areas])[last] + mean * (within_s - corners_s[last])
        return moments

    @cached_property
    def sample_times_s(self) -> Array:
        return np.asarray(self.adc.delay + (np.arange(int(self.adc.num_samples)) + 0.5) * self.adc.dwell)


def _corners(gradient: Event) -> tuple[Array, Array]:
    if gradient.type == "trap":
        top_s = gradient.delay + gradient.rise_time
        fall_s = top_s + gradient.flat_time
        corners_s = np.array([gradient.delay, top_s, fall_s, fall_s + gradient.fall_time])
        return corners_s, np.array([0, gradient.amplitude, gradient.amplitude, 0])
    times_s, amplitudes = np.asarray(gradient.tt), np.asarray(gradient.waveform)
    if times_s[0] > 1e-9:  # Sampled in the middle of each raster step.
        times_s = np.concatenate([[0], times_s, [gradient.shape_dur]])
        amplitudes = np.concatenate([[gradient.first], amplitudes, [gradient.last]])
    return gradient.delay + times_s, amplitudes


def check_limits(block: Block, scanner: Scanner, where: str) -> None:
    """Refuse a block that the scanner could not play, naming the value."""
    for axis, times_s, amplitudes in block.corners:
        name = f"{where}: the {'xyz'[axis]} gradient"
        peak = np.abs(amplitudes).max() / GAMMA_HZ_PER_T * 1e3
        if not peak <= scanner.max_gradient_mt_per_m * _LIMIT_SLACK:
            raise ChainError(f"{name} reaches {peak:.4g} mT/m; the scanner allows {scanner.max_gradient_mt_per_m:g}")
        slew = np.abs(np.diff(amplitudes) / np.maximum(np.diff(times_s), 1e-9)).max() / GAMMA_HZ_PER_T
        if slew > scanner.max_slew_t_per_m_s * _LIMIT_SLACK:
            raise ChainError(f"{name} slews at {slew:.4g} T/m/s; the scanner allows {scanner.max_slew_t_per_m_s:g}")
        for time_s in times_s[[0, -1]] if len(times_s) > 4 else times_s:
            _check_raster(f"{name} has a corner at", time_s, scanner.gradient_raster_us)
        _check_end(name, times_s[-1], block)
    if block.adc:
        if block.adc.dwell <= 0 or not 0 < block.adc.num_samples < 2**16:
            raise ChainError(f"{where}: an ADC of {block.adc.num_samples:g} samples at {block.adc.dwell * 1e6:g} µs")
        _check_raster(f"{where}: the dwell time is", block.adc.dwell, scanner.adc_raster_us)
        _check_end(f"{where}: the ADC", block.sample_times_s[-1], block)
    if block.rf:
        _check_end(f"{where}: the RF pulse", block.rf.delay + block.rf.shape_dur, block)


def _check_raster(subject: str, time_s: float, raster_us: float) -> None:
    steps = time_s * 1e6 / raster_us
    if abs(steps - round(steps)) > 1e-3:
        raise ChainError(f"{subject} {time_s * 1e6:.6g} µs, off the scanner's raster of {raster_us:g} µs")


def _check_end(subject: str, end_s: float, block: Block) -> None:
    if end_s > block.duration_s + 1e-8:
        raise ChainError(f"{subject} ends at {end_s * 1e6:.6g} µs, after its block of {block.duration_s * 1e6:.6g} µs")
