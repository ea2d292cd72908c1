"""Coil sensitivity maps, which travel with the data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from pydantic import Field

from mrdnode.core import Calibration, Frame, FrameSeries, Gadget, KSpace, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.acs import acs_of
from mrdnode.gadgets.common.reference import contrast_and_set
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.toolbox.coils.sensitivities import Method, estimate_maps

Data = Frame | FrameSeries | KSpace

_AMPLE_WIDTH = 12  # samples; a coil's sensitivity has few cycles across the field of view
_LEAST_WIDTH = 5  # samples; fewer give little more than one value for each coil
_MOST_POOLED = 16  # frames; twice what interleaved lines need at the highest acceleration


@dataclass
class _Slice:
    references: list[Calibration] = field(default_factory=list)
    waiting: list[Data | Calibration] = field(default_factory=list)
    maps: Array | None = None


class CoilMaps(Gadget):
    """Estimate coil sensitivity maps, which go with the data for later steps to use."""

    needs = (CYCLES_PER_PIXEL,)

    method: Method = Field(
        "espirit", description="`walsh` is quick; `espirit` is the most exact; `ratio` is the plainest."
    )
    per: Literal["slice", "frame"] = Field("slice", description="`frame` follows coils that move, with more noise.")
    acs: int = Field(24, ge=6, le=64, description="The most samples across the centre of k-space. Fewer are smoother.")

    def process(self, messages: Iterator[Data | Calibration], scan: Scan) -> Iterator[Data | Calibration]:
        slices: dict[tuple[int, int], _Slice] = defaultdict(_Slice)
        for message in messages:
            if isinstance(message, Calibration):
                for part in message.runs(message.idx["slice"]):
                    slices[_key(part)].references.append(part)
                    slices[_key(part)].waiting.append(part)
                continue
            state = slices[_key(_frames([message])[0])]
            state.waiting.append(message)
            yield from self._release(state, scan, at_end=False)
        for state in slices.values():
            yield from self._release(state, scan, at_end=True)

    def _release(self, state: _Slice, scan: Scan, at_end: bool) -> Iterator[Data | Calibration]:
        frames = _frames(state.waiting)
        if frames and (state.maps is None or self.per == "frame"):
            alike = [each for each in frames if contrast_and_set(each.headers) == contrast_and_set(frames[0].headers)]
            acs = acs_of(alike, state.references, scan, self.acs)
            if acs.width < min(_AMPLE_WIDTH, self.acs) and not at_end and len(frames) < _MOST_POOLED:
                return
            if acs.width < _LEAST_WIDTH:
                scan.warn("too little of the centre of k-space was sampled to give good coil maps; expect aliasing")
            shape = scan.encoding(frames[0].encoding_number).recon.shape
            state.maps = estimate_maps(acs.kspace, shape, self.method, acs.fractions)
        for message in state.waiting:
            if isinstance(message, FrameSeries):
                yield replace(message, frames=[replace(frame, maps=state.maps) for frame in message.frames])
            else:
                yield replace(message, maps=state.maps)
        state.waiting = []


def _key(message: Frame | KSpace | Calibration) -> tuple[int, int]:
    return message.encoding_number, int(message.headers["idx"]["slice"][0])


def _frames(messages: Sequence[Data | Calibration]) -> list[Frame | KSpace]:
    groups = (message.frames if isinstance(message, FrameSeries) else [message] for message in messages)
    return [frame for group in groups for frame in group if not isinstance(frame, Calibration)]
