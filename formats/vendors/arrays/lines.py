"""The acquired lines of a Cartesian k-space that is stored whole, with zeros where nothing was acquired."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mrdnode.core.messages import Acquisitions
from mrdnode.core.standard import Array
from mrdnode.formats.vendors.facts import readouts

_MOST_ACCELERATION = 16


def acquired(kspace: Array) -> Array:
    """Which lines of `kspace[..., coil, sample]` hold any sample."""
    found = np.asarray(kspace[..., kspace.shape[-1] // 2].any(axis=-1))
    found[~found] = kspace[~found].any(axis=(-2, -1))
    return found


def acceleration_of(sampled: Array) -> tuple[int, int]:
    """Along y and z, if `sampled[z, y]` has every so-manyth line; other patterns declare none."""
    factors = []
    for axis in (0, 1):
        steps = np.flatnonzero(sampled.any(axis=axis))
        stride = int(np.diff(steps).max(initial=1))
        on_grid = np.isin(np.arange(steps[0], steps[-1] + 1, stride), steps).all() if len(steps) else False
        factors.append(stride if on_grid and stride <= _MOST_ACCELERATION else 1)
    return factors[0], factors[1]


def lines_of(kspace: Array, flags: Array, first: int, **counters: Any) -> Iterator[Acquisitions]:
    """Of `kspace[y, coil, sample]`, with `flags[y]`. The echo is in the middle."""
    lines = np.flatnonzero(acquired(kspace))
    if len(lines):
        data = kspace if len(lines) == len(kspace) else kspace[lines]
        centre = kspace.shape[2] // 2
        yield readouts(data, first, flags=flags[lines], center_sample=centre, kspace_encode_step_1=lines, **counters)
