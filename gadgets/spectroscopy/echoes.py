"""Complex signals along echo time, from radial frames or from images."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Frame, FrameSeries, Gadget, Image, Scan
from mrdnode.core.standard import Array
from mrdnode.gadgets.common.self_check import Residual
from mrdnode.gadgets.common.states import CYCLES_PER_PIXEL
from mrdnode.gadgets.common.steps import counter, gathered, header_values, main_series
from mrdnode.gadgets.common.views import views_of
from mrdnode.gadgets.spectroscopy.messages import MISFIT, Signals
from mrdnode.toolbox.coils.calibration import noise_variance
from mrdnode.toolbox.hypr.weighting import has_profiles
from mrdnode.toolbox.spectroscopy.echo_series import EchoViews
from mrdnode.toolbox.trajectories.views import Views

_MOST_UNEXPLAINED = 0.25  # Good fits leave under 0.1.
_CANCELLED = "in the composite of all echo times, off-resonant signals cancel; spectral_hypr.composite=bands keeps them"


def _echo_times_s(steps: Sequence[Frame] | Sequence[Image], scan: Scan) -> Array:
    contrasts = [counter(step, "contrast") for step in steps]
    if len(set(contrasts)) < len(contrasts):
        raise DataError("the scan has several sets at each echo time; only one can be taken")
    if missing := max(contrasts) + 1 - len(contrasts):
        scan.warn(f"{missing} of {max(contrasts) + 1} echo times have no readouts; the fit goes without them")
    return header_values(scan, "TE", contrasts) / 1e3


class SpectralHypr(Gadget):
    """Reconstruct a complex image at each echo time, from a few interleaved views of each."""

    needs = (CYCLES_PER_PIXEL,)

    composite: Literal["bands", "all-echo", "none"] = Field(
        "bands",
        description="`bands` fits a composite for each resonance to all views, and allows for an uneven field. "
        "`all-echo` is the published sum, in which off-resonant signals cancel. `none` is plain gridding.",
    )

    def process(self, all_series: Iterator[FrameSeries], scan: Scan) -> Iterator[Signals]:
        for series in all_series:
            yield self._reconstructed(series, scan)

    def _reconstructed(self, series: FrameSeries, scan: Scan) -> Signals:
        times_s = _echo_times_s(series.frames, scan)
        order = np.argsort(times_s, kind="stable")
        frames, times_s = [series.frames[at] for at in order], times_s[order]
        first, recon = frames[0], scan.encoding(frames[0].encoding_number).recon
        if self.composite == "all-echo" and not has_profiles(views_of(first, scan).trajectory):
            raise DataError("the all-echo composite needs straight, evenly sampled spokes")
        views = views_of(FrameSeries(frames).all_views(), scan)
        echoes = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
        echo_views, rest = EchoViews(views, echoes, times_s, recon.shape, first.maps), None
        if self.composite == "bands":
            data, rest = echo_views.by_bands(_delays_s(views, float(first.headers["sample_time_us"][0])))
        elif self.composite == "all-echo":
            data = echo_views.by_all_echoes()
            rest = echo_views.left_by(data)
        else:
            data = echo_views.gridded()
        like = Image.from_readouts(data[0].copy(), first.headers, recon)
        if rest is None:
            return Signals(data, times_s, like)
        # The last echo times have the least signal.
        noise = 2.0 if scan.whitened else noise_variance(Views(*(part[-len(part) // 4 :] for part in views)))
        residual = Residual(echo_views.power(rest), noise, echo_views.power(views.data))
        if residual.unexplained > _MOST_UNEXPLAINED and residual.over_noise > 2:
            residual.warn(scan, _CANCELLED if self.composite == "all-echo" else MISFIT)
        return Signals(data, times_s, like, residual=residual, variance=echo_views.gridded_variance(rest))


def _delays_s(views: Views, dwell_us: float) -> Array:
    """Of each sample after the echo, which is where the readouts pass the centre of k-space."""
    radii = np.linalg.norm(views.trajectory[:: len(views.trajectory) // 64 + 1], axis=2).mean(axis=0)
    return np.asarray((np.arange(len(radii)) - radii.argmin()) * dwell_us * 1e-6)


class EchoImages(Gadget):
    """Gather each slice's complex, coil-combined images of all echo times."""

    keep: bool = Field(False, description="Hand on the images themselves too, and those of other series.")

    def process(self, images: Iterator[Image], scan: Scan) -> Iterator[Signals | Image]:
        passed: list[Image] = []
        for series in gathered(main_series(images, passed), scan):
            yield from [*passed, *series] if self.keep else ()
            passed.clear()
            if len(series[0].data) > 1 or not np.iscomplexobj(series[0].data):
                raise DataError("it needs complex images of one channel; set combine_coils.complex")
            times_s, like = (
                _echo_times_s(series, scan),
                Image(series[0].data, series[0].header, series[0].meta if self.keep else {}),
            )
            order = np.argsort(times_s, kind="stable")
            yield Signals(np.stack([series[at].data[0] for at in order]), times_s[order], like)
        yield from passed if self.keep else ()
