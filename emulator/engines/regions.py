"""Where the `bloch` engine follows spins, and how finely.

Each slab that readouts are excited in is a region. Its *lattice* holds the subject, finely enough for the k-space that
is read. Its *nodes* are where pulses are solved, finely enough for their profiles.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from mrdnode.core.errors import ChainError
from mrdnode.core.standard import Array
from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.pulses import Pulse, Slab, axes_across
from mrdnode.emulator.setup import THIN_SLICE_MM, Setup
from mrdnode.emulator.subjects.base import Lattice

Key = tuple[Slab, ...]  # the excited slab, and those of the refocusing pulses that cross it; or none, for everywhere

_NODES_PER_CYCLE = (4.0, 3.0, 2.0)  # of the fastest wave that a pulse makes; fewer where there would be too many
_FEWEST_NODES = 5
_UNFELT_CYCLES = 0.1  # A pulse that spreads the spins by less than this is the same for all of them.
_USUAL_SPINS, _MOST_SPINS = 300_000, 3_000_000  # species × nodes
# Cells to a pixel, and the largest cell over the subject's smallest detail; the first that gives few enough cells.
_FINENESSES = ((2.0, 0.5), (2.0, 1.0), (1.5, 2.0), (1.15, 4.0))
_USUAL_CELLS, _MOST_CELLS = 2_000_000, 30_000_000
_MOST_LAYERS = 7
_LOCAL_FIELDS_MM = 5.0
_OUTFLOW_S = 0.1
_MOST_NORMALS = 32  # With more, the gradient is merely on during the pulses, as in ZTE.


@dataclass
class _Demand:
    """What a dry run shows of one region."""

    axes: Array  # rows, on the gradient axes
    selectors: set[Pulse] = field(default_factory=set)
    reach_per_mm: Array = field(default_factory=lambda: np.zeros(3))
    longest_readout_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Region:
    axes: Array  # rows, on the gradient axes; z is the slab's normal
    slab: Slab | None
    lattice: Lattice
    middle_mm: Array  # of the lattice, from the isocentre along `axes`
    nodes: list[Array]  # along x, y and z in mm, B0 in Hz, and B1
    pulse_fields: list[Array]  # the B0 and B1 at which pulses are solved; the nodes' own, if they have such axes
    b0_range_hz: Array  # (low, high)
    layered: bool  # The slice is thin and not encoded, so its profile is summed into the lattice's few layers.
    follows_nodes: Array  # [axis]: whether a pulse's profile, and not the subject, sets the size of the cells
    ignored: frozenset[Slab]  # the slabs of pulses that do not act here
    step_per_mm: float  # the usual gradient moment from one pulse to the next

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.nodes))

    @property
    def largest_b0_hz(self) -> float:
        return float(np.abs(self.b0_range_hz).max())

    @property
    def half_size_mm(self) -> Array:
        return np.asarray(np.array(self.lattice.shape[::-1]) * self.lattice.spacing_mm / 2)


def regions_of(setup: Setup) -> dict[Key, Region]:
    """The region `()`, if there is one, also serves every key that is missing."""
    demands: dict[Key, _Demand] = {}
    everywhere = _Demand(np.eye(3))
    pulses: set[Pulse] = set()
    steps_per_m, moment_per_m = [], np.zeros(3)
    for played in setup.timeline(setup.new_physiology()):
        if played.pulse:
            pulses.add(played.pulse)
            steps_per_m.append(float(np.linalg.norm(moment_per_m)))
            moment_per_m = np.zeros(3)
        moment_per_m = moment_per_m + played.block.area_per_m
        if (readout := played.readout) and readout.excitation:
            if (key := readout.slabs) not in demands:
                across = np.array(key[1].normal) if len(key) > 1 else None
                demands[key] = _Demand(axes_across(np.array(key[0].normal), across)) if key else everywhere
            demands[key].selectors.update([readout.excitation, *readout.crossing] if key else [])
            for demand in (demands[key], everywhere):
                demand.longest_readout_s = max(demand.longest_readout_s, len(readout.k_per_m) * readout.dwell_s)
                if not readout.labels.get("NOISE"):
                    reach_per_mm = np.abs(readout.k_per_m @ demand.axes.T).max(axis=0) / 1e3
                    demand.reach_per_mm = np.maximum(demand.reach_per_mm, reach_per_mm)
    if len({key[0].normal for key in demands if key}) > _MOST_NORMALS:
        demands = {(): everywhere}
    step_per_mm = max(float(np.median(steps_per_m or [0])) / 1e3, 1 / setup.subject.half_size_mm.max())
    excited = {key[0] for key in demands if key}
    return {key: _region(setup, key, demand, pulses, excited, step_per_mm) for key, demand in demands.items()}


def _span_mm(pulse: Pulse, direction: Array, setup: Setup) -> Array:
    assert pulse.slab
    return np.sort(np.array(pulse.span_mm(setup.offsets_hz)) * np.sign(direction @ pulse.slab.normal))


def _is_along(slab: Slab | None, direction: Array) -> bool:
    return slab is not None and bool(abs(direction @ slab.normal) > 0.9999)


def _bounds_mm(setup: Setup, demand: _Demand, pulses: set[Pulse]) -> Array:
    """`[axis, (low, high)]`: the subject, as far as the region's slabs let it give a signal."""
    axes = demand.axes @ setup.axes
    bounds_mm = (-axes @ setup.centre_mm)[:, None] + np.outer(np.abs(axes) @ setup.subject.half_size_mm, [-1, 1])
    speeds = np.abs([setup.subject.velocities_mm_per_s(Motion(phase)) @ axes.T for phase in (0, 0.25)]).max(axis=(0, 1))
    for axis, direction in enumerate(demand.axes):
        if own := [pulse for pulse in demand.selectors if _is_along(pulse.slab, direction)]:
            # What flows in has been through the slabs upstream.
            felt = [pulse for pulse in pulses if _is_along(pulse.slab, direction)] if speeds[axis] else own
            spans_mm = np.array([_span_mm(pulse, direction, setup) for pulse in felt])
            # What has flowed out can still echo.
            spans_mm += np.array([-1, 1]) * min(speeds[axis] * _OUTFLOW_S, np.ptp(spans_mm, axis=1).min())
            low_mm, high_mm = max(spans_mm.min(), bounds_mm[axis, 0]), min(spans_mm.max(), bounds_mm[axis, 1])
            bounds_mm[axis] = (low_mm, high_mm) if low_mm < high_mm else spans_mm[0]
    return np.asarray(bounds_mm)


def _region(
    setup: Setup, key: Key, demand: _Demand, pulses: set[Pulse], excited: set[Slab], step_per_mm: float
) -> Region:
    slab, normal = key[0] if key else None, demand.axes[2]
    bounds_mm = _bounds_mm(setup, demand, pulses)
    middle_mm, size_mm = bounds_mm.mean(axis=1), np.ptp(bounds_mm, axis=1)

    def acts(pulse: Pulse) -> bool:
        if not (slab and pulse.slab):
            return True
        if not _is_along(pulse.slab, normal):  # Slices that cross would need fine nodes along every axis.
            return pulse.slab in key or pulse.slab not in excited or pulse.slab.thickness_mm > THIN_SLICE_MM
        low_mm, high_mm = _span_mm(pulse, normal, setup)
        return bool(low_mm < bounds_mm[2, 1] and high_mm > bounds_mm[2, 0])

    acting = [pulse for pulse in pulses if acts(pulse)]
    shim_hz_per_mm = np.abs(demand.axes @ setup.protocol.imperfections.b0_gradient_hz_per_mm)
    longest_s = max((pulse.duration_s for pulse in acting), default=0.0)
    widths_per_mm = np.max(
        [np.zeros(3), *(np.ptp(pulse.path_per_mm @ demand.axes.T, axis=0) for pulse in acting)], axis=0
    )
    cycles = (widths_per_mm + shim_hz_per_mm * longest_s) * size_mm
    if any(len(pulse.shim) > 1 for pulse in acting):
        cycles = np.maximum(cycles, np.linalg.norm(demand.axes[:, :2], axis=1).round(3) * 1.5)
    across_cycles = demand.reach_per_mm[2] + shim_hz_per_mm[2] * demand.longest_readout_s * 10
    thin = slab and slab.thickness_mm <= THIN_SLICE_MM and across_cycles * slab.thickness_mm < 0.25
    layered = bool(thin and cycles[2] > _UNFELT_CYCLES)

    fields = _field_ranges(setup, demand, middle_mm, size_mm)
    turns = max((np.abs(pulse.field_hz).sum() * pulse.step_s for pulse in acting), default=0.0)
    # A train of pulses adds up their flip angles, so nodes lie only a few degrees apart.
    cycles = np.append(cycles, np.ptp(fields, axis=1) * [2 * longest_s, 40 * min(turns, 0.25)])
    # Where nodes fill the region finely, as in PRESS, each can have the B0 and B1 of its place.
    local = bool((size_mm < _LOCAL_FIELDS_MM * _NODES_PER_CYCLE[0] * cycles[:3]).all())
    counts = _node_counts(cycles * [1, 1, 1, not local, not local], len(setup.subject.species))
    nodes = _evenly(np.vstack([bounds_mm, fields]), counts)
    pulse_fields = _evenly(fields, _node_counts(cycles[3:], 1)) if local else nodes[3:]

    node_mm = np.where(counts[:3] > 1, size_mm / np.maximum(counts[:3] - 1, 1), np.inf)
    spacing_mm, cells = _cells(setup, demand.reach_per_mm, size_mm, node_mm, layered)
    centre_mm = setup.centre_mm + middle_mm @ demand.axes @ setup.axes
    lattice = Lattice(tuple(cells[::-1].tolist()), spacing_mm, centre_mm, demand.axes @ setup.axes)
    ignored = frozenset(pulse.slab for pulse in pulses if pulse.slab) - {pulse.slab for pulse in acting}
    return Region(
        demand.axes,
        slab,
        lattice,
        middle_mm,
        nodes,
        pulse_fields,
        fields[0],
        layered,
        spacing_mm == node_mm,
        ignored,
        step_per_mm,
    )


def _evenly(ranges: Array, counts: Array) -> list[Array]:
    return [
        np.linspace(ends[0], ends[1], count) if count > 1 else ends.mean(keepdims=True)
        for ends, count in zip(ranges, counts, strict=True)
    ]


def _field_ranges(setup: Setup, demand: _Demand, middle_mm: Array, size_mm: Array) -> Array:
    """`[(B0, B1), (low, high)]` where the region has spins."""
    subject, axes = setup.subject, demand.axes @ setup.axes
    cells = 2 * np.minimum(np.ceil(size_mm / subject.detail_mm / 2), 24).astype(int) + 1
    probe = Lattice(tuple(cells[::-1].tolist()), size_mm / (cells - 1), setup.centre_mm + middle_mm @ axes, axes)

    def ranges(positions_mm: Array) -> Array:
        fields = np.array([subject.b0_hz(positions_mm, setup.protocol.scanner.field_t), subject.b1(positions_mm)])
        return np.column_stack([fields.min(axis=1), fields.max(axis=1)])

    anywhere = ranges(probe.positions_mm(np.arange(cells.prod())))
    if np.ptp(anywhere, axis=1).any() and len(occupied := np.unique(subject.sites(probe, Motion()).cells)):
        return ranges(probe.positions_mm(occupied))
    return anywhere


def _node_counts(cycles: Array, species: int) -> Array:
    """Odd numbers, for axes over which the pulses' profiles have so many cycles."""
    for density in _NODES_PER_CYCLE:
        counts = np.where(
            cycles > _UNFELT_CYCLES, np.maximum(np.ceil(cycles * density), _FEWEST_NODES).astype(int) | 1, 1
        )
        if (spins := species * math.prod(counts.tolist())) <= _USUAL_SPINS:
            break
    if spins > _MOST_SPINS:
        raise ChainError(
            f"the pulses select so finely, along several axes, that the bloch engine would need {spins:.2g} spins; "
            "use a smaller subject, or one with fewer species"
        )
    return counts


def _cells(setup: Setup, reach_per_mm: Array, size_mm: Array, node_mm: Array, layered: bool) -> tuple[Array, Array]:
    """Their size, and their odd number, along each axis."""
    for per_pixel, coarsest in _FINENESSES:
        largest_mm = coarsest * setup.subject.detail_mm
        spacing_mm = np.minimum(1 / np.maximum(2 * per_pixel * reach_per_mm, 1 / largest_mm), node_mm)
        cells = 2 * np.ceil(size_mm / spacing_mm / 2 - 1e-6).astype(int) + 1
        if layered:
            cells[2] = min(math.ceil(size_mm[2] / largest_mm) | 1, _MOST_LAYERS)
            spacing_mm[2] = size_mm[2] / cells[2]
        if (total := math.prod(cells.tolist())) <= _USUAL_CELLS:
            break
    if total > _MOST_CELLS:
        raise ChainError(
            f"the readouts reach {1e3 * reach_per_mm.max():.4g}/m, for which the bloch engine would need {total:.2g} "
            "cells; use a smaller matrix or subject, or --set engine=fast"
        )
    return spacing_mm, cells
