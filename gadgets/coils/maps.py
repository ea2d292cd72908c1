"""Coil sensitivity maps, which travel with the data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mrdnode.core import Calibration, DataError, Frame, FrameSeries, Gadget, Image, KSpace, Scan
from mrdnode.core.standard import Array
from mrdnode.formats.coil_maps import ENDINGS, Place, read_maps, write_maps
from mrdnode.gadgets.common.acs import Acs, acs_of
from mrdnode.gadgets.common.coil_basis import coils_of, slice_of
from mrdnode.gadgets.common.reference import contrast_and_set
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.toolbox.coils import sensitivities
from mrdnode.toolbox.coils.calibration import ESPIRIT_WIDTH, LEAST_WIDTH

Data = Frame | FrameSeries | KSpace | Calibration

_AMPLE_WIDTH = 12  # Samples across the ACS region. A coil's sensitivity has only a few cycles across the field of view.

_MOST_POOLED = 16  # frames; twice what interleaved lines need at the highest acceleration
_MOST_UNEXPLAINED = 0.1  # of the signal's power. True maps leave under 0.02, and mirrored ones over 0.3.


@dataclass
class _Slice:
    references: list[Calibration] = field(default_factory=list)
    waiting: list[Data] = field(default_factory=list)
    maps: Array | None = None
    mode: Array | None = None  # the virtual coil that the phase of every frame's maps is taken against
    to_save: Image | None = None


class CoilMaps(Gadget):
    """Estimate coil sensitivity maps, or read them from a file. They go with the data, for later steps to use.

    They come from the fully sampled centre of k-space (ACS): of reference lines, or of the data. Where one frame has
    too little of it, up to 16 are pooled. Files hold maps of the receiver's channels, before whitening and compression.
    """

    needs = (CYCLES_PER_PIXEL,)

    method: sensitivities.Method = Field(
        "espirit",
        description="`espirit` is the most exact. `walsh` is quicker, and bears an object that folds over. `ratio` "
        "divides low-resolution coil images by their root sum of squares, and errs at edges and in dark regions.",
    )
    per: Literal["slice", "frame"] = Field(
        "slice", description="`slice` makes them once, from its first data. `frame` follows coils or slices that move."
    )
    acs: int = Field(
        24, ge=6, le=64, description="The most samples across the centre of k-space. Fewer give smoother maps."
    )
    file: Path | None = Field(None, description="Use these maps: `.npy` as `[coil, z, y, x]`, or ISMRMRD images.")
    save: Path | None = Field(None, description="Write the maps to this `.npy`, `.h5`, `.mrd` or `.stream` file.")
    overwrite: bool = Field(False, description="Let `save` replace a file of maps.")

    @model_validator(mode="after")
    def _files_fit(self) -> Self:
        if self.file and self.save:
            raise ValueError("give file or save, not both")
        if self.per == "frame" and (self.file or self.save):
            raise ValueError("a file holds one set of maps for each slice, so per must be slice")
        if self.save and self.save.suffix.lower() not in ENDINGS:
            raise ValueError(f"save must end in {', '.join(ENDINGS)}")
        return self

    def check(self, scan: Scan) -> None:
        if self.save and self.save.exists():
            if not self.overwrite:
                raise DataError(f"{self.save} exists; set overwrite: true to replace it")
            read_maps(self.save)  # Raw data are never replaced.

    def process(self, messages: Iterator[Data], scan: Scan) -> Iterator[Data]:
        supplied = _Supplied(self.file) if self.file else None
        slices: dict[Place, _Slice] = defaultdict(_Slice)
        for message in messages:
            if isinstance(message, Calibration):
                for part in message.runs(message.idx["slice"]):
                    state = slices[slice_of(part)]
                    state.waiting.append(part)
                    if state.maps is None or self.per == "frame":
                        state.references.append(part)
                continue
            place = slice_of(_frames([message])[0])
            slices[place].waiting.append(message)
            yield from self._release(slices, place, supplied, scan, at_end=False)
        for place in list(slices):
            yield from self._release(slices, place, supplied, scan, at_end=True)
        if self.save and (images := [state.to_save for state in slices.values() if state.to_save]):
            self.check(scan)
            write_maps(self.save, images)
            scan.note(f"the coil maps were saved to {self.save}")

    def _release(
        self, slices: dict[Place, _Slice], place: Place, supplied: "_Supplied | None", scan: Scan, at_end: bool
    ) -> Iterator[Data]:
        state = slices[place]
        frames = _frames(state.waiting)
        if frames and (state.maps is None or self.per == "frame"):
            first, last_chance = frames[0], at_end or len(frames) >= _MOST_POOLED
            # Some scanners put separate reference lines in an encoding space of their own.
            references = state.references or slices.get((1, place[1]), state).references
            # Later reference lines may have overtaken the frames; using them would make the maps depend on timing.
            until = np.inf if at_end else max(frame.numbers.max() for frame in frames)
            alike = [each for each in frames if contrast_and_set(each.headers) == contrast_and_set(first.headers)]
            acs = acs_of(alike, [block[block.numbers <= until] for block in references], scan, self.acs)
            wanted = min(_AMPLE_WIDTH, self.acs - 1) if self.per == "slice" else LEAST_WIDTH
            if acs.width < wanted and not (supplied or last_chance):
                return
            state.maps = supplied.maps_for(first, scan) if supplied else self._estimated(acs, first, state, scan)
            self._warn_of_misfit(acs, state.maps, scan)
            state.to_save = _in_receiver_channels(state.maps, first, scan) if self.save else None
        yield from (_with_maps(message, state.maps) for message in state.waiting)
        state.waiting = []

    def _estimated(self, acs: Acs, frame: Frame | KSpace, state: _Slice, scan: Scan) -> Array:
        method, shape = self.method, scan.encoding(frame.encoding_number).recon.shape
        if acs.width < LEAST_WIDTH and coils_of(frame) > 1:
            scan.warn("too little of the centre of k-space was sampled to give good coil maps; expect aliasing")
        if method == "espirit" and acs.width < ESPIRIT_WIDTH:
            scan.note("the fully sampled centre of k-space is too small for ESPIRiT, so the coil maps are Walsh's")
            method = "walsh"
        maps = sensitivities.estimate_maps(acs.kspace, shape, method, acs.fractions)
        if self.per == "slice":
            return maps
        state.mode = sensitivities.strongest_mode(acs.kspace) if state.mode is None else state.mode
        return sensitivities.referenced(maps, state.mode)

    def _warn_of_misfit(self, acs: Acs, maps: Array, scan: Scan) -> None:
        share = sensitivities.unexplained(acs.kspace, maps, acs.fractions) if acs.width >= ESPIRIT_WIDTH else 0
        if share > _MOST_UNEXPLAINED:
            cause = (
                f"is {self.file} of this slice, with its channels in this order, and oriented like the images?"
                if self.file
                else "does the object fold over, or did it move?"
            )
            scan.warn(
                f"the coil maps miss {share:.0%} of the signal, so expect dark patches or aliasing; {cause}", "maps"
            )


class _Supplied:
    """The maps in a file. If it holds one set, they serve a scan of one slice, whatever its number."""

    def __init__(self, path: Path) -> None:
        self._path, self._slices = path, read_maps(path)
        self._unplaced = list(self._slices) == [(0, 0)]

    def maps_for(self, frame: Frame | KSpace, scan: Scan) -> Array:
        """In the frame's coils."""
        place, shape = slice_of(frame), scan.encoding(frame.encoding_number).recon.shape
        if self._unplaced:
            self._slices, self._unplaced = {place: self._slices[0, 0]}, False
        if place not in self._slices:
            raise DataError(f"{self._path} has no maps for slice {place[1]} of encoding space {place[0]}")
        maps, channels = self._slices[place], coils_of(frame) if frame.basis is None else frame.basis.shape[1]
        if maps.shape != (channels, *shape):
            raise DataError(
                f"{self._path} holds maps of {maps.shape} as [coil, z, y, x], but the scan's {channels} receiver "
                f"channels and its recon space need {(channels, *shape)}"
            )
        return sensitivities.unit_length(maps if frame.basis is None else np.tensordot(frame.basis, maps, 1))


def _in_receiver_channels(maps: Array, frame: Frame | KSpace, scan: Scan) -> Image:
    if frame.basis is not None:
        # The whitening matrix drops dead channels, which leaves singular values at the level of rounding.
        maps = sensitivities.unit_length(np.tensordot(np.linalg.pinv(frame.basis, 1e-6), maps, 1))
    recon = scan.encoding(frame.encoding_number).recon
    return Image.from_readouts(maps, frame.headers, recon, SeriesDescription="coil maps")


def _with_maps(message: Data, maps: Array | None) -> Data:
    if isinstance(message, FrameSeries):
        return replace(message, frames=[replace(frame, maps=maps) for frame in message.frames])
    if maps is None or coils_of(message) == len(maps):
        return replace(message, maps=maps)
    if isinstance(message, Calibration):  # Such as a prescan with the body coil.
        return message
    raise DataError(f"it has {coils_of(message)} coils, but the slice's maps have {len(maps)}")


def _frames(messages: Sequence[Data]) -> list[Frame | KSpace]:
    groups = (message.frames if isinstance(message, FrameSeries) else [message] for message in messages)
    return [frame for group in groups for frame in group if not isinstance(frame, Calibration)]
