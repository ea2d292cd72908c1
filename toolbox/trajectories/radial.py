"""Spokes through the centre of k-space."""

import math

import numpy as np

from mrdnode.toolbox.arrays import Array

# 180° over the golden ratio. It is quoted as 111.25°, but that figure is a degree off after 260 spokes.
GOLDEN_ANGLE_RAD = math.pi * (math.sqrt(5) - 1) / 2


def spokes(angles_rad: Array, radii: Array) -> Array:
    """`[spoke, sample, (kx, ky)]` = r (cos φ, sin φ), in the unit of the signed `radii[sample]`."""
    directions = np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=-1)
    return np.asarray(radii[:, None] * directions[:, None])
