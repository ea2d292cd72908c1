"""Where the isochromats lie within a cell.

A finite cloud can come back into phase after gradients that would spoil a continuum, and that shows as a ghost.
So the cloud is chosen, from a family of even lattices, for the gradients that the sequence really plays.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.player import Played

_CANDIDATES = 120
_PULSES_SEEN = 64
_TYPICAL_T2_S = 0.15
_FINE_DEPTHS = 2047


def choose_cloud(timeline: Iterable[Played], spacing_mm: Array, count: int, through_slice: bool) -> Array:
    """About `count` offsets `[isochromat, axis]` in mm. If `through_slice`, the middle of the depth matters most."""
    moments_per_mm, weights = _pathways(timeline)
    cycles = np.concatenate([moments_per_mm * spacing_mm, [[0.25, 0, 0], [0, 0.25, 0]]])
    weights = np.concatenate([weights, np.full(2, weights.sum() + 1)])

    def dephased(cloud: Array) -> Array:
        profile = np.exp(-((cloud[:, 2] * 5) ** 2) * through_slice)
        return np.asarray(np.exp(-2j * np.pi * cycles @ cloud.T) @ profile / profile.sum())

    continuum = dephased(_lattice(_FINE_DEPTHS, np.zeros(2))) * np.sinc(cycles[:, :2]).prod(axis=1)
    rng = np.random.default_rng(0)
    clouds = [_lattice(count + 2 * (number % 6), rng.random(2)) for number in range(_CANDIDATES)]
    return np.asarray(min(clouds, key=lambda cloud: weights @ np.abs(dephased(cloud) - continuum) ** 2) * spacing_mm)


def _lattice(count: int, steps: Array) -> Array:
    """Even steps along z, and a Kronecker sequence in the plane; in cells."""
    return np.asarray((np.outer(np.arange(count) - count // 2, [*steps, 1 / count]) + 0.5) % 1 - 0.5)


def _pathways(timeline: Iterable[Played]) -> tuple[Array, Array]:
    """The gradient moments between pairs of early pulses, and how much signal would last that long."""
    moments: list[Array] = []
    moment_per_m, times_s = np.zeros(3), []
    for played in islice(timeline, 10 * _PULSES_SEEN):
        if played.pulse and len(moments) < _PULSES_SEEN:
            centre_s = played.block.rf.delay + played.pulse.centre_s
            moments.append(moment_per_m + played.block.moment_per_m(np.array([centre_s]))[0])
            times_s.append(played.start_s + centre_s)
        moment_per_m = moment_per_m + played.block.area_per_m
    earlier, later = np.triu_indices(len(moments), 1)
    earlier, later = (index[(len(moments) - 1 - later) % 16 == 0] for index in (earlier, later))
    per_mm, at_s = np.reshape(moments, (-1, 3)) / 1e3, np.array(times_s)
    return per_mm[later] - per_mm[earlier], np.exp((at_s[earlier] - at_s[later]) / _TYPICAL_T2_S)
