"""What the k-space of a Pulseq file says of its images: their axes, matrix and field of view."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.pulses import Slab, axes_across

USUAL_FOV_MM = 256.0

_OFF_GRID = 0.05  # of a step
_MOST_OVERSAMPLING = 4.1


class Trace(NamedTuple):
    """What is kept of a readout."""

    number: int
    labels: Mapping[str, int]
    slab: Slab | None
    shot_s: float  # when it was excited
    echo_time_s: float
    k_per_mm: Array  # [sample, axis]


class Grid(NamedTuple):
    """Even steps along one axis of k-space."""

    indices: Array  # 0 at k = 0; or half a step above it, if no place lies on it
    fov_mm: float

    @property
    def size(self) -> int:
        """Of the image. Partial Fourier does not show whether it is odd; most are even."""
        below, above = -int(self.indices.min()), int(self.indices.max())
        return 2 * below + 1 if below == above else 2 * max(below, above)

    @property
    def encoded_size(self) -> int:
        """An even matrix has its spare line below k = 0, so a scan that has it above needs one more."""
        return max(self.size, 2 * int(self.indices.max()) + 1)


def grid_of(k_per_mm: Array, fov_mm: float | None) -> Grid | None:
    """The steps of the field of view if they fit these places, or else their own, if they have any."""
    usual_mm = fov_mm or USUAL_FOV_MM
    gaps = np.diff(np.sort(k_per_mm))
    gaps = gaps[gaps * usual_mm > 2 * _OFF_GRID]
    if not len(gaps):
        return Grid(np.zeros(len(k_per_mm), int), usual_mm) if np.ptp(k_per_mm) * usual_mm < 0.5 else None
    own_mm = float(round(np.ptp(k_per_mm) / gaps.min()) / np.ptp(k_per_mm))
    for period_mm in [usual_mm, own_mm] if fov_mm else [own_mm]:
        steps = k_per_mm * period_mm
        offset = (steps[0] + 0.45) % 1 - 0.45
        indices = np.rint(steps - offset)
        if np.abs(steps - offset - indices).max() < _OFF_GRID and period_mm < _MOST_OVERSAMPLING * usual_mm:
            return Grid(indices.astype(int), period_mm)
    return None


def line_direction(traces: Sequence[Trace]) -> Array | None:
    """If all readouts are straight and parallel; with its largest part positive."""
    sweep = traces[0].k_per_mm[-1] - traces[0].k_per_mm[0]
    if not (length := np.linalg.norm(sweep)):
        return None
    direction = sweep / length * np.sign(sweep[np.abs(sweep).argmax()])
    across = np.eye(3) - np.outer(direction, direction)
    if any(np.ptp(trace.k_per_mm @ across, axis=0).max() > 5e-4 * length for trace in traces):
        return None
    return np.asarray(np.where(np.abs(direction) < 1e-3, 0, direction))


def image_axes(traces: Sequence[Trace], normal: Array | None) -> Array:
    """Rows: read, phase and slice direction on the gradient axes. `normal` is that of the slices, if there are any."""
    read = line_direction(traces)
    if normal is None:
        points = np.concatenate([trace.k_per_mm[:: len(trace.k_per_mm) // 8 + 1] for trace in traces]).astype(float)
        thinnest = np.linalg.eigh(points.T @ points)[1][:, 0]
        options = [axis for axis in (*np.eye(3)[::-1], thinnest) if read is None or abs(axis @ read) < 1e-3]
        flat = [axis for axis in options if np.ptp(points @ axis) * USUAL_FOV_MM < 0.5]
        # Of a volume, the slice axis is the one that does not go with the line label.
        lines = np.array([trace.labels.get("LIN", 0) for trace in traces], float)
        starts = np.array([trace.k_per_mm[0] for trace in traces])
        if read is not None and np.ptp(lines) and not flat:
            options.sort(key=lambda axis: round(abs(np.corrcoef(starts @ axis, lines)[0, 1])))
        normal = (flat or options or [np.cross(np.asarray(read), [0, 0, 1])])[0]
    axes = axes_across(normal, read)
    return np.asarray(axes * np.array([1, *[np.sign(axes[1, np.abs(axes[1]).argmax()])] * 2])[:, None] + 0.0)


def fov_along(axes: Array, fov_mm: Array) -> Array:
    """A file gives its field of view along the gradient axes; but a thin third is the slices', however they lie."""
    if np.abs(axes).max(axis=1).min() < 0.999 or fov_mm[2] < fov_mm[:2].min() / 4:
        return fov_mm.copy()
    return np.asarray(fov_mm[np.abs(axes).argmax(axis=1)])


def are_spokes(paths: Sequence[Array], fov_mm: float) -> bool:
    """Whether `paths[readout][sample, axis]` run straight through k = 0, or through the axis of a stack."""
    directions = []
    for path in paths:
        path = path * [1, 1, np.ptp(path[:, 2]) * fov_mm > _OFF_GRID]
        sweep = path[-1] - path[0]
        directions.append(sweep / (np.linalg.norm(sweep) or 1))
        if not sweep.any() or np.linalg.norm(np.cross(path, directions[-1]), axis=1).max() * fov_mm > 0.5:
            return False
    return bool(np.linalg.matrix_rank(np.array(directions), 1e-3) > 1)
