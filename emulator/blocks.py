"""A Pulseq block, and the integrals of its gradients."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numba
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
    conjugate: bool = False  # The receiver stores the conjugate of the signal, so k is minus the gradients' integral.

    def stored(self, k: Array) -> Array:
        """`k[..., axis]` from the gradient axes to the image's, with the sign that goes with the stored samples."""
        return np.asarray(k @ self.axes.T * (-1 if self.conjugate else 1))


STRAIGHT = View()


class Stretch(NamedTuple):
    """The gradients from one time to each of several later ones. q(t) is their integral so far, in cycles per mm."""

    duration_s: Array  # [time]
    moment: Array  # [time, axis]: q
    first: Array  # [time, axis]: the integral of q, which flow feels
    second: Array  # [time]: the integral of |q|², which diffusion feels

    def then(self, later: "Stretch") -> "Stretch":
        """This stretch, which has one end, followed by a `later` one."""
        first, second = later.integrals(self.moment)
        return Stretch(
            self.duration_s + later.duration_s,
            self.moment + later.moment,
            self.first + first[0],
            self.second + second[0],
        )

    def integrals(self, start: Array) -> tuple[Array, Array]:
        """Of k `[state, time, axis]` and of |k|² `[state, time]`, where k = `start[state, axis]` + q."""
        first = start[:, None] * self.duration_s[:, None] + self.first
        squares = np.einsum("sa,sa->s", start, start)
        return first, squares[:, None] * self.duration_s + 2 * start @ self.first.T + self.second


NO_TIME = Stretch(np.zeros(1), np.zeros((1, 3)), np.zeros((1, 3)), np.zeros(1))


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
    rf_shim: tuple[complex, ...] = ()  # the weight of each transmit channel
    origin: str = ""  # its place in a file, for messages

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
            moments[:, axis] = _integral(corners_s, amplitudes, np.ascontiguousarray(times_s, float))
        return moments

    def stretch(self, from_s: float, to_s: Array, *, integrals: bool = True) -> Stretch:
        """Without `integrals`, those that only moving spins feel are left at zero."""
        moments, first, second = np.zeros((len(to_s), 3)), np.zeros((len(to_s), 3)), np.zeros(len(to_s))
        if self.gradients and integrals:
            # Simpson's rule, between knots where no gradient has a corner.
            knots_s = np.unique(np.concatenate([[from_s], to_s, *(times_s for _, times_s, _ in self.corners)]))
            knots_s = knots_s[knots_s >= from_s]
            steps_s = np.diff(knots_s)
            q = self.moment_per_m(np.concatenate([knots_s, knots_s[1:] - steps_s / 2])) / 1e3
            q -= q[0]
            values = np.column_stack([q, np.einsum("ta,ta->t", q, q)])
            ends, middles = values[: len(knots_s)], values[len(knots_s) :]
            parts = (ends[:-1] + 4 * middles + ends[1:]) * steps_s[:, None] / 6
            places = np.searchsorted(knots_s, to_s)
            sums = np.vstack([np.zeros(4), np.cumsum(parts, axis=0)])[places]
            moments, first, second = q[places], sums[:, :3], sums[:, 3]
        elif self.gradients:
            q = self.moment_per_m(np.concatenate([[from_s], to_s])) / 1e3
            moments = q[1:] - q[0]
        return Stretch(to_s - from_s, moments, first, second)

    @cached_property
    def sample_times_s(self) -> Array:
        return np.asarray(self.adc.delay + (np.arange(int(self.adc.num_samples)) + 0.5) * self.adc.dwell)


@numba.njit(cache=True, nogil=True)
def _integral(corners_s: Array, amplitudes: Array, times_s: Array) -> Array:
    """Up to each time, of the waveform that is linear between its corners and zero outside them."""
    areas = np.zeros(len(corners_s))
    areas[1:] = np.cumsum((corners_s[1:] - corners_s[:-1]) * (amplitudes[1:] + amplitudes[:-1]) / 2)
    integrals = np.zeros(len(times_s))
    for index, last in enumerate(np.searchsorted(corners_s, times_s, "right") - 1):
        if last == len(corners_s) - 1:
            integrals[index] = areas[last]
        elif last >= 0:
            since_s = times_s[index] - corners_s[last]
            slope = (amplitudes[last + 1] - amplitudes[last]) / (corners_s[last + 1] - corners_s[last])
            integrals[index] = areas[last] + since_s * (amplitudes[last] + slope * since_s / 2)
    return integrals


def _corners(gradient: Event) -> tuple[Array, Array]:
    if gradient.type == "trap":
        top_s = gradient.delay + gradient.rise_time
        fall_s = top_s + gradient.flat_time
        corners_s = np.array([gradient.delay, top_s, fall_s, fall_s + gradient.fall_time])
        return corners_s, np.array([0.0, gradient.amplitude, gradient.amplitude, 0.0])
    times_s, amplitudes = np.asarray(gradient.tt, float), np.ascontiguousarray(gradient.waveform, float)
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
        _check_end(name, times_s[-1], block)
    if block.adc:
        if block.adc.dwell <= 0 or not 0 < block.adc.num_samples < 2**16:
            raise ChainError(f"{where}: an ADC of {block.adc.num_samples:g} samples at {block.adc.dwell * 1e6:g} µs")
        _check_end(f"{where}: the ADC", block.sample_times_s[-1], block)
    if block.rf:
        _check_end(f"{where}: the RF pulse", block.rf.delay + block.rf.shape_dur, block)
    if block.rf and block.adc and block.adc.delay < block.rf.delay + block.rf.shape_dur - 1e-8:
        raise ChainError(f"{where}: the ADC begins before the block's RF pulse has ended, which cannot be played")


def off_raster(block: Block, scanner: Scanner) -> str | None:
    """The first time in the block that is off the scanner's clocks, in words."""
    times = [("the dwell time is", block.adc.dwell, scanner.adc_raster_us)] if block.adc else []
    for axis, times_s, _ in block.corners:
        corners_s = times_s[[0, -1]] if len(times_s) > 4 else times_s
        times += [
            (f"the {'xyz'[axis]} gradient has a corner at", each, scanner.gradient_raster_us) for each in corners_s
        ]
    for subject, time_s, raster_us in times:
        steps = time_s * 1e6 / raster_us
        if abs(steps - round(steps)) > 1e-3:
            return f"{subject} {time_s * 1e6:.6g} µs, off the scanner's raster of {raster_us:g} µs"
    return None


def _check_end(subject: str, end_s: float, block: Block) -> None:
    if end_s > block.duration_s + 1e-8:
        raise ChainError(f"{subject} ends at {end_s * 1e6:.6g} µs, after its block of {block.duration_s * 1e6:.6g} µs")
