"""Composites: low-noise images from the views of many frames."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, PositiveInt

from mrdnode.core import DataError, Frame, FrameSeries, Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.formats.images.volumes import read_pixels
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.views import frames_as_views, views_of, whole_views
from mrdnode.toolbox.hypr import composite

_SHORTEST_WINDOW, _LONGEST_WINDOW = 4, 32  # frames; fewer gain little SNR, and more delay the first image
_STEPS_PER_WINDOW = 4  # Frames stay near the middle of their window, at a quarter of the cost of one each.


class Composite(Gadget):
    """Reconstruct one low-noise image per slice and cardiac phase, from all frames or a sliding window of them.

    The composites also leave as series 100. Pixels that editing removes still count in a view's normalisation, so their
    signal is not pushed into the pixels that remain.
    """

    needs = (CYCLES_PER_PIXEL,)

    window: Literal["all", "auto"] | PositiveInt = Field(
        "all",
        description="Frames per composite: more give less noise and fewer streaks, but blur whatever moves. `auto` "
        "takes enough for as many views as the image is wide (4 to 32).",
    )
    step: int | None = Field(
        None,
        ge=1,
        description="Frames by which the window moves; by default a quarter of it. 1 centres every frame in its "
        "window, which follows motion best and is slowest.",
    )
    threshold: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="Zero pixels below this fraction of the peak; by default, those within the noise. Raise it to "
        "clear streaks from the background, and lower it if faint vessels vanish.",
    )
    remove_static: bool = Field(False, description="Remove tissue whose signal does not change between the frames.")
    mask_file: Path | None = Field(
        None, description="Remove pixels where this is zero: `.npy`, NIfTI, PNG or ISMRMRD, on the image's matrix."
    )

    def check(self, scan: Scan) -> None:
        self._mask(scan.encoding().recon.shape)

    def process(self, messages: Iterator[Frame | FrameSeries], scan: Scan) -> Iterator[FrameSeries | Image]:
        windows: dict[tuple[int, ...], _Window] = {}
        for message in messages:
            if isinstance(message, FrameSeries):
                frames = [whole_views(frame, scan) for frame in message.frames]
                window = self._window(message.frames[0], scan)
                ready = chain(*map(window.add, frames), window.finish())
            else:
                key = (message.encoding_number, *message.idx[["slice", "contrast", "phase", "set"]][0].item())
                ready = chain(windows.setdefault(key, self._window(message, scan)).add(whole_views(message, scan)))
            for series in ready:
                yield from self._constrained(series, scan)
        for window in windows.values():
            for series in window.finish():
                yield from self._constrained(series, scan)

    def _window(self, first: Frame, scan: Scan) -> "_Window":
        if self.window == "all":
            return _Window(None, 1)
        depth, *plane = scan.encoding(first.encoding_number).recon.shape
        filling = np.clip(np.ceil(max(plane) * depth / len(first)), _SHORTEST_WINDOW, _LONGEST_WINDOW)
        length = int(filling) if self.window == "auto" else self.window
        scan.note(f"each composite is made of {length} frames")
        return _Window(length, min(self.step or max(length // _STEPS_PER_WINDOW, 1), length))

    def _mask(self, shape: tuple[int, ...]) -> Array | None:
        if self.mask_file is None:
            return None
        mask = read_pixels(self.mask_file) != 0
        if mask.shape[1:] != shape[1:] or len(mask) not in (1, shape[0]):
            raise DataError(f"{self.mask_file} is {mask.shape} as (z, y, x), but the images are {shape}")
        if not mask.any():
            raise DataError(f"{self.mask_file} is all zero, so it would remove every pixel")
        return np.asarray(mask)

    def _constrained(self, series: FrameSeries, scan: Scan) -> Iterator[FrameSeries | Image]:
        views = series.all_views()
        recon = scan.encoding(views.encoding_number).recon
        if len(series.frames) == 1:
            scan.warn("a composite has only one frame, so HYPR gains nothing; for shorter frames set frames.views")
        coil_images = views_of(views, scan).gridded(recon.shape)
        made = composite.Composite(coil_images, composite.background_level(coil_images, self.threshold))
        shown = self._mask(recon.shape)
        if self.threshold:
            shown = made.support if shown is None else made.support & shown
        if self.remove_static:
            changing = composite.changing_pixels(frames_as_views(series.frames, scan), made)
            shown = changing if shown is None else changing & shown
        yield replace(series, composite=coil_images, background=made.floor, shown=shown)
        pixels = made.magnitude if shown is None else made.magnitude * shown
        own = Frame.join(series.frames[series.wanted])
        image = Image.from_readouts(pixels, own.headers, recon, roles.COMPOSITE, SeriesDescription="composite")
        yield image.edited(**{name: own.idx[name][0] for name in ("repetition", "contrast", "set")})


class _Window:
    """Hands on each frame once, in a window that is centred on it as far as the ends of the scan allow."""

    def __init__(self, length: int | None, step: int) -> None:
        self._length, self._step = length, step
        self._frames: list[Frame] = []
        self._done = 0  # of `_frames`

    def add(self, frame: Frame) -> Sequence[FrameSeries]:
        self._frames.append(frame)
        if self._length is None:
            return []
        if len(self._frames) > self._length:
            self._frames, self._done = self._frames[1:], self._done - 1
        stop = (self._length + self._step) // 2
        return self._up_to(stop) if len(self._frames) == self._length and stop - self._done >= self._step else []

    def finish(self) -> Sequence[FrameSeries]:
        return self._up_to(len(self._frames)) if self._done < len(self._frames) else []

    def _up_to(self, stop: int) -> list[FrameSeries]:
        start, self._done = self._done, stop
        return [FrameSeries(list(self._frames), wanted=slice(start, stop))]
