"""Which images and readouts make a frame of the 2D series, and where its views lie."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from mrdnode.core import DataError, Frame, Image, Scan
from mrdnode.core.standard import DIRECTIONS, Array, elapsed_ms
from mrdnode.gadgets.common.views import views_of
from mrdnode.toolbox.fusion.fit import Series
from mrdnode.toolbox.fusion.rays import Grid, footprints

_FRAME_COUNTERS = ("set", "contrast", "repetition", "phase")
_LEAST_ANGLE_DEG = 10  # the patent asks for 10 to 15
_THINNEST_SLAB = 0.25  # of the volume's depth along the rays; thinner is a nominal figure in the header


def by_frame(images: Sequence[Image], scan: Scan) -> list[dict[int, Image]]:
    """The frames that have every view, in order."""
    frames: dict[tuple[int, ...], dict[int, Image]] = defaultdict(dict)
    numbers = {
        key: number
        for number, key in enumerate(sorted({(image.series, int(image.header["slice"])) for image in images}))
    }
    for image in images:
        label = tuple(int(image.header[name]) for name in _FRAME_COUNTERS)
        frames[label][numbers[image.series, int(image.header["slice"])]] = image
    whole = [frames[label] for label in sorted(frames) if len(frames[label]) == len(numbers)]
    if not whole:
        raise DataError(f"no repetition has all {len(numbers)} views")
    if len(whole) < len(frames):
        scan.warn(f"{len(frames) - len(whole)} frames lack a view and were left out")
    return whole


def frame_times_s(frames: Sequence[Mapping[int, Image]]) -> Array:
    """Without time stamps, frames are counted."""
    stamps = np.array([frame[min(frame)].header["acquisition_time_stamp"] for frame in frames])
    return elapsed_ms(stamps, stamps[0]) / 1e3 if stamps[-1] else np.arange(len(frames))


def grid_of(image: Image, name: str) -> Grid:
    header = image.header
    axes, voxel_mm = (
        np.array([header[name] for name in DIRECTIONS], float),
        header["field_of_view"] / header["matrix_size"],
    )
    if (
        not np.allclose(axes @ axes.T, np.eye(3), atol=0.02)
        or not (voxel_mm[: 2 + (image.data.shape[1] > 1)] > 0).all()
    ):
        raise DataError(
            f"{name} lacks a field of view or three perpendicular direction vectors, so it cannot be placed"
        )
    return Grid(image.data.shape[1:], voxel_mm.astype(float), header["position"].astype(float), axes)


def placed_views(frame: Mapping[int, Image], volume: Grid, vessels_mm: Array, scan: Scan) -> dict[int, Grid]:
    views = {}
    for number in sorted(frame):
        view = grid_of(frame[number], f"view {number}")
        depths_mm, thickness_mm = (volume.corners_mm - view.centre_mm) @ view.axes[2], view.voxel_mm[2]
        crosses = depths_mm.min() < thickness_mm / 2 and -thickness_mm / 2 < depths_mm.max()
        if thickness_mm < _THINNEST_SLAB * np.ptp(depths_mm):
            scan.note(
                f"a view is said to be {thickness_mm:g} mm thick, and is taken for a projection through the volume"
            )
            view = view._replace(voxel_mm=np.array([*view.voxel_mm[:2], np.inf]))
        seen = footprints(view, vessels_mm)[1].any(axis=1).mean()
        if not (crosses and seen):
            raise DataError(f"view {number} does not cross the vessels of the volume; check the positions of both")
        if seen < 0.9:
            scan.warn(f"view {number} sees only {seen:.0%} of the vessels; what no view sees stays dark")
        views[number] = view
    for (first, one), (second, other) in combinations(views.items(), 2):
        if (angle_deg := np.degrees(np.arccos(min(abs(one.axes[2] @ other.axes[2]), 1)))) < _LEAST_ANGLE_DEG:
            scan.warn(f"views {first} and {second} are only {angle_deg:.1f}° apart, too little to separate vessels")
    return views


def raw_series(
    raw: Sequence[Frame], frames: Sequence[Mapping[int, Image]], views: Mapping[int, Grid], scan: Scan
) -> list[Series] | None:
    """The readouts behind each view's images, if every image has them."""
    counters = ("slice", *_FRAME_COUNTERS)
    known = {(each.encoding_number, *(int(each.idx[name][len(each) // 2]) for name in counters)): each for each in raw}
    series = []
    for number, grid in views.items():
        keys = [(frame[number].series, *(int(frame[number].header[name]) for name in counters)) for frame in frames]
        if not all(key in known for key in keys):
            return None
        own = [known[key] for key in keys]
        numbers = np.repeat(np.arange(len(own)), [len(frame) for frame in own])
        series.append(Series(grid, views_of(Frame.join(own), scan), numbers))
    return series
