"""Plots that leave a chain as grey pixels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mrdnode.core.standard import Array

_SHOWN_S = 12
_USUAL_SPREAD = 0.33  # of the channels' noise, around their median


def motion_plot(
    times_s: Array, signals: Array, fitted: Array, spectra: Sequence[tuple[Array, Array]], marks_hz: Sequence[float]
) -> Array:
    """The start of `signals[time, channel]` with their fit; and under them their spectrum with that of the misfit."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5), dpi=90)
    above, below = figure.subplots(2, gridspec_kw={"hspace": 0.35, "left": 0.08, "right": 0.98, "top": 0.97})
    shown, offsets = times_s < _SHOWN_S, -2.5 * np.abs(signals).max() * np.arange(signals.shape[1]) / 2
    above.plot(times_s[shown], signals[shown] + offsets, color="0.7", linewidth=3)
    above.plot(times_s[shown], fitted[shown] + offsets, color="black", linewidth=0.8)
    above.set(xlabel="s", ylabel="signal and fit", yticks=[])
    for (hz, powers), colour, label in zip(spectra, ("black", "0.6"), ("signal", "misfit"), strict=True):
        below.semilogy(hz, powers / spectra[0][1].max(), color=colour, linewidth=0.8, label=label)
    for mark_hz in marks_hz[:4]:
        below.annotate(f"{mark_hz:.3f}", (mark_hz, 2), ha="center")
    below.set(xlabel="Hz", xlim=(0, min(spectra[0][0][-1], 6 * max(marks_hz))), ylim=(1e-7, 20))
    below.legend(loc="upper right")
    return _grey(figure)


def noise_plot(
    deviations: Sequence[float], names: Sequence[str], words: Sequence[str], size_px: Sequence[int]
) -> Array:
    """Each channel's noise, with the median and a third to either side. `words` are the title and both labels."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size_px[0] / 64, size_px[1] / 64), dpi=64, layout="constrained")
    axes, median = figure.subplots(), float(np.median(deviations))
    axes.plot(deviations, "o", color="black", markersize=10)
    for level, style in ((median, "-"), (median * (1 - _USUAL_SPREAD), "--"), (median * (1 + _USUAL_SPREAD), "--")):
        axes.axhline(level, color="0.4", linestyle=style)
    plain = {"parse_math": False, "fontsize": 16}
    axes.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
    for place, text in zip((axes.set_title, axes.set_xlabel, axes.set_ylabel), words, strict=True):
        place(text, **plain)  # type: ignore[operator]
    axes.set_ylim(bottom=0)
    return _grey(figure)


def _grey(figure: Any) -> Array:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., 0].copy()
