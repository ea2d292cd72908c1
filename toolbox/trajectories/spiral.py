"""Hargreaves' variable-density spiral (2000), in the units that its designs are written in."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import Polynomial

from mrdnode.toolbox.arrays import Array

_GAMMA_HZ_PER_G = 4258.0  # As the design rounds it; the exact value would give another spiral than was played.
_MOST_STEPS = 100_000  # Longer than any readout, whose samples are counted in 16 bits.


@dataclass(frozen=True)
class SpiralDesign:
    interleaves: int
    step_s: float
    gradient_g_per_cm: float
    slew_g_per_cm_per_s: float
    edge_per_cm: float
    fov_cm: tuple[float, ...]  # The field of view at radius r is Σ fov_cm[i] rⁱ, with r in 1/cm.


@lru_cache(maxsize=8)
def spiral_arm(design: SpiralDesign) -> Array:
    """k = r exp(iθ) in cycles per cm, `[step]`, from the centre to the last step inside the edge.

    The turns lie as far apart as the field of view F(r) allows, dθ/dr = w = 2π F / interleaves, and r grows as fast as
    the gradient, its slew rate and one sample per 1 / F allow. The scanner integrates by Euler steps, so this does too.
    """
    fov_cm, dt = Polynomial(design.fov_cm), design.step_s
    fov_slope, per_cm = fov_cm.deriv(), 2 * math.pi / design.interleaves
    radius = speed = angle = turning = 0.0
    arm: list[complex] = []
    while radius < design.edge_per_cm and len(arm) < _MOST_STEPS:
        arm.append(radius * complex(math.cos(angle), math.sin(angle)))
        if (fov := float(fov_cm(radius))) <= 0:
            raise ValueError(f"its field of view falls to zero at {radius:.3g} per cm, before the edge of k-space")
        winding, winding_slope = per_cm * fov, per_cm * float(fov_slope(radius))
        # In the frame that turns with the arm, k' = r' along and k'' = r'' along + bend.
        along = complex(1, winding * radius)
        bend = speed**2 * complex(-radius * winding**2, 2 * winding + radius * winding_slope)
        top_speed = min(_GAMMA_HZ_PER_G * design.gradient_g_per_cm, 1 / (fov * dt)) / abs(along)
        if speed > top_speed:
            acceleration = (top_speed - speed) / dt
        else:
            most, needed = _GAMMA_HZ_PER_G * design.slew_g_per_cm_per_s / abs(along), bend / along
            acceleration = math.sqrt(max(most**2 - needed.imag**2, 0)) - needed.real
        turning += (winding_slope * speed**2 + winding * acceleration) * dt
        angle += turning * dt
        speed += acceleration * dt
        radius += speed * dt
    return np.array(arm)


def interleaves(design: SpiralDesign, numbers: Array, steps: Array) -> Array:
    """`[interleaf, sample, (kx, ky)]` in cycles per cm, at `steps[sample]` along the arm, which may be fractions.

    Interleaf n is −arm × exp(−2πi n / interleaves): the sign and the sense of rotation that Gadgetron gives it.
    """
    arm = spiral_arm(design)
    turns = np.exp(-2j * np.pi * numbers / design.interleaves)
    k = -turns[:, None] * np.interp(steps, np.arange(len(arm)), arm)
    return np.stack([k.real, k.imag], axis=-1)
