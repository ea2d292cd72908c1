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
from mrdnode.toolbox.hypr import weighting
from mrdnode.toolbox.hypr.composite import Composite
from mrdnode.toolbox.hypr.iterative import along_courses, iterative
from mrdnode.toolbox.hypr.stack import Stack, is_stack
from mrdnode.toolbox.threads import in_parallel
from mrdnode.toolbox.trajectories.views import Views, resample


class Hypr(Gadget):
    """Weight the composite by each frame's own views: in 2D, in 3D through Radon planes, or in a stack of stars."""

    needs = (CYCLES_PER_PIXEL,)

    variant: Literal["iterative", "original", "wright-huang", "local", "unnormalised"] = Field(
        "iterative",
        description="`local` is HYPR LR, which also stands in for `iterative` where views are not spokes. "
        "`unnormalised` is HYPR LR without its division.",
    )
    iterations: int = Field(
        10, ge=1, le=200, description="Of `iterative`, in its second round; the first has two thirds as many."
    )
    blur_px: float = Field(12, gt=0, description="Of `local`: the full width at half height of its low-pass filter.")
    complex: bool = Field(
        False, description="Of `iterative` and `local`: emit complex images, against the composite's phase."
    )
    courses: int | None = Field(
        None, ge=1, description="Finally fit so many time courses (per set) to all views together; for smooth series."
    )
    guard: float = Field(0.05, gt=0, lt=1, description="Never divide by less than this fraction of a profile's peak.")
    order: Literal["auto", "z-first", "hypr-first"] = Field(
        "auto",
        description="In a stack of stars. `auto` transforms along z first, unless the partitions are interleaved.",
    )

    @model_validator(mode="after")
    def _can_be_complex(self) -> Self:
        if self.complex and self.variant not in ("iterative", "local"):
            raise ValueError("complex needs variant: iterative or local")
        return self

    def process(self, all_series: Iterator[FrameSeries], scan: Scan) -> Iterator[Image]:
        for series in all_series:
            if series.composite is None:
                raise DataError("the frames have no composite; put 'composite' before this step")
            frames, composite = frames_as_views(series.frames, scan), Composite(series.composite, series.background)
            sets = len({int(frame.idx["set"][0]) for frame in series.frames})
            solve = (
                partial(self._solve, scan)
                if self.courses is None
                else partial(self._with_courses, scan, self.courses * sets)
            )
            if is_stack(frames[0].trajectory, len(composite.support)):
                times = np.array([frame.idx["repetition"][0] for frame in series.frames])
                times = times if np.ptp(times) else np.arange(len(times))
                images = self._of_stack(Stack(frames, times, composite, solve), series.wanted, scan)
            else:
                images = solve(frames, composite, series.wanted)
            for frame, pixels in zip(series.frames[series.wanted], images, strict=True):
                pixels = pixels if series.shown is None else pixels * series.shown
                yield Image.from_readouts(pixels, frame.headers, scan.encoding(frame.encoding_number).recon)

    def _of_stack(self, stack: Stack, wanted: slice, scan: Scan) -> Array:
        if not stack.complete:
            scan.note("partitions that a frame lacks are interpolated from the frames before and after it")
        if self.order == "z-first" and not stack.aligned:
            raise DataError("the partitions of a frame have different spokes, so order must be hypr-first")
        return stack.z_first(wanted) if stack.aligned and self.order != "hypr-first" else stack.hypr_first(wanted)

    def _with_courses(
        self, scan: Scan, count: int, frames: Sequence[Views], composite: Composite, wanted: slice
    ) -> Array:
        return along_courses(frames, self._solve(scan, frames, composite, slice(None)), composite, count)[wanted]

    def _solve(self, scan: Scan, frames: Sequence[Views], composite: Composite, wanted: slice) -> Array:
        variant = self.variant
        if variant not in ("local", "unnormalised") and not all(
            weighting.has_profiles(frame.trajectory) for frame in frames
        ):
            if variant != "iterative":
                raise DataError(f"'{variant}' needs straight, evenly sampled spokes; use --set weighting.variant=local")
            scan.note("the views are not straight, evenly sampled spokes, so HYPR's variant is 'local'")
            variant = "local"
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
