"""An extended phase graph: magnetisation as a sum of plane waves, so that a spoiled voxel needs no isochromats.

A state has a wave vector k, and the time τ for which it has dephased in an uneven field Δf:

    Mx + i My = Σ P w + M conj(w),    Mz = Σ Z w + conj(Z w),    w = exp(-2πi (k·r + Δf τ)).

P, M and Z are kept for each species at each *node*: a place, B0 and B1 at which pulses are solved. So a slice has its
profile, while gradients act exactly. Weigel, JMRI 41:266 (2015); Endres et al., MRM 92:1189 (2024).
"""

from typing import NamedTuple

import numba
import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import Stretch

_P, _M, _Z = range(3)
_NEGLIGIBLE = 3e-6  # of the relaxed magnetisation
# Large and without a common pattern, so that different states do not get the same key.
_KEY_FACTORS = np.array([0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x27D4EB2F165667C5])


class Medium(NamedTuple):
    """Per species, what acts between pulses."""

    r1_hz: Array
    r2_hz: Array
    offsets_hz: Array
    diffusion_mm2_per_s: Array
    velocities_mm_per_s: Array  # [species, axis]

    def motion_factors(self, k_per_mm: Array, stretch: Stretch) -> Array:
        """`[state, time, species]`: what diffusion and flow do to waves that start at `k_per_mm[state, axis]`."""
        factors = np.ones((len(k_per_mm), len(stretch.duration_s), 1), np.complex64)
        diffuses, flows = self.diffusion_mm2_per_s.any(), self.velocities_mm_per_s.any()
        if diffuses or flows:
            first, second = stretch.integrals(k_per_mm)
            exponents = -((2 * np.pi) ** 2) * second[..., None] * self.diffusion_mm2_per_s
            factors = factors * np.exp(exponents.astype(np.float32))
            if flows:
                factors *= np.exp(2j * np.pi * first @ self.velocities_mm_per_s.T)
        return factors

    def precession(self, duration_s: Array, relaxing_s: Array) -> Array:
        """`[time, species]`"""
        return np.asarray(
            np.exp(-2j * np.pi * np.outer(duration_s, self.offsets_hz) - np.outer(relaxing_s, self.r2_hz))
        )


def keys_of(waves: Array, quanta: Array) -> Array:
    """The same number for waves `[state, (kx, ky, kz, τ)]` that round to the same quanta, and its negative for -k."""
    return np.asarray(np.rint(waves / quanta).astype(np.int64) @ _KEY_FACTORS)


def coefficients_of(matrices: Array) -> Array:
    """From `[..., 3, 4]` that act on (Mx, My, Mz, 1), `[7, ...]` in the order that `_gather_and_tip` reads."""
    x, y, z, constant = np.moveaxis(matrices[..., 0, :] + 1j * matrices[..., 1, :], -1, 0)
    zx, zy, zz, recovered = np.moveaxis(matrices[..., 2, :], -1, 0)
    return np.array(
        [(x - 1j * y) / 2, (x + 1j * y) / 2, z, (zx - 1j * zy) / 2, zz, constant, recovered / 2], np.complex64
    )


class PhaseGraph:
    """States that differ by less than `quanta` are one. `step_per_mm` is the usual gradient moment between pulses."""

    def __init__(self, species: int, nodes: tuple[int, ...], quanta: Array, step_per_mm: float, most: int) -> None:
        self._nodes, self._quanta, self._step_per_mm, self._most = nodes, quanta, step_per_mm, most
        self._waves = np.zeros((1, 4))  # State 0 is always that of k = 0.
        self._amplitudes = np.zeros((1, 3, species, int(np.prod(nodes))), np.complex64)
        self._amplitudes[0, _Z] = 0.5
        self._strengths = np.abs(self._amplitudes).max(axis=3)
        self.phase = 1 + 0j  # P and M are kept relative to the phase of the last pulse.
        self.largest_dropped = 0.0  # for want of room

    def transverse(self) -> tuple[Array, Array]:
        """The waves `[wave, 4]` of all P and then all M, and their largest amplitudes `[wave, species]`."""
        return np.vstack([self._waves, -self._waves]), np.vstack([self._strengths[:, _P], self._strengths[:, _M]])

    def amplitudes(self, waves: Array) -> Array:
        """`[wave, species, *nodes]`, by their numbers in `transverse()`."""
        slots, states = np.divmod(waves, len(self._waves))
        return np.asarray(self._amplitudes[states, slots].reshape(len(waves), self._amplitudes.shape[2], *self._nodes))

    def carry(self, species: int, axis: int, nodes: float) -> None:
        """Move one species along an axis by so many nodes. What flows in is like the first node upstream."""
        count = self._nodes[axis]
        sources = np.arange(count) - nodes
        below = np.floor(sources)
        t = sources - below
        cubic = [-t * (t - 1) * (t - 2) / 6, (t * t - 1) * (t - 2) / 2, -t * (t + 1) * (t - 2) / 2, t * (t * t - 1) / 6]
        matrix = np.zeros((count, count), np.complex64)
        for offset, weights in enumerate(cubic, -1):
            np.add.at(matrix, (np.arange(count), np.clip(below + offset, 0, count - 1).astype(int)), weights)
        own = self._amplitudes[:, :, species]
        moved = np.tensordot(own.reshape(-1, *self._nodes), matrix, (1 + axis, 1))
        own[:] = np.moveaxis(moved, -1, 1 + axis).reshape(own.shape)

    def pulse(self, stretch: Stretch, relaxing_s: float, medium: Medium, coefficients: Array, phase: complex) -> None:
        """Go through `stretch`, from the centre of the last pulse to that of this one, and then through this one."""
        count, species = len(self._waves), len(medium.r1_hz)
        kept_z = np.exp(-medium.r1_hz * relaxing_s)
        free = medium.precession(stretch.duration_s, np.array([relaxing_s]))[0] * self.phase / phase
        waves, _ = self.transverse()
        unchanged = Stretch(stretch.duration_s, *(np.zeros_like(each) for each in stretch[1:]))
        factors = np.empty((3 * count, species), np.complex64)
        factors[: 2 * count] = medium.motion_factors(waves[:, :3], stretch)[:, 0] * free
        factors[2 * count :] = medium.motion_factors(self._waves[:, :3], unchanged)[:, 0] * kept_z
        waves = np.vstack([waves + np.append(stretch.moment, stretch.duration_s), self._waves])

        # A wave of high order needs many pulses to come back as an echo, and little of it does.
        sizes = (self._strengths.swapaxes(0, 1).reshape(-1, species) * np.abs(factors)).max(axis=1)
        worth = sizes / (1 + np.linalg.norm(waves[:, :3], axis=1) / self._step_per_mm)
        worth[2 * count] = np.inf
        sources = np.flatnonzero(worth > _NEGLIGIBLE)
        sources = sources[np.argsort(-worth[sources], kind="stable")]
        keys = keys_of(waves[sources], self._quanta)
        _, best, targets = np.unique(np.abs(keys), return_index=True, return_inverse=True)
        order = np.argsort(best)
        if len(order) > self._most:
            self.largest_dropped = max(self.largest_dropped, worth[sources[best[order[self._most]]]])
        leaders = best[order[: self._most]]
        self._waves = waves[sources[leaders]] * np.where(keys[leaders] < 0, -1, 1)[:, None]

        targets = np.argsort(order)[targets]
        by_target = np.argsort(targets, kind="stable")
        sources, keys = sources[by_target], keys[by_target]
        slots, states = np.divmod(sources, count)
        self._amplitudes, self._strengths = _gather_and_tip(
            self._amplitudes,
            np.searchsorted(targets[by_target], np.arange(len(leaders) + 1)),
            np.column_stack([states, slots, np.where(slots == _Z, _Z, np.where(keys < 0, _M, _P))]),
            factors[sources],
            ((1 - kept_z) / 2).astype(np.float32),
            coefficients,
        )
        self.phase = phase


@numba.njit(cache=True, nogil=True, fastmath=True)
def _gather_and_tip(
    old: Array, starts: Array, moves: Array, factors: Array, recovered: Array, coefficients: Array
) -> tuple[Array, Array]:
    """New state n sums the `moves[starts[n]:starts[n + 1]]`, each (old state, old slot, new slot), and is tipped."""
    count, kinds, nodes = len(starts) - 1, old.shape[2], old.shape[3]
    new = np.empty((count, 3, kinds, nodes), np.complex64)
    strengths = np.empty((count, 3, kinds), np.float32)
    sums = np.empty((3, nodes), np.complex64)
    for state in range(count):
        for kind in range(kinds):
            sums[:] = 0
            if state == 0:
                sums[_Z] = recovered[kind]
            for move in range(starts[state], starts[state + 1]):
                source, target, factor = (
                    old[moves[move, 0], moves[move, 1], kind],
                    sums[moves[move, 2]],
                    factors[move, kind],
                )
                for node in range(nodes):
                    target[node] += source[node] * factor
            keep, turn, excite = coefficients[0, kind], coefficients[1, kind], coefficients[2, kind]
            store, stay = coefficients[3, kind], coefficients[4, kind]
            new_p, new_m, new_z = new[state, _P, kind], new[state, _M, kind], new[state, _Z, kind]
            for node in range(nodes):
                p, m, z = sums[_P, node], sums[_M, node], sums[_Z, node]
                new_p[node] = keep[node] * p + turn[node] * m.conjugate() + excite[node] * z
                new_m[node] = keep[node] * m + turn[node] * p.conjugate() + excite[node] * z.conjugate()
                new_z[node] = store[node] * p + (store[node] * m).conjugate() + stay[node] * z
            if state == 0:
                new_p += coefficients[5, kind]
                new_z += coefficients[6, kind]
            for slot in range(3):
                largest = np.float32(0)
                for value in new[state, slot, kind]:
                    largest = max(largest, value.real * value.real + value.imag * value.imag)
                strengths[state, slot, kind] = np.sqrt(largest)
    return new, strengths
