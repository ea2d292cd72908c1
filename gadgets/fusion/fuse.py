"""A 2D series at a few view angles and a static volume become a series of volumes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from itertools import combinations
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import Acquisitions, DataError, Flag, Gadget, GivenImage, Image, Scan
from mrdnode.core.standard import DIRECTIONS, Array, ImageType, elapsed_ms
from mrdnode.formats.images.pictures import magnitudes
from mrdnode.formats.images.spool import Spool
from mrdnode.formats.images.volumes import as_volume, read_volume
from mrdnode.gadgets.common import roles
from mrdnode.toolbox.fusion import rules
from mrdnode.toolbox.fusion.arrival import Arrival
from mrdnode.toolbox.fusion.rays import Grid, footprints
from mrdnode.toolbox.fusion.registration import register
from mrdnode.toolbox.fusion.vessels import Vessels
from mrdnode.toolbox.images.mip import colour_mip
from mrdnode.toolbox.threads import in_parallel, shares

_LEAST_ANGLE_DEG = 10  # the patent asks for 10 to 15
_FRAMES_AT_ONCE = 16  # enough to share among the threads, in memory that does not grow with the series
_THINNEST_SLAB = 0.25  # of the volume's depth along the rays; thinner is a nominal figure in the header
_LEAST_GAIN = 0.005  # in correlation; less comes of fitting the noise
_LEAST_CORRELATION = 0.6  # views of the same vessels reach 0.8 and more


class RequireDirections(Gadget):
    """Refuse imaging readouts without direction vectors, which other chains would take for transverse."""

    def process(self, blocks: Iterator[Acquisitions], scan: Scan) -> Iterator[Acquisitions]:
        for block in blocks:
            given = np.sum([block.headers[name].any(axis=1) for name in DIRECTIONS], axis=0)
            if (lacking := (given < 2) & ~block.flagged(Flag.NOISE, Flag.DUMMY, Flag.NAVIGATOR)).any():
                raise DataError(
                    "it has no direction vectors, so its place in the patient is unknown",
                    int(block.numbers[lacking.argmax()]),
                )
            yield block


class Fuse(Gadget):
    """Multiply 2D series (frame `repetition`, view `slice`) into a static volume, and emit a volume for each frame.

    The 2D images leave as series 800, and the static volume as 850. Series 860 is the time of arrival in seconds, and
    870 its projection in colour, from red for early to blue for late.
    """

    rule: Literal["iterative"] | rules.Direct = Field(
        "iterative",
        description="`iterative` separates vessels that overlap in a view. `normalised` is quicker, but mixes them. "
        "`one-view`, `square-root` and `minimum` are as published, and show a vessel's depth as brightness.",
    )
    volume: Path | None = Field(None, description="An ISMRMRD or NIfTI file, in place of a volume in the scan.")
    registration: bool = Field(
        True, description="Move the volume rigidly to fit the views. The output keeps the volume's grid."
    )
    threshold: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="Voxels under this fraction of the volume's peak stay dark; by default, those within the tissue. "
        "Lower it if faint vessels are missing.",
    )
    blur_mm: float | None = Field(
        None,
        ge=0,
        description="The deviation of the views' Gaussian filter; by default, a voxel. More gives less noise, but "
        "mixes the timing of neighbouring vessels.",
    )
    iterations: int = Field(
        20, ge=1, le=500, description="More separate overlapping vessels better, and let more noise through."
    )

    def check(self, scan: Scan) -> None:
        if self.volume and not self.volume.is_file():
            raise DataError(f"the volume {self.volume} does not exist")

    def process(self, messages: Iterator[Image | GivenImage], scan: Scan) -> Iterator[Image]:
        made, given = [], []
        with closing(Spool()) as spool:
            for message in messages:
                if isinstance(message, GivenImage):
                    given.append(spool.put(_magnitude(message.image)))
                elif not message.is_main:
                    yield message
                else:
                    made.append(spool.put(_magnitude(message)))
                    if message.data.shape[1] == 1:
                        yield message.edited(meta={"SeriesDescription": "2D series"}).as_role(roles.VIEWS)
            if not made and not given:
                return
            flat = [image for image in made if image.data.shape[1] == 1]
            flat = flat or [image for image in given if image.data.shape[1] == 1]
            if not flat:
                raise DataError("the scan has no 2D series to fuse")
            others = set(flat)
            volume = self._volume(
                [image for image in made if image not in others] or [image for image in given if image not in others],
                spool,
            )
            yield volume.edited(meta={"SeriesDescription": "static volume"}, image_series_index=0).as_role(
                roles.STATIC_VOLUME
            )
            yield from self._fused(
                Image(volume.data, volume.header).edited(image_series_index=0, slice=0),
                _by_frame(flat, scan),
                spool,
                scan,
            )

    def _volume(self, images: Sequence[Image], spool: Spool) -> Image:
        if self.volume:
            return _magnitude(read_volume(self.volume))
        if not images:
            raise DataError("the scan has no 3D volume; name one with --set fuse.volume=FILE")
        return as_volume([image.edited(spool.pixels(image)) for image in images], "the input")

    def _fused(self, volume: Image, frames: Sequence[Mapping[int, Image]], spool: Spool, scan: Scan) -> Iterator[Image]:
        grid = _grid(volume, "the volume")
        vessels = Vessels(volume.data[0], grid, self.threshold)
        if not vessels.values.any():
            raise DataError("the volume is empty")
        views = _views(frames[0], grid, vessels.positions_mm, scan)
        voxel_mm = float(max(np.median(grid.voxel_mm), *(view.voxel_mm[:2].min() for view in views.values())))
        peaks = [np.zeros(view.shape[1:], np.float32) for view in views.values()]
        for frame in frames:
            peaks = [np.maximum(peak, spool.pixels(frame[view])[0, 0]) for peak, view in zip(peaks, views, strict=True)]
        self._align(vessels, list(views.values()), peaks, voxel_mm, scan)
        inputs = (vessels, list(views.values()), voxel_mm if self.blur_mm is None else self.blur_mm)
        rule = (
            rules.Iteration(*inputs, self.iterations)
            if self.rule == "iterative"
            else rules.Multiplication(*inputs, self.rule)
        )
        arrival, times_s = Arrival(len(vessels.values)), _times_s(frames)
        for start in range(0, len(frames), _FRAMES_AT_ONCE):
            batch = frames[start : start + _FRAMES_AT_ONCE]
            images = [np.column_stack([spool.pixels(frame[view]).ravel() for frame in batch]) for view in views]
            parts = in_parallel(rule, [[image[:, part] for image in images] for part in shares(len(batch))])
            for frame, values, time_s in zip(batch, np.hstack(parts).T, times_s[start:], strict=False):
                arrival.add(values, time_s)
                timed = ("repetition", "phase", "set", "acquisition_time_stamp", "physiology_time_stamp")
                yield volume.edited(
                    vessels.volume(values)[None], None, **{name: frame[min(views)].header[name] for name in timed}
                )
        if len(frames) > 1:
            yield from _arrival_maps(
                volume,
                vessels,
                *arrival.result(),
                "s" if frames[-1][min(views)].header["acquisition_time_stamp"] else "frames",
            )

    def _align(
        self, vessels: Vessels, views: Sequence[Grid], peaks: Sequence[Array], voxel_mm: float, scan: Scan
    ) -> None:
        movement, before, after = register(
            vessels.positions_mm, vessels.values, views, peaks, voxel_mm, self.registration
        )
        if after > before + _LEAST_GAIN:
            vessels.positions_mm = movement.of(vessels.positions_mm)
            shift, turn_deg = ", ".join(f"{mm:.2f}" for mm in movement.shift_mm), np.linalg.norm(movement.turn_deg)
            scan.note(f"to fit the views, the volume is moved by ({shift}) mm and turned by {turn_deg:.1f}°")
        if max(before, after) < _LEAST_CORRELATION:
            scan.warn(
                f"the views correlate only {max(before, after):.2f} with the volume's projections; they may show other "
                "anatomy, or tissue that subtract_baseline.frames would remove"
            )


def _magnitude(image: Image) -> Image:
    return image.edited(np.abs(magnitudes([image])).astype(np.float32), image_type=ImageType.MAGNITUDE)


def _by_frame(images: Sequence[Image], scan: Scan) -> list[dict[int, Image]]:
    """The frames that have every view, in order."""
    frames: dict[tuple[int, ...], dict[int, Image]] = defaultdict(dict)
    numbers = {
        key: number
        for number, key in enumerate(sorted({(image.series, int(image.header["slice"])) for image in images}))
    }
    for image in images:
        label = tuple(int(image.header[name]) for name in ("set", "contrast", "repetition", "phase"))
        frames[label][numbers[image.series, int(image.header["slice"])]] = image
    whole = [frames[label] for label in sorted(frames) if len(frames[label]) == len(numbers)]
    if not whole:
        raise DataError(f"no repetition has all {len(numbers)} views")
    if len(whole) < len(frames):
        scan.warn(f"{len(frames) - len(whole)} frames lack a view and were left out")
    return whole


def _times_s(frames: Sequence[Mapping[int, Image]]) -> Array:
    """Without time stamps, frames are counted."""
    stamps = np.array([frame[min(frame)].header["acquisition_time_stamp"] for frame in frames])
    return elapsed_ms(stamps, stamps[0]) / 1e3 if stamps[-1] else np.arange(len(frames))


def _grid(image: Image, name: str) -> Grid:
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


def _views(frame: Mapping[int, Image], volume: Grid, vessels_mm: Array, scan: Scan) -> dict[int, Grid]:
    views = {}
    for number in sorted(frame):
        view = _grid(frame[number], f"view {number}")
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


def _arrival_maps(volume: Image, vessels: Vessels, times: Array, rises: Array, unit: str) -> Iterator[Image]:
    risen = rises > 0.1 * rises.max()
    early, late = np.percentile(times[risen], [2, 98]).tolist() if risen.any() else (0.0, 0.0)
    meta = {"SeriesDescription": f"time of arrival ({unit})", "Unit": unit}
    yield volume.edited(vessels.volume(times * risen)[None], meta).as_role(roles.ARRIVAL)
    colours = colour_mip(vessels.volume((times - early) / (late - early or 1)), vessels.volume(rises))
    scale = {"Red": early, "Blue": late, "WindowCenter": 128, "WindowWidth": 256}
    yield volume.edited(colours, {**meta, **scale}, image_type=ImageType.RGB).as_role(roles.ARRIVAL_COLOUR)
