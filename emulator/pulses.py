"""An RF pulse as the spins feel it.

Spins precess as exp(-2πi (f + G·r) t). A pulse's phases and frequencies, in its shape and in its offsets alike, count
in that sense. So a pulse at the offset F tips the spins for which f + G·r = F.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import Block

_STEPS_S = (10e-6, 4e-6, 1e-6)
_SUBSTEPS = 10
_PULSES_KEPT = 256
_PROFILE_FLOOR = 0.005  # of the peak; a slab ends where its side lobes stay below this
_BORE_MM = 600.0
_SHIM_RADIUS_MM = 150.0


class Slab(NamedTuple):
    normal: tuple[float, ...]  # on the gradient axes
    centre_mm: float
    thickness_mm: float


def axes_across(normal: Array, read: Array | None = None) -> Array:
    """Right-handed rows x, y and z, with z along `normal`, and x as near as can be to `read` or a gradient axis."""
    normal = normal / np.linalg.norm(normal)
    read = np.eye(3)[int(abs(normal[0]) > 0.9)] if read is None else read
    read = read - normal * (read @ normal)
    read /= np.linalg.norm(read)
    return np.array([read, np.cross(normal, read), normal])


@dataclass(frozen=True, eq=False)
class Pulse:
    """In steps of constant field, and without the phase offset, which changes from one use to the next."""

    field_hz: Array  # [step], complex
    gradient_hz_per_mm: Array  # [step, axis]
    step_s: float
    centre_s: float  # from the start of the pulse
    carrier_hz: float
    use: str
    shim: tuple[complex, ...] = ()

    @property
    def duration_s(self) -> float:
        return self.step_s * len(self.field_hz)

    @property
    def flip_deg(self) -> float:
        return float(abs(self.field_hz.sum()) * self.step_s * 360)

    @cached_property
    def path_per_mm(self) -> Array:
        """`[edge of a step, axis]`: the integral of the gradient from the pulse's centre."""
        path = np.vstack([np.zeros(3), np.cumsum(self.gradient_hz_per_mm, axis=0) * self.step_s])
        edges_s = np.arange(len(path)) * self.step_s
        return np.asarray(path - [np.interp(self.centre_s, edges_s, axis) for axis in path.T])

    @cached_property
    def _profile(self) -> "_Profile | None":
        """The small-tip profile, if the gradient keeps to one axis."""
        gradients = self.gradient_hz_per_mm
        strongest = gradients[np.linalg.norm(gradients, axis=1).argmax()]
        strength = float(np.linalg.norm(strongest))
        if strength < 1e-6 or not self.field_hz.any():
            return None
        normal = strongest / strength * np.sign(strongest[np.abs(strongest).argmax()])
        along = gradients @ normal
        if np.abs(gradients - np.outer(along, normal)).max() > 1e-3 * strength:
            return None
        if np.ptp(along) < 1e-3 * strength:
            points = 256 * len(along)
            places_mm = (np.fft.fftfreq(points, self.step_s) + self.carrier_hz) / along[0]
            response = np.abs(np.fft.fft(self.field_hz, points))
        else:
            k_per_mm = (self.path_per_mm[1:] + self.path_per_mm[:-1]) @ normal / 2
            places_mm = np.arange(-_BORE_MM / 2, _BORE_MM / 2, max(1 / (64 * np.ptp(k_per_mm) + 1), 0.05))
            field = self.field_hz * np.exp(2j * np.pi * self.carrier_hz * self.step_s * np.arange(len(along)))
            response = np.abs(
                sum(b1 * np.exp(-2j * np.pi * k * places_mm) for b1, k in zip(field, k_per_mm, strict=True))
            )
        band_mm, skirts_mm = (places_mm[response >= level * response.max()] for level in (0.5, _PROFILE_FLOOR))
        centre_mm, thickness_mm = (band_mm.max() + band_mm.min()) / 2, max(np.ptp(band_mm), 0.05)
        if thickness_mm > 0.9 * _BORE_MM:
            return None
        slab = Slab(
            tuple((normal.round(6) + 0.0).tolist()), round(float(centre_mm), 2) + 0.0, float(f"{thickness_mm:.3g}")
        )
        reach_mm = float(np.clip(np.abs(skirts_mm - centre_mm).max(), 0.9 * thickness_mm, 3 * thickness_mm))
        return _Profile(slab, reach_mm, -1 / float(strongest @ normal))

    @property
    def slab(self) -> Slab | None:
        """Where the small-tip profile is above half its peak, for spins on the carrier."""
        return self._profile.slab if self._profile else None

    def span_mm(self, offsets_hz: Array) -> tuple[float, float]:
        """Between which distances along its slab's normal the pulse tips spins of any of these offsets."""
        assert self._profile
        slab, reach_mm, mm_per_hz = self._profile
        centres_mm = slab.centre_mm + offsets_hz * mm_per_hz
        return float(centres_mm.min() - reach_mm), float(centres_mm.max() + reach_mm)

    def _shim_gains(self, positions_mm: Array) -> Array:
        """Channels lie evenly around z. With equal weights their sum is uniform, and with others it has a null."""
        if len(self.shim) < 2:
            return np.full(len(positions_mm), (*self.shim, 1)[0], complex)
        bearings = np.exp(-2j * np.pi * np.arange(len(self.shim)) / len(self.shim))
        places = (positions_mm[:, 0] + 1j * positions_mm[:, 1]) / _SHIM_RADIUS_MM
        return np.asarray(np.mean(self.shim) + np.mean(bearings * self.shim) * places)

    def propagators(self, positions_mm: Array, offsets_hz: Array, rates_hz: Array, b1: Array | float = 1.0) -> Array:
        """`[spin, 3, 4]`, which take (Mx, My, Mz, 1) through the pulse as if it acted all at its centre.

        So they hold the relaxation during the pulse, but not the precession to and from its centre.
        `rates_hz` is `[spin, (R1, R2)]`.
        """
        matrices = np.zeros((len(offsets_hz), 3, 4))
        detuning_hz = np.asarray(offsets_hz - self.carrier_hz, float)
        gains = (self._shim_gains(positions_mm) * b1).conj()
        field_hz, gradients = self.field_hz.conj(), self.gradient_hz_per_mm
        _rotate(field_hz, gains, gradients, self.step_s, positions_mm, detuning_hz, rates_hz, matrices)
        before = offsets_hz * self.centre_s - positions_mm @ self.path_per_mm[0]
        after = offsets_hz * (self.duration_s - self.centre_s) + positions_mm @ self.path_per_mm[-1]
        after -= self.carrier_hz * self.duration_s  # out of the frame that turns with the pulse
        rows = (matrices[:, 0] + 1j * matrices[:, 1]) * np.exp(2j * np.pi * after)[:, None]
        matrices[:, 0], matrices[:, 1] = rows.real, rows.imag
        columns = (matrices[..., 0] + 1j * matrices[..., 1]) * np.exp(-2j * np.pi * before)[:, None]
        matrices[..., 0], matrices[..., 1] = columns.real, columns.imag
        return matrices


class _Profile(NamedTuple):
    slab: Slab
    reach_mm: float  # from its centre to the end of its side lobes
    mm_per_hz: float  # how an offset displaces it


@numba.njit(cache=True, nogil=True)
def _rotate(
    field_hz: Array,
    gains: Array,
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
            field = field_hz[step] * gains[spin]
            x, y, z = -field.imag, field.real, -detuning_hz[spin]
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
        # A block may hold other lobes, such as a phase encoding, before or after its pulse.
        gradients = [
            (axis, times_s.tobytes(), amplitudes.tobytes())
            for axis, times_s, amplitudes in block.corners
            if times_s[0] < rf.delay + rf.shape_dur - 1e-9 and times_s[-1] > rf.delay + 1e-9
        ]
        timing = (rf.t.tobytes(), rf.shape_dur, rf.delay, rf.center)
        key = (rf.signal.tobytes(), *timing, rf.freq_offset, rf.freq_ppm, rf.use, block.rf_shim, *gradients)
        if key not in self._pulses:
            if len(self._pulses) == _PULSES_KEPT:
                self._pulses.clear()
            self._pulses[key] = self._build(block)
        return self._pulses[key]

    def _build(self, block: Block) -> Pulse:
        rf = block.rf
        for longest_s in _STEPS_S:  # Until the steps follow a shape that is modulated, as a multiband pulse's is.
            steps = math.ceil(rf.shape_dur / longest_s - 1e-6)
            step_s = rf.shape_dur / steps
            times_s = (np.arange(steps * _SUBSTEPS) + 0.5) * step_s / _SUBSTEPS
            fine_hz = np.interp(times_s, rf.t, rf.signal.astype(complex))
            field_hz = fine_hz.reshape(steps, -1).mean(axis=1)
            if np.mean(np.abs(field_hz) ** 2) >= 0.998 * np.mean(np.abs(fine_hz) ** 2):
                break
        gradient = np.diff(block.moment_per_m(rf.delay + np.arange(steps + 1) * step_s), axis=0) / step_s / 1e3
        carrier_hz = float(rf.freq_offset + rf.freq_ppm * self._larmor_mhz)
        pulse = Pulse(field_hz, gradient, step_s, float(rf.center), carrier_hz, rf.use, block.rf_shim)
        return replace(pulse, use=_likely_use(pulse)) if rf.use == "undefined" else pulse


def _likely_use(pulse: Pulse) -> str:
    """Files before format 1.5 do not say. The use decides only what the trajectory is; spins feel every pulse."""
    if pulse.carrier_hz and not pulse.slab and pulse.duration_s > 4e-3 and 80 < pulse.flip_deg < 140:
        return "saturation"
    return "refocusing" if pulse.flip_deg > 100 else "excitation"
