"""An RF pulse as the spins feel it.

Spins precess as exp(2πi (f - G·r) t): that gives both s(k) = ∫ m exp(-2πi k·r) dr and a resonance above the
carrier turning as exp(+2πi f t). A pulse's frequency offset therefore counts negative under a gradient, where it
picks a position, and positive without one, where it picks a resonance.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import Block

_STEP_S = 10e-6
_SUBSTEPS = 10
_PULSES_KEPT = 256


class Slab(NamedTuple):
    normal: tuple[float, ...]  # on the gradient axes
    centre_mm: float
    thickness_mm: float


@dataclass(frozen=True, eq=False)
class Pulse:
    """In steps of constant field, and without the phase offset, which changes from one use to the next."""

    field_hz: Array  # [step], complex
    gradient_hz_per_mm: Array  # [step, axis]
    step_s: float
    centre_s: float  # from the start of the pulse
    carrier_hz: float
    use: str

    @property
    def duration_s(self) -> float:
        return self.step_s * len(self.field_hz)

    @property
    def flip_deg(self) -> float:
        return float(abs(self.field_hz.sum()) * self.step_s * 360)

    @cached_property
    def slab(self) -> Slab | None:
        """Where the small-tip profile is above half its peak."""
        gradient = self.gradient_hz_per_mm[min(int(self.centre_s / self.step_s), len(self.field_hz) - 1)]
        strength = float(np.linalg.norm(gradient))
        if strength < 1e-6 or not self.field_hz.any():
            return None
        points = 256 * len(self.field_hz)
        spectrum = np.abs(np.fft.fft(self.field_hz, points))
        band_hz = np.fft.fftfreq(points, self.step_s)[spectrum >= spectrum.max() / 2] + self.carrier_hz
        sign = np.sign(gradient[np.abs(gradient).argmax()])
        centre_mm = -sign * (band_hz.max() + band_hz.min()) / 2 / strength
        normal = tuple((sign * gradient / strength).round(6).tolist())
        return Slab(normal, round(float(centre_mm), 2) + 0.0, float(f"{np.ptp(band_hz) / strength:.3g}"))

    def propagators(self, positions_mm: Array, offsets_hz: Array, rates_hz: Array) -> Array:
        """`[spin, 3, 4]`, which take (Mx, My, Mz, 1) through the pulse. `rates_hz` is `[spin, (R1, R2)]`."""
        matrices = np.zeros((len(offsets_hz), 3, 4))
        detuning_hz = np.asarray(offsets_hz - self.carrier_hz, float)
        _rotate(self.field_hz, self.gradient_hz_per_mm, self.step_s, positions_mm, detuning_hz, rates_hz, matrices)
        transverse = (matrices[:, 0] + 1j * matrices[:, 1]) * np.exp(2j * np.pi * self.carrier_hz * self.duration_s)
        matrices[:, 0], matrices[:, 1] = transverse.real, transverse.imag
        return matrices


@numba.njit(cache=True, nogil=True)
def _rotate(
    field_hz: Array,
    gradient: Array,
    step_s: float,
    positions_mm: Array,
    detuning_hz: Array,
    rates_hz: Array,
    matrices: Array,
) -> None:
    """Solve the Bloch equation step by step, by Rodrigues' formula. A real field tips Mz towards +x."""
    for spin in range(len(matrices)):
        matrix = matrices[spin]
        matrix[0, 0] = matrix[1, 1] = matrix[2, 2] = 1
        kept_z, kept_xy = math.exp(-step_s * rates_hz[spin, 0]), math.exp(-step_s * rates_hz[spin, 1])
        for step in range(len(field_hz)):
            x, y, z = -field_hz[step].imag, field_hz[step].real, detuning_hz[spin]
            for axis in range(3):
                z -= gradient[step, axis] * positions_mm[spin, axis]
            rate_hz = math.sqrt(x * x + y * y + z * z) + 1e-30
            x, y, z = x / rate_hz, y / rate_hz, z / rate_hz
            cos, sin = math.cos(2 * math.pi * rate_hz * step_s), math.sin(2 * math.pi * rate_hz * step_s)
            for column in range(4):
                mx, my, mz = matrix[0, column], matrix[1, column], matrix[2, column]
                along = (x * mx + y * my + z * mz) * (1 - cos)
                matrix[0, column] = (mx * cos + (y * mz - z * my) * sin + x * along) * kept_xy
                matrix[1, column] = (my * cos + (z * mx - x * mz) * sin + y * along) * kept_xy
                matrix[2, column] = (mz * cos + (x * my - y * mx) * sin + z * along) * kept_z
            matrix[2, 3] += 1 - kept_z


class PulseLibrary:
    """Gives the same `Pulse` for blocks that differ only in phase, so that engines can keep what they derive."""

    def __init__(self, larmor_hz: float) -> None:
        self._larmor_mhz = larmor_hz * 1e-6
        self._pulses: dict[tuple[object, ...], Pulse] = {}

    def __call__(self, block: Block) -> Pulse:
        rf = block.rf
        shapes = (array.tobytes() for _, *arrays in block.corners for array in arrays)
        channels = tuple(gradient.channel for gradient in block.gradients)
        key = (rf.signal.tobytes(), rf.shape_dur, rf.delay, rf.freq_offset, rf.freq_ppm, rf.use, channels, *shapes)
        if key not in self._pulses:
            if len(self._pulses) == _PULSES_KEPT:
                self._pulses.clear()
            self._pulses[key] = self._build(block)
        return self._pulses[key]

    def _build(self, block: Block) -> Pulse:
        rf = block.rf
        steps = math.ceil(rf.shape_dur / _STEP_S - 1e-6)
        step_s = rf.shape_dur / steps
        times_s = (np.arange(steps * _SUBSTEPS) + 0.5) * step_s / _SUBSTEPS
        field_hz = np.interp(times_s, rf.t, rf.signal.astype(complex)).reshape(steps, -1).mean(axis=1)
        gradient = np.diff(block.moment_per_m(rf.delay + np.arange(steps + 1) * step_s), axis=0) / step_s / 1e3
        carrier_hz = float(rf.freq_offset + rf.freq_ppm * self._larmor_mhz)
        if selects_position := bool(np.abs(gradient).max() > 1e-6):
            field_hz, carrier_hz = field_hz.conj(), -carrier_hz
        use = rf.use
        if use == "undefined":
            refocuses = abs(field_hz.sum()) * step_s * 360 > 120
            saturates = carrier_hz and not selects_position
            use = "refocusing" if refocuses else "saturation" if saturates else "excitation"
        return Pulse(field_hz, gradient, step_s, float(rf.center), carrier_hz, use)
