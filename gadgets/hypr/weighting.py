"""Frames that a composite constrains."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mrdnode.core import DataError, FrameSeries, Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import frames_as_views
from mrdnode.gadgets.hypr.check import Check
from mrdnode.toolbox.coils.calibration import noise_variance
from mrdnode.toolbox.hypr import weighting
from mrdnode.toolbox.hypr.composite import Composite
from mrdnode.toolbox.hypr.iterative import in_subspace, iterative
from mrdnode.toolbox.hypr.stack import Stack, is_stack
from mrdnode.toolbox.hypr.subspace import subspace
from mrdnode.toolbox.threads import in_parallel
from mrdnode.toolbox.trajectories.views import Views, resample

_FRAMES_CHECKED = 4  # of a series, where the check is no by-product of the fit and costs a NUFFT for each
_VIEWS_CHECKED = 48  # of such a frame, for each slice. After PARS it has hundreds, which tell no more.


class Hypr(Gadget):
    """Make each frame from its own views, constrained by the composite: in 2D, in 3D, or in a stack of stars.

    The frames are projected back onto the views. `ResidualOverNoise` and `Unexplained` in their meta say how well they
    fit, and a poor fit gets a warning.
    """

    needs = (CYCLES_PER_PIXEL,)

    variant: Literal["auto", "subspace", "iterative", "original", "wright-huang", "local", "unnormalised"] = Field(
        "auto",
        description="`subspace` fits all frames of a composite together, and stands noise best. `iterative` takes "
        "frame by frame, and keeps pace with a sliding window. `auto` is `subspace`, unless the window slides or "
        "`iterations`, `courses` or `guard` is set. `original` and `wright-huang` are the published ratios of "
        "profiles. `local` is HYPR LR, which also stands in where views are not spokes; `unnormalised` lacks its "
        "division.",
    )
    iterations: int = Field(
        10,
        ge=1,
        le=200,
        description="In `iterative`, more follow the time curves more closely and fewer give less noise.",
    )
    blur_px: float = Field(
        12,
        gt=0,
        description="The full width at half height of `local`'s filter. Less keeps close vessels' time curves apart, "
        "and lets in more noise and streaks.",
    )
    complex: bool = Field(
        False, description="Emit complex images, against the composite's phase. Not with the ratios of profiles."
    )
    courses: int | None = Field(
        None,
        ge=1,
        description="Finally fit a temporal subspace of so many components (per set) to all views. Fewer give less "
        "noise; it suits smooth series, such as relaxation curves.",
    )
    guard: float = Field(
        0.05,
        gt=0,
        lt=1,
        description="Never divide by less than this fraction of a profile's peak. More calms noise at the object's "
        "edge, and dims faint vessels.",
    )
    order: Literal["auto", "z-first", "hypr-first"] = Field(
        "auto",
        description="In a stack of stars. `auto` transforms along z first, which makes each slice sparser, unless the "
        "partitions are interleaved.",
    )

    @model_validator(mode="after")
    def _can_be_complex(self) -> Self:
        if self.complex and self.variant in ("original", "wright-huang", "unnormalised"):
            raise ValueError("complex needs variant: subspace, iterative or local")
        return self

    def process(self, all_series: Iterator[FrameSeries], scan: Scan) -> Iterator[Image]:
        for series in all_series:
            if series.composite is None:
                raise DataError("the frames have no composite; put 'composite' before this step")
            frames, composite = frames_as_views(series.frames, scan), Composite(series.composite, series.background)
            stacked, check = is_stack(frames[0].trajectory, len(composite.support)), Check()
            variant = self._variant(series, frames, stacked, scan)
            maps = series.maps if variant == "subspace" and not stacked else None
            if series.maps is not None and maps is None:
                scan.note("HYPR takes the sensitivities from its composite here, and does not use the coil maps")
            sets = len({int(frame.idx["set"][0]) for frame in series.frames})
            solve = partial(self._solve, variant, sets, maps, check)
            if stacked:
                times = np.array([frame.idx["repetition"][0] for frame in series.frames])
                times = times if np.ptp(times) else np.arange(len(times))
                images = self._of_stack(Stack(frames, times, composite, solve), series.wanted, scan)
            else:
                images = solve(frames, composite, series.wanted)
            meta = check.report(scan)
            for frame, pixels in zip(series.frames[series.wanted], images, strict=True):
                pixels = pixels if series.shown is None else pixels * series.shown
                recon = scan.encoding(frame.encoding_number).recon
                yield Image.from_readouts(pixels, frame.headers, recon).edited(meta=meta)

    def _variant(self, series: FrameSeries, frames: Sequence[Views], stacked: bool, scan: Scan) -> str:
        if self.variant in ("local", "unnormalised"):
            return self.variant
        if not all(weighting.has_profiles(k[..., :2] if stacked else k) for k, _ in frames):
            if self.variant not in ("auto", "iterative"):
                raise DataError(f"'{self.variant}' needs straight, evenly sampled spokes; use --set hypr.variant=local")
            scan.note("the views are not straight, evenly sampled spokes, so HYPR's variant is 'local'")
            return "local"
        if self.variant != "auto":
            return self.variant
        whole = len(frames[series.wanted]) == len(frames) > 1
        return "subspace" if whole and not self.model_fields_set & {"iterations", "courses", "guard"} else "iterative"

    def _of_stack(self, stack: Stack, wanted: slice, scan: Scan) -> Array:
        if not stack.complete:
            scan.note("partitions that a frame lacks are interpolated from the frames before and after it")
        if self.order == "z-first" and not stack.aligned:
            raise DataError("the partitions of a frame have different spokes, so order must be hypr-first")
        return stack.z_first(wanted) if stack.aligned and self.order != "hypr-first" else stack.hypr_first(wanted)

    def _solve(
        self,
        variant: str,
        sets: int,
        maps: Array | None,
        check: Check,
        frames: Sequence[Views],
        composite: Composite,
        wanted: slice,
    ) -> Array:
        shape, made = composite.support.shape, wanted if self.courses is None else slice(None)
        if variant == "subspace":
            views = Views.join(frames)
            noise = noise_variance(views)
            images, expected, powers = subspace(frames, composite, noise, maps)
            check.add(views, expected, noise, shape)
            check.add_components(powers)
            images = images[made] if self.complex else np.abs(images[made])
        else:
            images = self._weighted(variant, frames, composite, made)
        if self.courses is not None:
            images = in_subspace(frames, images, composite, self.courses * sets)[wanted]
        if variant not in ("subspace", "unnormalised"):
            some = slice(None, None, -(-len(images) // _FRAMES_CHECKED))
            checked = [_thinned(frame, _VIEWS_CHECKED * shape[0]) for frame in frames[wanted][some]]
            views = Views.join(checked)
            check.add(views, composite.expected(images[some], checked), noise_variance(views), shape)
        return images

    def _weighted(self, variant: str, frames: Sequence[Views], composite: Composite, wanted: slice) -> Array:
        if variant == "iterative":
            return iterative(frames, composite, self.guard, self.iterations, wanted, self.complex)
        frames = frames[wanted]
        if variant == "unnormalised":
            return np.stack(in_parallel(lambda frame: weighting.unnormalised(frame, composite, self.blur_px), frames))
        if variant == "local":
            local = partial(
                weighting.local, composite=composite, guard=self.guard, blur_px=self.blur_px, keep_phase=self.complex
            )
            expected = resample(composite.model, [frame.trajectory for frame in frames])
            return np.stack(in_parallel(lambda at: local(frames[at], expected[at]), range(len(frames))))
        weigh = weighting.original if variant == "original" else weighting.wright_huang
        return np.stack(in_parallel(lambda frame: weigh(frame, composite, self.guard), frames))


def _thinned(frame: Views, most: int) -> Views:
    rows = np.unique(np.linspace(0, len(frame.data) - 1, most).round().astype(int))
    return Views(frame.trajectory[rows], frame.data[rows])
