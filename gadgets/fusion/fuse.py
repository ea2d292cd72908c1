"""A 2D series at a few view angles and a static volume become a series of volumes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Frame, Gadget, GivenImage, Image, Scan
from mrdnode.core.messages import MetaValue
from mrdnode.core.standard import Array, ImageType
from mrdnode.formats.images.pictures import magnitudes
from mrdnode.formats.images.spool import Spool
from mrdnode.formats.images.volumes import as_volume, read_volume
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.gadgets.fusion.layout import by_frame, frame_times_s, grid_of, placed_views, raw_series
from mrdnode.gadgets.fusion.messages import RawInput
from mrdnode.toolbox.fusion import rules
from mrdnode.toolbox.fusion.arrival import Arrival
from mrdnode.toolbox.fusion.fit import KSpaceFit, Series, temporal_subspace, vessel_sensitivities
from mrdnode.toolbox.fusion.rays import Grid, footprints
from mrdnode.toolbox.fusion.registration import Movement, register, without_blush
from mrdnode.toolbox.fusion.vessels import Vessels, vessels_above_tissue
from mrdnode.toolbox.images.mip import colour_mip
from mrdnode.toolbox.threads import in_parallel, shares

_FRAMES_AT_ONCE = 16  # enough to share among the threads, in memory that does not grow with the series
_LEAST_GAIN = 0.005  # in correlation; less comes of fitting the noise
_LEAST_CORRELATION = 0.6  # views of the same vessels reach 0.8 and more
_MOST_UNEXPLAINED = 0.5  # a restless patient leaves up to 0.4, and a volume that lacks a third of the vessels 0.65
_MOST_OVER_NOISE = 1.15  # the estimate of the noise can be a tenth too low
_MOST_PIXELS = 2000  # of a view, for the temporal subspace; ample for a few components

_Fused = tuple[Iterator[Array], Mapping[str, MetaValue]]  # each frame's voxels, and their meta


@dataclass
class _Inputs:
    """The images are stand-ins, whose pixels are in the spool."""

    spool: Spool
    made: list[Image] = field(default_factory=list)
    given: list[Image] = field(default_factory=list)
    coil_volumes: list[Image] = field(default_factory=list)
    raw: list[Frame] = field(default_factory=list)
    frames: list[dict[int, Image]] = field(default_factory=list)  # by view

    def images(self, view: int) -> Iterator[Array]:
        return (self.spool.pixels(frame[view])[0, 0] for frame in self.frames)

    def peak(self, view: int) -> Array:
        return reduce(np.maximum, self.images(view))


class Fuse(Gadget):
    """Weight a static volume by 2D series (frame `repetition`, view `slice`), and emit a volume for each frame.

    The 2D images leave as series 800, and the static volume as 850. Series 860 is the time of arrival in seconds, and
    870 its projection in colour, from red for early to blue for late.
    """

    rule: Literal["fit", "iterative"] | rules.Direct = Field(
        "fit",
        description="`fit` matches the views' k-space, and keeps noise and enhancing tissue out of the vessels. "
        "`iterative` matches their images, and stands in where raw data are lacking. `normalised` is quicker, but "
        "mixes vessels that overlap. `one-view`, `square-root` and `minimum` are as published, and show a vessel's "
        "depth as brightness.",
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
        description="The deviation of the views' Gaussian filter; by default a voxel, and none for `fit`. More "
        "gives less noise, but mixes the timing of neighbouring vessels.",
    )
    iterations: int = Field(
        20, ge=1, le=500, description="More separate overlapping vessels better, and let more noise through."
    )
    components: int = Field(
        8,
        ge=1,
        le=32,
        description="The most temporal components of `fit`. More follow quicker changes, with more noise.",
    )

    def check(self, scan: Scan) -> None:
        if self.volume and not self.volume.is_file():
            raise DataError(f"the volume {self.volume} does not exist")

    def process(self, messages: Iterator[Image | GivenImage | RawInput], scan: Scan) -> Iterator[Image]:
        with closing(Spool()) as spool:
            inputs = _Inputs(spool)
            for message in messages:
                yield from self._take(message, inputs)
            made, given = inputs.made, inputs.given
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
            inputs.frames = by_frame(flat, scan)
            yield from self._fused(
                Image(volume.data, volume.header).edited(image_series_index=0, slice=0), inputs, scan
            )

    def _take(self, message: Image | GivenImage | RawInput, inputs: _Inputs) -> Iterator[Image]:
        if isinstance(message, RawInput):
            if self.rule != "fit" or self.volume:
                return
            if isinstance(message.content, Frame):
                inputs.raw.append(message.content)
            else:
                inputs.coil_volumes.append(inputs.spool.put(message.content))
        elif isinstance(message, GivenImage):
            inputs.given.append(inputs.spool.put(_magnitude(message.image)))
        elif not message.is_main:
            yield message
        else:
            inputs.made.append(inputs.spool.put(_magnitude(message)))
            if message.data.shape[1] == 1:
                yield message.edited(meta={"SeriesDescription": "2D series"}).as_role(roles.VIEWS)

    def _volume(self, images: Sequence[Image], spool: Spool) -> Image:
        if self.volume:
            return _magnitude(read_volume(self.volume))
        if not images:
            raise DataError("the scan has no 3D volume; name one with --set fuse.volume=FILE")
        return as_volume([image.edited(spool.pixels(image)) for image in images], "the input")

    def _fused(self, volume: Image, inputs: _Inputs, scan: Scan) -> Iterator[Image]:
        grid, frames = grid_of(volume, "the volume"), inputs.frames
        vessels = Vessels(volume.data[0], grid, self.threshold)
        if not vessels.values.any():
            raise DataError("the volume is empty")
        views = placed_views(frames[0], grid, vessels.positions_mm, scan)
        if series := self._series_to_fit(volume, views, inputs, scan):
            vessels = vessels_above_tissue(volume.data[0], grid, self.threshold)
            fused, meta = self._by_fit(vessels, views, series, inputs, scan)
        else:
            fused, meta = self._by_images(vessels, views, inputs, scan)
        arrival = Arrival(len(vessels.values))
        for frame, values, time_s in zip(frames, fused, frame_times_s(frames), strict=True):
            arrival.add(values, time_s)
            timed = ("repetition", "phase", "set", "acquisition_time_stamp", "physiology_time_stamp")
            stamps = {name: frame[min(views)].header[name] for name in timed}
            yield volume.edited(vessels.volume(values)[None], meta, **stamps)
        if len(frames) > 1:
            unit = "s" if frames[-1][min(views)].header["acquisition_time_stamp"] else "frames"
            yield from _arrival_maps(volume, vessels, *arrival.result(), unit)

    def _series_to_fit(
        self, volume: Image, views: Mapping[int, Grid], inputs: _Inputs, scan: Scan
    ) -> list[Series] | None:
        if self.rule != "fit":
            return None
        series = raw_series(inputs.raw, inputs.frames, views, scan)
        shapes = {(each.readouts.data.shape[1], *volume.data.shape[1:]) for each in series or []}
        if len(inputs.coil_volumes) == 1 and shapes == {inputs.coil_volumes[0].data.shape}:
            return series
        scan.note(
            "the rule is 'iterative', since 'fit' needs a non-Cartesian series and a raw volume on the same coils"
        )
        return None

    def _by_fit(
        self, vessels: Vessels, views: Mapping[int, Grid], series: Sequence[Series], inputs: _Inputs, scan: Scan
    ) -> _Fused:
        movement, _ = self._registered(vessels, views, [without_blush(inputs.peak(view)) for view in views])
        positions_mm = movement.of(vessels.positions_mm)
        time_courses = [_time_courses(inputs, view, footprints(views[view], positions_mm), vessels) for view in views]
        subspace = temporal_subspace(np.hstack(time_courses), self.components)
        sensitivities = vessel_sensitivities(vessels, inputs.spool.pixels(inputs.coil_volumes[0]))
        fit = KSpaceFit(vessels, sensitivities, series, subspace, movement, self.blur_mm or 0)
        fit.solve(math.ceil(self.iterations / 2), move=self.registration)
        _note_movement(fit.movement, vessels, scan)
        residual = Residual.of(*fit.detail())
        if residual.unexplained > _MOST_UNEXPLAINED and residual.over_noise > _MOST_OVER_NOISE:
            residual.warn(
                scan,
                "the volume does not match its 2D series. It may show other vessels, the patient may have moved, or "
                "the series holds tissue that subtract_baseline.frames would remove",
            )
        return map(fit.frame, range(len(inputs.frames))), residual.meta

    def _by_images(self, vessels: Vessels, views: Mapping[int, Grid], inputs: _Inputs, scan: Scan) -> _Fused:
        movement, correlation = self._registered(vessels, views, [inputs.peak(view) for view in views])
        _note_movement(movement, vessels, scan)
        if correlation < _LEAST_CORRELATION:
            scan.warn(
                f"the views correlate only {correlation:.2f} with the volume's projections; they may show other "
                "anatomy, or tissue that subtract_baseline.frames would remove"
            )
        vessels.positions_mm = movement.of(vessels.positions_mm)
        scene = (vessels, list(views.values()), _voxel_mm(vessels, views) if self.blur_mm is None else self.blur_mm)
        rule = (
            rules.Iteration(*scene, self.iterations)
            if self.rule == "fit" or self.rule == "iterative"
            else rules.Multiplication(*scene, self.rule)
        )

        def fused() -> Iterator[Array]:
            for start in range(0, len(inputs.frames), _FRAMES_AT_ONCE):
                batch = inputs.frames[start : start + _FRAMES_AT_ONCE]
                images = [
                    np.column_stack([inputs.spool.pixels(each[view]).ravel() for each in batch]) for view in views
                ]
                parts = [[image[:, part] for image in images] for part in shares(len(batch))]
                yield from np.hstack(in_parallel(rule, parts)).T

        return fused(), {"ViewCorrelation": round(correlation, 3)}

    def _registered(
        self, vessels: Vessels, views: Mapping[int, Grid], peaks: Sequence[Array]
    ) -> tuple[Movement, float]:
        """The movement if it helps, and how well the volume's projections then correlate with the views' peaks."""
        grids, voxel_mm = list(views.values()), _voxel_mm(vessels, views)
        movement, before, after = register(
            vessels.positions_mm, vessels.values, grids, peaks, voxel_mm, self.registration
        )
        if after > before + _LEAST_GAIN:
            return movement, after
        return Movement(np.zeros(3), np.zeros(3), movement.pivot_mm), before


def _voxel_mm(vessels: Vessels, views: Mapping[int, Grid]) -> float:
    """The coarser of the volume's resolution and the views'."""
    return float(max(np.median(vessels.grid.voxel_mm), *(view.voxel_mm[:2].min() for view in views.values())))


def _time_courses(inputs: _Inputs, view: int, rays: tuple[Array, Array], vessels: Vessels) -> Array:
    """`[frame, pixel]` of a view's images, where the vessels are brightest."""
    pixels, shares = rays
    projection = np.bincount(pixels.ravel(), (shares * vessels.brightness()[:, None]).ravel())
    brightest = np.argsort(projection)[-_MOST_PIXELS:]
    strengths = np.sqrt(projection[brightest])
    return np.array([without_blush(image).ravel()[brightest] * strengths for image in inputs.images(view)])


def _note_movement(movement: Movement, vessels: Vessels, scan: Scan) -> None:
    distances_mm = np.linalg.norm(movement.of(vessels.positions_mm) - vessels.positions_mm, axis=1)
    if distances_mm.mean() > 0.1 * vessels.grid.voxel_mm.min():
        shift, turn_deg = ", ".join(f"{mm:.2f}" for mm in movement.shift_mm), np.linalg.norm(movement.turn_deg)
        scan.note(f"to fit the views, the volume is moved by ({shift}) mm and turned by {turn_deg:.1f}°")


def _magnitude(image: Image) -> Image:
    return image.edited(np.abs(magnitudes([image])).astype(np.float32), image_type=ImageType.MAGNITUDE)


def _arrival_maps(volume: Image, vessels: Vessels, times: Array, rises: Array, unit: str) -> Iterator[Image]:
    risen = rises > 0.1 * rises.max()
    early, late = np.percentile(times[risen], [2, 98]).tolist() if risen.any() else (0.0, 0.0)
    meta = {"SeriesDescription": f"time of arrival ({unit})", "Unit": unit}
    yield volume.edited(vessels.volume(times * risen)[None], meta).as_role(roles.ARRIVAL)
    colours = colour_mip(vessels.volume((times - early) / (late - early or 1)), vessels.volume(rises))
    scale = {"Red": early, "Blue": late, "WindowCenter": 128, "WindowWidth": 256}
    yield volume.edited(colours, {**meta, **scale}, image_type=ImageType.RGB).as_role(roles.ARRIVAL_COLOUR)
