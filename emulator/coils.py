"""The receive chain: loops around the subject, and their noise."""

import math
from typing import Literal

import numba
import numpy as np
from pydantic import Field

from mrdnode.core.settings import Settings
from mrdnode.core.standard import Array

REFERENCE_DWELL_S = 4e-6
NOISE_BANDWIDTH = 1.0

_LOOPS_PER_RING = 8
_SEGMENTS = 16
_GAP_MM = 45.0
_WIRE_MM = 15.0  # Softens the field at the wire, where a field of view may reach although the subject does not.


class Receiver(Settings):
    coils: int = Field(8, ge=1, le=32, description="Channels.")
    array: Literal["loops", "uniform"] = Field("loops", description="Rings of loops around z, or flat sensitivities.")
    noise: float = Field(
        5e-4, ge=0, description="Deviation of a sample's real part at a 4 µs dwell; fully relaxed water images as 1."
    )
    noise_correlation: float = Field(0.2, ge=0, lt=1, description="Between neighbouring channels.")
    noise_readouts: int = Field(16, ge=0, description="In the noise scan that comes first.")


class CoilArray:
    def __init__(self, settings: Receiver, half_size_mm: Array) -> None:
        self.settings = settings
        self._wires_mm = _loops(settings.coils, half_size_mm)
        self._gain = 1.0
        self._gain /= float(np.linalg.norm(self.sensitivities(np.zeros((1, 3)))))
        channels = np.arange(settings.coils)
        apart = channels[:, None] - channels
        gains = 1 + 0.15 * np.sin(2.4 * channels)
        self.noise_covariance = (
            np.outer(gains, gains) * settings.noise_correlation ** np.abs(apart) * np.exp(0.7j * apart)
        )
        self._colouring = np.linalg.cholesky(self.noise_covariance)

    def sensitivities(self, positions_mm: Array) -> Array:
        """`[position, coil]`, with a root sum of squares of 1 at the isocentre."""
        if self.settings.array == "uniform":
            return np.full((len(positions_mm), self.settings.coils), self._gain, np.complex64)
        return np.asarray(biot_savart(self._wires_mm, np.ascontiguousarray(positions_mm, float), _WIRE_MM) * self._gain)

    def combined(self, positions_mm: Array) -> Array:
        """The shading of a root-sum-of-squares image, after whitening if there is a noise scan to whiten by."""
        maps = self.sensitivities(positions_mm)
        if self.settings.noise and self.settings.noise_readouts:
            maps = maps @ np.linalg.inv(self._colouring).T.astype(np.complex64)
        return np.asarray(np.linalg.norm(maps, axis=1))

    def noise(self, rng: np.random.Generator, samples: int, dwell_s: float) -> Array:
        """`[coil, sample]`"""
        white = rng.standard_normal((self.settings.coils, 2 * samples)).view(complex)
        return np.asarray(self._colouring @ white * (self.settings.noise * math.sqrt(REFERENCE_DWELL_S / dwell_s)))


def _loops(count: int, half_size_mm: Array) -> Array:
    """Wire corners `[coil, corner, 3]`, on an elliptical cylinder around the subject."""
    rings = math.ceil(count / _LOOPS_PER_RING)
    radii_mm = half_size_mm[:2] + _GAP_MM
    turns = 2 * np.pi * np.arange(_SEGMENTS + 1)[:, None] / _SEGMENTS
    loops = []
    for ring, members in enumerate(np.array_split(np.arange(count), rings)):
        loop_mm = radii_mm.mean() * min(0.8, 3.2 / len(members))
        for angle in 2 * np.pi * (np.arange(len(members)) + ring % 2 / 2) / len(members) - np.pi / 2 + 0.2:
            centre_mm = [*(radii_mm * [math.cos(angle), math.sin(angle)]), (ring - (rings - 1) / 2) * loop_mm * 1.1]
            tangent = np.array([-radii_mm[0] * math.sin(angle), radii_mm[1] * math.cos(angle), 0])
            circle = np.cos(turns) * tangent / np.linalg.norm(tangent) + np.sin(turns) * [0, 0, 1]
            loops.append(centre_mm + loop_mm * circle)
    return np.array(loops)


@numba.njit(cache=True, nogil=True, fastmath=True)
def biot_savart(wires_mm: Array, positions_mm: Array, wire_mm: float) -> Array:
    """Bx - i By of a unit current in each wire, in units of µ0 / 4π per mm."""
    fields = np.empty((len(positions_mm), len(wires_mm)), np.complex64)
    middles, steps = (wires_mm[:, 1:] + wires_mm[:, :-1]) / 2, wires_mm[:, 1:] - wires_mm[:, :-1]
    for point in range(len(positions_mm)):
        for coil in range(len(wires_mm)):
            field_x = field_y = 0.0
            for part in range(steps.shape[1]):
                x = positions_mm[point, 0] - middles[coil, part, 0]
                y = positions_mm[point, 1] - middles[coil, part, 1]
                z = positions_mm[point, 2] - middles[coil, part, 2]
                squared = x * x + y * y + z * z + wire_mm * wire_mm
                falloff = 1 / (squared * math.sqrt(squared))
                field_x += (steps[coil, part, 1] * z - steps[coil, part, 2] * y) * falloff
                field_y += (steps[coil, part, 2] * x - steps[coil, part, 0] * z) * falloff
            fields[point, coil] = complex(field_x, -field_y)
    return fields
