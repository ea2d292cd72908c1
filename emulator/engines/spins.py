"""The spins of one region: their phase graph, and which of its waves a readout sees."""

import math
from functools import lru_cache

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import NO_TIME, Stretch
from mrdnode.emulator.engines.graph import Medium, PhaseGraph, coefficients_of, keys_of
from mrdnode.emulator.engines.reception import Echoes
from mrdnode.emulator.engines.regions import Region
from mrdnode.emulator.player import Readout
from mrdnode.emulator.pulses import Pulse
from mrdnode.emulator.setup import Setup

_QUANTUM_CYCLES = 0.005  # Waves that differ by less over the region are one. Pulseq files round to six digits.
_AMPLITUDES, _FEWEST_STATES, _MOST_STATES = 600_000, 32, 1024
_FAINT_ECHO, _NO_ECHO = 1e-3, 1e-7  # of the strongest echo in a readout; of the relaxed magnetisation
_B0_NODES_OF_BANDS = 193
_LEAST_SHIFT_NODES = 0.25
_COEFFICIENTS_KEPT = 2**23
_B0 = 3  # the axis of the nodes


class Spins:
    def __init__(self, setup: Setup, region: Region) -> None:
        self._setup, self._region = setup, region
        self._species = len(setup.subject.species)
        self._shim_hz_per_mm = region.axes @ setup.protocol.imperfections.b0_gradient_hz_per_mm
        # B0 acts between pulses in full, even where it is too even to need more than one node.
        spread_hz = max(region.largest_b0_hz, setup.r2_prime_hz.max() / (2 * np.pi), 1e-12)
        self._quanta = _QUANTUM_CYCLES / np.append(np.abs(region.middle_mm) + region.half_size_mm, spread_hz)
        spins = self._species * math.prod(region.shape)
        most = setup.protocol.phase_states or int(np.clip(_AMPLITUDES // spins, _FEWEST_STATES, _MOST_STATES))
        self.graph = PhaseGraph(self._species, region.shape, self._quanta, region.step_per_mm, most)
        self._coefficients = lru_cache(max(_COEFFICIENTS_KEPT // (7 * spins), 4))(self._coefficients_of)
        self._node_mm = np.array(
            [np.ptp(axis) / (len(axis) - 1) if len(axis) > 1 else np.inf for axis in region.nodes[:3]]
        )
        self._owed_nodes = np.zeros((self._species, 3))  # how far each species has moved, but not yet been carried
        self._waiting = NO_TIME  # from the last pulse that acted here, to the last pulse
        self._tail_s = 0.0  # from the centre of the last pulse that acted here to its end

    def _on_own_axes(self, stretch: Stretch, medium: Medium) -> tuple[Stretch, Medium]:
        axes, (duration_s, moment, first, second) = self._region.axes, self._waiting.then(stretch)
        moment = moment @ axes.T + np.outer(duration_s, self._shim_hz_per_mm)
        return Stretch(duration_s, moment, first @ axes.T, second), medium._replace(
            velocities_mm_per_s=medium.velocities_mm_per_s @ axes.T
        )

    def _coefficients_of(self, pulse: Pulse) -> Array:
        setup, region = self._setup, self._region
        felt = np.abs(pulse.gradient_hz_per_mm @ region.axes.T).max(axis=0) + np.abs(self._shim_hz_per_mm) > 1e-6
        felt |= len(pulse.shim) > 1
        nodes = [axis if wanted else axis[:1] for axis, wanted in zip(region.nodes[:3], felt, strict=True)]
        nodes += region.pulse_fields
        species, *places, b0_hz, b1 = (
            grid.ravel() for grid in np.meshgrid(np.arange(self._species), *nodes, indexing="ij")
        )
        places_mm = np.column_stack(places)
        offsets_hz = setup.offsets_hz[species] + b0_hz + places_mm @ self._shim_hz_per_mm
        matrices = pulse.propagators(
            places_mm @ region.axes, offsets_hz, setup.subject.rates_hz(-math.inf)[species], b1
        )
        coefficients = coefficients_of(matrices).reshape(7, self._species, *map(len, nodes))
        if coefficients.shape[-2:] != region.shape[-2:]:
            coefficients = self._in_local_fields(coefficients)
        return np.broadcast_to(coefficients, (7, self._species, *region.shape)).reshape(7, self._species, -1).copy()

    def _in_local_fields(self, coefficients: Array) -> Array:
        """Interpolate the last two axes to the B0 and B1 at each node."""
        setup, region = self._setup, self._region
        places_mm = np.stack(np.meshgrid(*region.nodes[:3], indexing="ij"), axis=-1).reshape(-1, 3)
        positions_mm = setup.centre_mm + places_mm @ region.lattice.axes
        fields = setup.subject.b0_hz(positions_mm, setup.protocol.scanner.field_t), setup.subject.b1(positions_mm)
        of_b0, of_b1 = (
            np.array([np.interp(values, axis, unit) for unit in np.eye(len(axis))], np.float32)
            for values, axis in zip(fields, region.pulse_fields, strict=True)
        )
        local = np.zeros((7, self._species, *region.shape[:3]), np.complex64)
        for b0, b1 in np.ndindex(coefficients.shape[-2:]):
            local += coefficients[..., b0, b1] * (of_b0[b0] * of_b1[b1]).reshape(region.shape[:3])
        return local[..., None, None]

    def pulse(self, pulse: Pulse, phase: complex, stretch: Stretch, medium: Medium) -> None:
        """`stretch` runs from the centre of the last pulse to that of this one."""
        if pulse.slab in self._region.ignored:
            self._waiting = self._waiting.then(stretch)
            return
        stretch, medium = self._on_own_axes(stretch, medium)
        self._owed_nodes += medium.velocities_mm_per_s * stretch.duration_s / self._node_mm
        for species, axis in np.argwhere(np.abs(self._owed_nodes) > _LEAST_SHIFT_NODES):
            self.graph.carry(species, axis, self._owed_nodes[species, axis])
            self._owed_nodes[species, axis] = 0
        relaxing_s = max(stretch.duration_s[0] - self._tail_s - pulse.centre_s, 0.0)
        self.graph.pulse(stretch, relaxing_s, medium, self._coefficients(pulse), phase)
        self._waiting, self._tail_s = NO_TIME, pulse.duration_s - pulse.centre_s

    def read(self, readout: Readout, stretch: Stretch, medium: Medium) -> Echoes:
        """`stretch` runs from the centre of the last pulse to each sample. The strongest echo comes first."""
        region, r2_prime_hz = self._region, self._setup.r2_prime_hz
        stretch, medium = self._on_own_axes(stretch, medium)
        times_s, centre = stretch.duration_s, readout.centre
        path_per_mm = stretch.moment + self._setup.delay_error_per_m(readout) @ region.axes.T / 1e3
        waves, amplitudes = self._visible(path_per_mm, times_s, centre)

        # Waves of the same k share a transform, whatever their τ.
        in_plane = waves * [1, 1, not region.layered, 0]
        _, leaders, groups = np.unique(keys_of(in_plane, self._quanta), return_index=True, return_inverse=True)
        leaders, groups = np.sort(leaders), np.argsort(np.argsort(leaders))[groups]
        motion_factors = medium.motion_factors(waves[leaders, :3], stretch)
        if len(leaders) < len(waves):
            amplitudes = self._summed(amplitudes, groups, waves[:, 3] - waves[leaders[groups], 3])
        dephased_s = waves[leaders, 3:] + times_s
        courses = motion_factors * (medium.precession(times_s, times_s - self._tail_s) * self.graph.phase)
        if r2_prime_hz.any():
            beyond_s = np.abs(dephased_s) - np.abs(dephased_s).min(axis=1, keepdims=True)
            courses *= np.exp(-beyond_s[..., None] * r2_prime_hz)
        k_per_mm = (waves[leaders, None, :3] + path_per_mm) * [1, 1, not region.layered]
        return Echoes(k_per_mm, dephased_s, amplitudes, courses.astype(np.complex64))

    def _visible(self, path_per_mm: Array, times_s: Array, centre: int) -> tuple[Array, Array]:
        """The waves that come near enough to k = 0, and their amplitudes with the least T2' decay of the readout."""
        region = self._region
        waves, strengths = self.graph.transverse()
        nearest_per_mm = np.abs(
            np.clip(0, waves[:, :3] + path_per_mm.min(axis=0), waves[:, :3] + path_per_mm.max(axis=0))
        )
        spacing_mm = np.append(
            region.lattice.spacing_mm[:2], self._node_mm[2] if region.layered else region.lattice.spacing_mm[2]
        )
        chosen = np.flatnonzero((nearest_per_mm * spacing_mm < 0.5).all(axis=1) & (strengths.max(axis=1) > _NO_ECHO))
        waves, strengths = waves[chosen], strengths[chosen]
        least_s = np.abs(np.clip(0, waves[:, 3] + times_s[0], waves[:, 3] + times_s[-1]))
        decays = np.exp(-np.outer(least_s, self._setup.r2_prime_hz)).astype(np.float32)
        # The transform of a body with edges falls about as fast as this.
        cycles = np.linalg.norm((nearest_per_mm[chosen] * region.half_size_mm)[:, : 3 - region.layered], axis=1)
        shares = decays * ((1 + 4 * cycles) ** -1.5)[:, None]
        if region.layered:
            amplitudes = self._in_layers(self.graph.amplitudes(chosen), waves[:, 2] + path_per_mm[centre, 2])
            strengths = np.abs(amplitudes).max(axis=(2, 3, 4, 5, 6))
        sizes = strengths * shares
        floors = np.maximum(_FAINT_ECHO * sizes.max(axis=0, initial=0), _NO_ECHO)
        heard = np.flatnonzero((sizes > floors).any(axis=1))
        heard = heard[np.argsort(-sizes[heard].max(axis=1))]
        amplitudes = amplitudes[heard] if region.layered else self.graph.amplitudes(chosen[heard])
        return waves[heard], amplitudes * np.expand_dims(decays[heard], (2, 3, 4, 5, 6))

    def _in_layers(self, amplitudes: Array, kz_per_mm: Array) -> Array:
        """The mean of each wave over each layer of the lattice, in place of its values at the nodes along z."""
        region, node_mm = self._region, self._node_mm[2]
        z_mm, layers, layer_mm = region.nodes[2], region.lattice.shape[0], region.lattice.spacing_mm[2]
        edges_mm = region.middle_mm[2] + (np.arange(layers + 1) - layers / 2) * layer_mm
        shares = np.diff(np.clip(edges_mm, z_mm[:, None] - node_mm / 2, z_mm[:, None] + node_mm / 2)) / layer_mm
        weights = (np.exp(-2j * np.pi * np.outer(kz_per_mm, z_mm))[..., None] * shares).astype(np.complex64)
        z_last = np.moveaxis(amplitudes, 4, -1)
        means = z_last.reshape(len(z_last), math.prod(z_last.shape[1:-1]), len(z_mm)) @ weights
        return np.asarray(np.moveaxis(means.reshape(*z_last.shape[:-1], layers), -1, 4))

    def _summed(self, amplitudes: Array, groups: Array, lags_s: Array) -> Array:
        """Over each group. Waves that lag their group's first in τ make bands in B0, which need more nodes."""
        members = (groups == np.arange(groups.max() + 1)[:, None]).astype(np.complex64)
        low_hz, high_hz = self._region.b0_range_hz
        if np.abs(lags_s).max() * self._region.largest_b0_hz < _QUANTUM_CYCLES:
            return np.asarray(np.tensordot(members, amplitudes, 1))
        count = amplitudes.shape[2 + _B0]
        places = np.linspace(0, count - 1, _B0_NODES_OF_BANDS)
        shares = np.maximum(1 - np.abs(places - np.arange(count)[:, None]), 0)
        turns = np.exp(-2j * np.pi * np.outer(lags_s, np.linspace(low_hz, high_hz, _B0_NODES_OF_BANDS)))
        weights = (turns[:, None] * shares).astype(np.complex64)  # [wave, coarse node, fine node]
        sums = [np.tensordot(amplitudes[own], weights[own], ([0, 2 + _B0], [0, 1])) for own in members != 0]
        return np.moveaxis(np.array(sums), -1, 2 + _B0)

    def mean_signals(self, readout: Readout, echoes: Echoes) -> Array:
        """Per species, of the strongest echo: the mean over a thin slice, or else the value in the slab's middle."""
        if not len(echoes.amplitudes):
            return np.zeros(self._species, complex)
        region, amplitudes = self._region, echoes.amplitudes[0]
        x, y, z, b0, b1 = (count // 2 for count in amplitudes.shape[1:])
        along_z = amplitudes[:, x, y, :, b0, b1]
        if region.slab and region.layered:
            middle = along_z.sum(axis=1) * region.lattice.spacing_mm[2] / region.slab.thickness_mm
        else:
            middle = along_z[:, np.abs(region.nodes[2] - region.slab.centre_mm).argmin() if region.slab else z]
        return np.asarray(middle * echoes.courses[0, readout.centre] * readout.demodulation[readout.centre])
