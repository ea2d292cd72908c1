"""Complex signals along echo time, from radial frames or from images."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Frame, FrameSeries, Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.steps import counter, gathered, header_values
from mrdnode.gadgets.common.views import views_of
from mrdnode.gadgets.spectroscopy.messages import Signals
from mrdnode.toolbox.hypr.weighting import has_profiles
from mrdnode.toolbox.spectroscopy.echo_series import EchoViews


def _echo_times_s(steps: Sequence[Frame] | Sequence[Image], scan: Scan) -> Array:
    contrasts = [counter(step, "contrast") for step in steps]
    if len(set(contrasts)) < len(contrasts):
        raise DataError("the scan has several sets at each echo time; only one can be taken")
    if missing := max(contrasts) + 1 - len(contrasts):
        scan.warn(f"{missing} of {max(contrasts) + 1} echo times have no readouts; the fit goes without them")
    return header_values(scan, "TE", contrasts) / 1e3


def _signals(data: Array, times_s: Array, like: Image) -> Signals:
    order = np.argsort(times_s, kind="stable")
    return Signals(data if (np.diff(order) == 1).all() else data[order], times_s[order], Image(like.data, like.header))


class SpectralHypr(Gadget):
    """Reconstruct a complex image at each echo time, from a few interleaved views of each."""

    needs = (CYCLES_PER_PIXEL,)

    composite: Literal["bands", "all-echo", "none"] = Field(
        "bands",
        description="`bands` demodulates each resonance into a composite of its own. `all-echo` is the published sum, "
        "in which off-resonant signals cancel. `none` is plain gridding.",
    )

    def process(self, all_series: Iterator[FrameSeries], scan: Scan) -> Iterator[Signals]:
        for series in all_series:
            times_s, first = _echo_times_s(series.frames, scan), series.frames[0]
            recon = scan.encoding(first.encoding_number).recon
            if self.composite == "all-echo" and not has_profiles(views_of(first, scan).trajectory):
                raise DataError("the all-echo composite needs straight, evenly sampled spokes")
            echoes = np.repeat(np.arange(len(series.frames)), [len(frame) for frame in series.frames])
            views = EchoViews(views_of(series.all_views(), scan), echoes, times_s, recon.shape, first.maps)
            data = {"bands": views.by_bands, "all-echo": views.by_all_echoes, "none": views.gridded}[self.composite]()
            del views
            yield _signals(data, times_s, Image.from_readouts(data[0].copy(), first.headers, recon))


class EchoImages(Gadget):
    """Gather each slice's complex, coil-combined images of all echo times."""

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Signals]:
        for series in gathered((image for image in images if image.is_main), scan):
            if len(series[0].data) > 1 or not np.iscomplexobj(series[0].data):
                raise DataError("it needs complex images of one channel; set combine_coils.complex")
            yield _signals(np.stack([image.data[0] for image in series]), _echo_times_s(series, scan), series[0])
