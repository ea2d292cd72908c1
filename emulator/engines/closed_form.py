"""k-space of a slice through ellipsoids, in closed form.

A coil's sensitivity is fitted by a few plane waves, each of which only shifts the transform of an ellipse.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numba
import numpy as np
import scipy.special

from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.base import Lattice
from mrdnode.emulator.subjects.ellipsoids import Ellipsoids

_HARMONICS = 4
_PERIOD_OVER_SIZE = 1.6
_TABLE_STEPS = 512


class EllipseSlice:
    """`plane` is a lattice one cell thick over the slice; k is in cycles per mm along its x and y."""

    def __init__(self, subject: Ellipsoids, plane: Lattice, sensitivities: Callable[[Array], Array]) -> None:
        self._subject, self._plane = subject, plane
        cells = np.unique(np.concatenate([subject.sites(plane, Motion(0, breath)).cells for breath in (0, 1)]))
        maps = sensitivities(plane.positions_mm(cells) if len(cells) else np.zeros((1, 3)))
        self._waves_per_mm, self._coefficients = np.zeros((1, 2)), maps[:1].astype(complex)
        if (maps == maps[0]).all():
            return
        points_mm = plane.offsets(cells)[:, :2] * plane.spacing_mm[:2]
        orders = np.argwhere(np.ones((2 * _HARMONICS + 1,) * 2)) - _HARMONICS
        orders = orders[np.hypot(*orders.T) <= _HARMONICS]
        self._waves_per_mm = orders / (_PERIOD_OVER_SIZE * (np.ptp(points_mm, axis=0) + 2 * plane.spacing_mm[:2]))
        basis = np.exp(2j * np.pi * points_mm @ self._waves_per_mm.T)
        self._coefficients = np.linalg.lstsq(basis, maps, rcond=1e-4)[0]

    def transform(self, k_per_mm: Array, weights: Array, motion: Motion) -> Array:
        """`[coil, sample]`: the integral over the plane in mm², each part times `weights[sample, part]`."""
        centres_mm, to_ball = self._subject.geometry(motion)
        in_plane = to_ball @ self._plane.axes[:2].T
        origin = np.einsum("pij,pj->pi", to_ball, self._plane.centre_mm - centres_mm)
        inverse = np.linalg.inv(in_plane.swapaxes(1, 2) @ in_plane)
        middles_mm = -np.einsum("pij,pkj,pk->pi", inverse, in_plane, origin)
        radius_squared = 1 - np.sum((np.einsum("pij,pj->pi", in_plane, middles_mm) + origin) ** 2, axis=1)
        cut = radius_squared > 0
        shapes_mm2 = inverse[cut] * radius_squared[cut, None, None]
        longest_mm = math.sqrt(np.trace(shapes_mm2, axis1=1, axis2=2).max(initial=0))
        reach = longest_mm * 1.5 * (np.abs(k_per_mm).max() + np.abs(self._waves_per_mm).max())
        spectra = _sum_ellipses(
            np.ascontiguousarray(k_per_mm),
            self._waves_per_mm,
            middles_mm[cut],
            shapes_mm2,
            np.ascontiguousarray(weights[:, cut] * np.sqrt(np.linalg.det(shapes_mm2)), complex),
            _disc_transform(2 ** math.ceil(math.log2(reach + 2))),
        )
        return np.asarray((spectra @ self._coefficients).T)


@lru_cache(4)
def _disc_transform(reach: int) -> Array:
    """J1(2πq) / q, the transform of the unit disc."""
    q = np.maximum(np.arange(reach * _TABLE_STEPS + 2) / _TABLE_STEPS, 1e-9)
    return np.asarray(scipy.special.j1(2 * np.pi * q) / q)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _sum_ellipses(k: Array, waves: Array, middles: Array, shapes: Array, weights: Array, disc: Array) -> Array:
    spectra = np.zeros((len(k), len(waves)), np.complex128)
    for part in range(len(middles)):
        xx, xy, yy = shapes[part, 0, 0], 2 * shapes[part, 0, 1], shapes[part, 1, 1]
        shifts = np.exp(2j * np.pi * (waves[:, 0] * middles[part, 0] + waves[:, 1] * middles[part, 1]))
        for sample in range(len(k)):
            angle = -2 * np.pi * (k[sample, 0] * middles[part, 0] + k[sample, 1] * middles[part, 1])
            weight = weights[sample, part] * complex(math.cos(angle), math.sin(angle))
            for wave in range(len(waves)):
                x, y = k[sample, 0] - waves[wave, 0], k[sample, 1] - waves[wave, 1]
                at = math.sqrt(max(xx * x * x + xy * x * y + yy * y * y, 0.0)) * _TABLE_STEPS
                below = np.uint64(at)
                value = disc[below] + (disc[below + np.uint64(1)] - disc[below]) * (at - below)
                turned = weight * shifts[wave]
                spectra[sample, wave] += complex(turned.real * value, turned.imag * value)
    return spectra
