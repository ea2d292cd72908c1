"""The Bloch engine: isochromats taken through every pulse and gradient.

A *site* is one kind of spins in one cell of a lattice. Each has the same cloud of isochromats, spread evenly over
the cell, so that gradients spoil and slices have a profile. A species with a long T2 remembers more gradients than
one cloud can tell apart, so it is split into several *kinds*, whose clouds interleave along z. Free precession is
kept as a time and a gradient moment, and applied only when a pulse or the receiver needs it.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache

import numba
import numpy as np

from mrdnode.core.errors import ChainError
from mrdnode.core.standard import Array
from mrdnode.emulator.engines.base import Received
from mrdnode.emulator.engines.cloud import choose_cloud
from mrdnode.emulator.engines.scenes import PROFILE_REACH, coarse_motion
from mrdnode.emulator.physiology import Motion, Physiology
from mrdnode.emulator.player import Played, Readout
from mrdnode.emulator.pulses import Pulse
from mrdnode.emulator.setup import THIN_SLICE_MM, Setup
from mrdnode.emulator.subjects.base import Lattice

_MOST_ISOCHROMATS = 100_000_000
_SLICE_CLOUD = 191
_VOLUME_CLOUD = 37
_SITES_AT_ONCE = 4096
_T2_PER_KIND_MS = 150
_MOST_KINDS = 8


class BlochEngine:
    def __init__(self, setup: Setup, physiology: Physiology) -> None:
        self._setup, self._physiology = setup, physiology
        self._lattice, count = _lattice_for(setup)
        timeline = setup.timeline(setup.new_physiology())
        self._cloud_mm = choose_cloud(timeline, self._lattice.spacing_mm, count, count == _SLICE_CLOUD)
        cloud = len(self._cloud_mm)
        splits = [int(np.clip(species.t2_ms // _T2_PER_KIND_MS, 1, _MOST_KINDS)) for species in setup.subject.species]
        self._species_of_kind = np.repeat(np.arange(len(splits)), splits)
        self._share_of_kind = 1 / np.repeat(splits, splits)
        depths = np.concatenate([(np.arange(split) + 0.5) / split - 0.5 for split in splits])
        self._shift_of_kind_mm = np.outer(depths / cloud, [0, 0, self._lattice.spacing_mm[2]])
        states = [Motion(phase, breath) for phase in np.arange(8) / 8 for breath in (0, 0.5, 1)]
        self._keys = np.unique(
            np.concatenate([self._contents(state)[0] for state in states[: None if self._varies else 1]])
        )
        if len(self._keys) * cloud > _MOST_ISOCHROMATS:
            raise ChainError(
                f"the bloch engine would need {len(self._keys) * cloud:.2g} isochromats; "
                "use a smaller matrix or subject, or --set engine=fast"
            )
        cells, self._kinds = np.divmod(self._keys, len(depths))
        self._species = self._species_of_kind[self._kinds]
        self._offsets = self._lattice.offsets(cells)
        self._origin_mm = (self._lattice.centre_mm - setup.centre_mm) @ setup.axes.T
        self._positions_mm = self._origin_mm + self._offsets * self._lattice.spacing_mm
        self._positions_mm += self._shift_of_kind_mm[self._kinds]
        self._sensitivities = setup.coils.sensitivities(self._lattice.positions_mm(cells))
        self._transverse = np.zeros((len(cells), cloud), np.complex64)
        self._longitudinal = np.ones((len(cells), cloud), np.float32)
        self._shim_hz_per_mm = np.array(setup.protocol.imperfections.b0_gradient_hz_per_mm)
        self._shim_lag_s = 0.0
        self._propagators = lru_cache(64)(self._propagators_of)
        self._densities = lru_cache(8)(self._densities_of)

    @cached_property
    def _varies(self) -> bool:
        subject = self._setup.subject
        return subject.moves or not np.array_equal(subject.amounts(Motion()), subject.amounts(Motion(0.4)))

    def _contents(self, motion: Motion) -> tuple[Array, Array]:
        """The sites that hold spins, as `cell × number of kinds + kind`, and their proton densities."""
        subject = self._setup.subject
        sites = subject.sites(self._lattice, motion)
        amounts = subject.amounts(motion)[:, self._species_of_kind] * self._share_of_kind
        entries, kinds = np.nonzero(amounts[sites.layers])
        keys, which = np.unique(sites.cells[entries] * amounts.shape[1] + kinds, return_inverse=True)
        densities = np.bincount(which, sites.fractions[entries] * amounts[sites.layers[entries], kinds])
        present = np.abs(densities) > 1e-9
        return keys[present], densities[present]

    def _densities_of(self, motion: Motion) -> Array:
        """The anatomy moves past spins that stay in place, so there is no inflow and no phase from motion."""
        keys, densities = self._contents(motion)
        known = np.isin(keys, self._keys)
        placed = np.zeros(len(self._keys), np.float32)
        placed[np.searchsorted(self._keys, keys[known])] = densities[known]
        return placed

    def run(self, timeline: Iterable[Played]) -> Iterator[Received]:
        # The state holds at `settled_s`, and the moment is counted from then.
        settled_s, moment_per_m = 0.0, np.zeros(3)
        for played in timeline:
            block = played.block
            if played.pulse:
                times_s = block.rf.delay + np.array([0, played.pulse.duration_s])
                before, after = block.moment_per_m(times_s)
                self._excite(played, played.start_s + times_s[0] - settled_s, moment_per_m + before)
                settled_s, moment_per_m = played.start_s + times_s[1], -after
            if readout := played.readout:
                path_per_m = moment_per_m + block.moment_per_m(block.sample_times_s)
                elapsed_s = played.start_s + block.sample_times_s - settled_s
                yield self._receive(readout, elapsed_s, path_per_m + self._setup.delay_error_per_m(readout))
            moment_per_m = moment_per_m + block.area_per_m

    def _rates_hz(self, time_s: float) -> Array:
        return self._setup.subject.rates_hz(time_s - self._physiology.injection_s)

    def _propagators_of(self, pulse: Pulse) -> tuple[Array, Array]:
        """Each site's group, and `[group, 3, 4, isochromat]`. Sites that the pulse cannot tell apart share a group."""
        felt = np.abs(pulse.gradient_hz_per_mm).max(axis=0) > 1e-6
        traits = np.column_stack([self._kinds, self._offsets[:, felt]])
        _, first, groups = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        positions_mm = (self._positions_mm[first, None] + self._cloud_mm).reshape(-1, 3)
        species = np.repeat(self._species[first], len(self._cloud_mm))
        matrices = pulse.propagators(positions_mm, self._setup.offsets_hz[species], self._rates_hz(-math.inf)[species])
        matrices = matrices.reshape(len(first), len(self._cloud_mm), 3, 4).transpose(0, 2, 3, 1)
        return groups.ravel(), np.ascontiguousarray(matrices, np.float32)

    def _excite(self, played: Played, free_s: float, moment_per_m: Array) -> None:
        assert played.pulse
        rates_hz = self._rates_hz(played.start_s)
        # The shim error acts as if it were all outside the pulses: up to this one's centre, and from there on.
        k_per_mm = moment_per_m / 1e3 - self._shim_hz_per_mm * (free_s + played.pulse.centre_s + self._shim_lag_s)
        self._shim_lag_s = played.pulse.duration_s - played.pulse.centre_s
        evolution = np.exp((2j * np.pi * self._setup.offsets_hz - rates_hz[:, 1]) * free_s) / played.pulse_phase
        _precess_and_rotate(
            self._transverse,
            self._longitudinal,
            (evolution[self._species] * np.exp(-2j * np.pi * self._positions_mm @ k_per_mm)).astype(np.complex64),
            np.exp(-2j * np.pi * self._cloud_mm @ k_per_mm).astype(np.complex64),
            np.exp(-rates_hz[:, 0] * free_s).astype(np.float32)[self._species],
            *self._propagators(played.pulse),
            np.complex64(played.pulse_phase),
        )

    def _receive(self, readout: Readout, elapsed_s: Array, path_per_m: Array) -> Received:
        setup, lattice = self._setup, self._lattice
        k_per_mm = path_per_m / 1e3 - np.outer(elapsed_s + self._shim_lag_s, self._shim_hz_per_mm)
        evolution = np.exp(np.outer(2j * np.pi * setup.offsets_hz - self._rates_hz(readout.echo_s)[:, 1], elapsed_s))
        evolution *= setup.motion_factors(readout)[:, None]
        evolution = evolution[self._species_of_kind] * np.exp(-2j * np.pi * self._shift_of_kind_mm @ k_per_mm.T)
        in_cloud = (np.exp(-2j * np.pi * self._cloud_mm @ k_per_mm.T) / len(self._cloud_mm)).astype(np.complex64)
        x, y, z = [
            np.exp(-2j * np.pi * np.outer(origin + (np.arange(size) - size // 2) * spacing, k)).astype(np.complex64)
            for origin, size, spacing, k in zip(
                self._origin_mm, lattice.shape[::-1], lattice.spacing_mm, k_per_mm.T, strict=True
            )
        ]
        densities = self._densities(
            coarse_motion(self._physiology.motion(readout.echo_s)) if self._varies else Motion()
        )
        data = np.zeros((self._sensitivities.shape[1], len(elapsed_s)), complex)
        at_echo = np.empty(len(densities), complex)
        for start in range(0, len(densities), _SITES_AT_ONCE):
            part = slice(start, start + _SITES_AT_ONCE)
            signals = self._transverse[part] @ in_cloud
            indices = self._offsets[part] + lattice.middle
            _encode(signals, indices, self._kinds[part], densities[part], x, y, z, evolution.astype(np.complex64))
            data += self._sensitivities[part].T @ signals
            at_echo[part] = signals[:, readout.centre]
        gain = setup.gain_per_mm3(readout) * np.prod(lattice.spacing_mm)
        return Received(readout, data * readout.demodulation * gain, self._mean_signals(readout, at_echo, densities))

    def _mean_signals(self, readout: Readout, at_echo: Array, densities: Array) -> Array:
        """Per species, with the spatial encoding undone, over the spins within the nominal slab."""
        decoded = at_echo * np.exp(2j * np.pi * self._positions_mm @ readout.k_per_m[readout.centre] / 1e3)
        inside = np.ones(len(densities))
        if readout.excitation and (slab := readout.excitation.slab):
            cell_mm = float(np.abs(slab.normal) @ self._lattice.spacing_mm)
            distance_mm = np.abs(self._positions_mm @ slab.normal - slab.centre_mm)
            inside = (
                np.clip((slab.thickness_mm + cell_mm) / 2 - distance_mm, 0, min(cell_mm, slab.thickness_mm)) / cell_mm
            )
        count = len(self._setup.subject.species)
        totals = np.zeros(count, complex)
        np.add.at(totals, self._species, decoded)
        spins = np.bincount(self._species, densities * inside, count)
        return np.asarray(totals / np.where(spins > 0, spins, np.inf) * readout.demodulation[readout.centre])


def _lattice_for(setup: Setup) -> tuple[Lattice, int]:
    """The cells, on the gradient axes, and the isochromats in each."""
    recon, slabs = setup.layouts[0].recon, setup.survey.slabs
    flat = all(layout.recon.shape[0] == 1 for layout in setup.layouts)
    fineness = float(np.clip(128 / max(recon.shape), 2, 4)) if flat else 1.5
    x, y, z = (min(voxel_mm / fineness, 2 * setup.subject.detail_mm) for voxel_mm in recon.voxel_mm[::-1])
    across = [slab for slab in slabs if slab and abs(slab.normal[2]) > 0.999]
    if len(across) < len(slabs):
        return setup.lattice(setup.centre_mm, setup.axes, (x, y, z), np.inf), _VOLUME_CLOUD
    centres_mm = np.unique([slab.centre_mm for slab in across])
    thickness_mm = max(slab.thickness_mm for slab in across)
    middle_mm = centres_mm[len(centres_mm) // 2]
    half_depth_mm, cloud = np.abs(centres_mm - middle_mm).max() + thickness_mm, _VOLUME_CLOUD
    if flat and thickness_mm <= THIN_SLICE_MM:
        # A layer of cells for each slice, and for its flanks where slices are close.
        z = np.diff(centres_mm).min() if len(centres_mm) > 1 else 2 * PROFILE_REACH * thickness_mm
        half_depth_mm += (PROFILE_REACH - 1) * thickness_mm - z / 2 - 1e-6
        cloud = max(round(_SLICE_CLOUD * z / (2 * PROFILE_REACH * thickness_mm)), _VOLUME_CLOUD) | 1
    return setup.lattice(setup.centre_mm + middle_mm * setup.axes[2], setup.axes, (x, y, z), half_depth_mm), cloud


@numba.njit(cache=True, nogil=True, fastmath=True)
def _precess_and_rotate(
    transverse: Array,
    longitudinal: Array,
    of_site: Array,
    in_cloud: Array,
    kept: Array,
    groups: Array,
    matrices: Array,
    phase: np.complex64,
) -> None:
    for site in range(len(transverse)):
        m = matrices[groups[site]]
        recovered = np.float32(1) - kept[site]
        for spin in range(transverse.shape[1]):
            xy = transverse[site, spin] * of_site[site] * in_cloud[spin]
            x, y, z = xy.real, xy.imag, longitudinal[site, spin] * kept[site] + recovered
            new_x = m[0, 0, spin] * x + m[0, 1, spin] * y + m[0, 2, spin] * z + m[0, 3, spin]
            new_y = m[1, 0, spin] * x + m[1, 1, spin] * y + m[1, 2, spin] * z + m[1, 3, spin]
            longitudinal[site, spin] = m[2, 0, spin] * x + m[2, 1, spin] * y + m[2, 2, spin] * z + m[2, 3, spin]
            transverse[site, spin] = complex(new_x, new_y) * phase


@numba.njit(cache=True, nogil=True, fastmath=True)
def _encode(
    signals: Array, indices: Array, kinds: Array, densities: Array, x: Array, y: Array, z: Array, evolution: Array
) -> None:
    for site in range(len(signals)):
        of_x, of_y, of_z = x[indices[site, 0]], y[indices[site, 1]], z[indices[site, 2]]
        of_kind, density = evolution[kinds[site]], np.complex64(densities[site])
        for sample in range(signals.shape[1]):
            signals[site, sample] *= of_x[sample] * of_y[sample] * of_z[sample] * of_kind[sample] * density
