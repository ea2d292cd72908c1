"""The scan that a Pulseq file describes: its encoding spaces, and each readout's counters and flags.

The gradients decide where a readout lies. Labels are kept where they agree with them, or say what they cannot.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrdnode.core import Space
from mrdnode.core.errors import ChainError
from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import View
from mrdnode.emulator.player import PHASE_CORRECTION, Played, Readout
from mrdnode.emulator.pulseq import counters, geometry
from mrdnode.emulator.pulseq.geometry import USUAL_FOV_MM, Grid, Trace, grid_of
from mrdnode.emulator.sequences.base import Layout

_LARGEST_MATRIX = 1024
_MOST_ORIENTATIONS = 8


class _Place(NamedTuple):
    labels: Mapping[str, int]
    view: View
    centre: int | None


@dataclass(frozen=True)
class Plan:
    layouts: list[Layout]
    places: Mapping[int, _Place]  # by the number of the readout

    def applied(self, timeline: Iterable[Played]) -> Iterator[Played]:
        for played in timeline:
            if (readout := played.readout) and (place := self.places.get(readout.number)):
                centre = readout.centre if place.centre is None else place.centre
                played = replace(played, readout=replace(readout, labels=place.labels, view=place.view, centre=centre))
            yield played


def plan_of(
    readouts: Iterable[Readout], fov_mm: Array | None, conjugate: bool | None, note: Callable[[str], None]
) -> Plan:
    """`fov_mm` is (x, y, z). `conjugate` is None to have it decided."""
    traces = [_trace(readout) for readout in readouts if readout.excitation and not readout.labels.get("NOISE")]
    layouts: list[Layout] = []
    places: dict[int, _Place] = {}
    notes: list[str] = []
    for normal, own in _by_orientation(traces).items():
        imaging = [trace for trace in own if not trace.labels.get("NAV")]
        if not imaging:
            continue
        view = View(geometry.image_axes(imaging, np.array(normal) if normal else None), len(layouts), bool(conjugate))
        space = _EncodingSpace(imaging, view, fov_mm, sliced=normal is not None)
        if conjugate is None and (space.layout.fids or np.ptp(space.labels["ECO"])):
            space = _EncodingSpace(imaging, replace(view, conjugate=True), fov_mm, sliced=normal is not None)
            notes.append(
                "the scan tells frequencies apart, so it is stored as exp(+2πi f t), and k is turned round with it "
                "(sequence.conjugate)"
            )
        layouts.append(space.layout)
        places |= space.places([trace for trace in own if trace.labels.get("NAV")])
        notes += space.notes
    if not layouts:
        notes.append("no imaging readout follows an excitation pulse, so the scan can make no image")
        voxel = Space((1, 1, 1), (USUAL_FOV_MM,) * 3)
        layouts.append(Layout("other", voxel, voxel))
    for text in dict.fromkeys(notes):
        note(text)
    return Plan(layouts, places)


def _trace(readout: Readout) -> Trace:
    echo_time_s = float(readout.since_excitation_s[readout.centre])
    k_per_mm = (readout.k_per_m / 1e3).astype(np.float32)
    return Trace(readout.number, readout.labels, readout.slab, readout.echo_s - echo_time_s, echo_time_s, k_per_mm)


def _by_orientation(traces: list[Trace]) -> dict[tuple[float, ...] | None, list[Trace]]:
    """By the normal of their slices. A slab that is read across, as in ZTE, is no slice."""
    groups = defaultdict(list)
    for trace in traces:
        if slab := trace.slab:
            sweeps = np.ptp(trace.k_per_mm @ slab.normal), np.ptp(trace.k_per_mm, axis=0).max()
            if sweeps[0] * slab.thickness_mm > 0.5 and sweeps[0] > 0.2 * sweeps[1]:
                return {None: traces}
        groups[slab.normal if slab else None].append(trace)
    return groups if len(groups) <= _MOST_ORIENTATIONS else {None: traces}


class _EncodingSpace:
    """FIDs, Cartesian lines, or else any trajectory. Vectors are (x, y, z) on the image's axes."""

    def __init__(self, traces: Sequence[Trace], view: View, fov_mm: Array | None, *, sliced: bool) -> None:
        self.notes: list[str] = []
        self.labels = counters.labels_of(traces)
        self._traces, self._view = traces, view
        self._centre: int | None = None  # the sample at k = 0, if all readouts share it
        self._paths = [view.stored(trace.k_per_mm) for trace in traces]
        self._starts = np.array([path[0] for path in self._paths])
        self._stated = fov_mm is not None
        self._fov_mm = np.full(3, USUAL_FOV_MM) if fov_mm is None else geometry.fov_along(view.axes, fov_mm)
        self._fids = all(np.ptp(path, axis=0).max() * USUAL_FOV_MM < 0.01 for path in self._paths)
        slab = traces[0].slab if sliced else None
        depth_mm = slab.thickness_mm if slab else self._fov_mm[2]
        self._flat = bool(np.ptp(np.concatenate([path[:, 2] for path in self._paths])) * depth_mm < 0.5)
        if self._flat and not (self._fids and self._stated and not np.ptp(self._starts, axis=0).any()):
            self._fov_mm[2] = depth_mm
        if sliced:
            counters.count_slices(self.labels, traces)
        self.layout = (self._as_fids() if self._fids else self._as_lines()) or self._as_trajectory()
        if max(self.layout.recon.shape) > _LARGEST_MATRIX:
            raise ChainError(
                f"the readouts reach a matrix of {max(self.layout.recon.shape)}; is the file's FOV right, and is every "
                "readout excited by a pulse marked as an excitation?"
            )

    def places(self, navigators: Sequence[Trace]) -> dict[int, _Place]:
        columns = {name: values.tolist() for name, values in self.labels.items()}
        places = {
            trace.number: _Place({name: values[row] for name, values in columns.items()}, self._view, self._centre)
            for row, trace in enumerate(self._traces)
        }
        slices = {trace.slab: places[trace.number].labels.get("SLC", 0) for trace in self._traces}
        lines = self.layout.trajectory == "cartesian" and not self.layout.fids
        paths = [self._view.stored(trace.k_per_mm) for trace in navigators]
        backwards = [bool(lines and path[-1, 0] < path[0, 0]) for path in paths]
        for trace, path, backward in zip(navigators, paths, backwards, strict=True):
            labels = {**trace.labels, "SLC": slices.get(trace.slab, 0), "REV": backward}
            if lines:
                line = self.layout.centre_line + round(path[0, 1] * self.layout.encoded.fov_mm[1])
                labels |= {"LIN": max(line, 0)} | ({"NAV": 0, PHASE_CORRECTION: 1} if len(set(backwards)) == 2 else {})
            places[trace.number] = _Place(labels, self._view, None)
        return places

    def _grid(self, axis: int) -> Grid | None:
        if axis == 2 and self._flat:
            return Grid(np.zeros(len(self._paths), int), self._fov_mm[2])
        return grid_of(self._starts[:, axis], self._fov_mm[axis] if self._stated else None)

    def _count(self, label: str, grid: Grid) -> int:
        """Make `label` rise by one with each step. Gives its value at k = 0."""
        offsets = self.labels[label] - grid.indices
        if not np.ptp(offsets) and offsets[0] >= 0 and self.labels[label].min() >= 0:
            return int(offsets[0])
        if np.ptp(self.labels[label]):
            self.notes.append(f"the label {label} does not rise with k, so the gradients number the lines")
        centre = grid.encoded_size // 2
        self.labels[label] = grid.indices + centre
        return centre

    def _spaces(self, grids: Sequence[Grid]) -> tuple[Space, Space]:
        """Encoded and recon. The latter is without the oversampling of a field of view that the file states."""
        sizes, encoded_mm = np.array([grid.size for grid in grids]), np.array([grid.fov_mm for grid in grids])
        shown = np.where(self._stated & (encoded_mm > 1.02 * self._fov_mm), self._fov_mm / encoded_mm, 1)
        pixels = np.maximum(np.rint(sizes * shown), 1).astype(int)
        spare = [0, *(grid.encoded_size - grid.size for grid in grids[1:])]
        return _space(sizes + spare, encoded_mm), _space(pixels, encoded_mm * pixels / sizes)

    def _as_fids(self) -> Layout | None:
        x, y, z = map(self._grid, range(3))
        if not (x and y and z):
            return None
        column, line, partition = (self._count(*pair) for pair in (("SEG", x), ("LIN", y), ("PAR", z)))
        self.labels["REV"][:] = 0
        counters.count_repeats(
            self.labels, self._traces, [(place,) for place in zip(x.indices, y.indices, z.indices, strict=True)], "AVG"
        )
        return Layout("cartesian", *self._spaces([x, y, z]), y.size, line, partition, fids=True, centre_column=column)

    def _as_lines(self) -> Layout | None:
        y, z, x = self._grid(1), self._grid(2), self._along_readouts()
        if not (x and y and z):
            return None
        sweeps = np.array([np.ptp(path, axis=0) for path in self._paths])
        if (sweeps[:, 1 : 3 - self._flat] > 5e-4 * sweeps[:, :1]).any():
            return None
        backwards = np.array([path[-1, 0] < path[0, 0] for path in self._paths])
        lines, labels = np.column_stack([z.indices, y.indices]), self.labels
        line, partition = self._count("LIN", y), self._count("PAR", z)
        labels["REV"] = backwards.astype(int)
        below, above = -int(x.indices.min()), int(x.indices.max())
        # Readers take a reversed line's centre as counted like that of the forward lines, if there are any.
        self._centre = above if backwards.all() else below
        correction = counters.leading_echoes(self._traces, lines, backwards)
        labels[PHASE_CORRECTION] = correction.astype(int)
        acceleration, separate = counters.flag_reference(labels, lines)
        paths = [(row,) if correction[row] else (tuple(place),) for row, place in enumerate(lines.tolist())]
        counters.count_repeats(labels, self._traces, paths, "REP")
        encoded, recon = self._spaces([x, y, z])
        return Layout("cartesian", encoded, recon, y.size, line, partition, tuple(acceleration.tolist()), separate)

    def _along_readouts(self) -> Grid | None:
        """With the lowest and the highest sample, if all readouts have the same even samples around k = 0."""
        steps = [np.abs(np.diff(path[:, 0])) for path in self._paths]
        if min(map(len, steps)) < 2 or not (step := float(steps[0].mean())):
            return None
        if any(np.abs(each / step - 1).max() > 0.01 for each in steps):
            return None
        ends = np.sort([path[[0, -1], 0] for path in self._paths])
        if np.ptp(ends, axis=0).max() > 0.05 * step or not ends[0, 0] < 0 < ends[0, 1]:
            return None
        return grid_of(ends[0], 1 / step)

    def _as_trajectory(self) -> Layout:
        fov_mm, labels = self._fov_mm, self.labels
        if not self._stated:
            self.notes.append(f"the file defines no FOV; {USUAL_FOV_MM:g} mm is assumed")
        spokes = geometry.are_spokes(self._paths, fov_mm[0])
        points = np.concatenate(self._paths)
        reach_per_mm = np.abs(points).max(axis=0)
        radius_per_mm = np.linalg.norm(points[:, :2], axis=1).max()
        if spokes or reach_per_mm[:2].min() > 0.9 * radius_per_mm:
            reach_per_mm[:2] = radius_per_mm
        sizes = np.maximum(2 * np.ceil(reach_per_mm * fov_mm - 0.25), 1).astype(int)
        partition, z = 0, self._grid(2)
        if z and all(np.ptp(path[:, 2]) * z.fov_mm < 0.05 or self._flat for path in self._paths):
            partition, sizes[2], fov_mm[2] = self._count("PAR", z), z.size, z.fov_mm
        labels["REV"][:] = 0
        # Off the round numbers, where samples lie, so that rounding treats them all alike.
        marks = [np.floor(path[[0, -1]] * fov_mm * 4 + 0.37).astype(int) for path in self._paths]
        counters.count_repeats(labels, self._traces, [tuple(map(tuple, ends.tolist())) for ends in marks], "REP")
        if not np.ptp(labels["LIN"]):
            del labels["LIN"]  # The order of arrival will count them.
        recon = _space(sizes, fov_mm)
        return Layout("radial" if spokes else "other", recon, recon, centre_partition=partition)


def _space(sizes: Array, fov_mm: Array) -> Space:
    return Space(tuple(sizes[::-1].tolist()), tuple(fov_mm[::-1].astype(float).round(3).tolist()))
