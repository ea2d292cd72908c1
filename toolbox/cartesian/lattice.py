"""The regular pattern of lines that an accelerated Cartesian scan takes. Masks of lines are `[z, y]`."""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from mrdnode.toolbox.arrays import Array

MOST_FACTORS = (4, 8)  # along z and y; no coil array unfolds more


class Lattice(NamedTuple):
    """Every `along_z`-th partition has every `along_y`-th line, `shift` further on than the one before."""

    along_z: int
    along_y: int
    shift: int

    @property
    def factor(self) -> int:
        return self.along_z * self.along_y

    def classes(self, z: Array, y: Array) -> Array:
        """Lines of one class differ by steps of the lattice; the class of the origin is 0."""
        return np.asarray(z % self.along_z * self.along_y + (y - z // self.along_z * self.shift) % self.along_y)


def outline(lines: Array) -> Array:
    """The region of k-space that the scan covers, without what partial Fourier or an elliptical shutter leaves out."""
    inside = np.ones_like(lines)
    for axis in (0, 1):
        spread = scipy.ndimage.maximum_filter1d(lines, 2 * MOST_FACTORS[1 - axis] - 1, 1 - axis, mode="constant")
        inside &= np.maximum.accumulate(spread, axis) & np.flip(
            np.maximum.accumulate(np.flip(spread, axis), axis), axis
        )
    return inside


def find_lattice(lines: Array) -> tuple[Lattice, tuple[int, int]] | None:
    """The densest lattice that was acquired, and a line on it."""
    (z, y), flat = np.nonzero(outline(lines)), len(lines) == 1
    factors = product(range(1, 2 if flat else MOST_FACTORS[0] + 1), range(1, MOST_FACTORS[1] + 1))
    lattices = [Lattice(*pair, shift) for pair in factors for shift in range(1 if flat else pair[1])]
    for lattice in sorted(lattices, key=lambda each: each.factor):
        classes = lattice.classes(z, y)
        coverage = np.bincount(classes, lines[z, y]) / np.maximum(np.bincount(classes), 1)
        if coverage.max() >= (0.95 if flat else 0.8):
            member = np.argmax(classes == coverage.argmax())
            return lattice, (int(z[member]), int(y[member]))
    return None


class TooFewLines(Exception):
    """The reference lines hold no whole neighbourhood."""
