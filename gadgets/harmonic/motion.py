"""The frequencies of a moving subject."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, get_args

import numpy as np
from pydantic import Field, PositiveFloat

from mrdnode.core import Acquisitions, DataError, Gadget, Image, Navigators, Readouts, Scan, Space, Waveform
from mrdnode.core.standard import TICK_MS, Array, WaveformId
from mrdnode.formats.images.plots import motion_plot
from mrdnode.gadgets.common import roles
from mrdnode.gadgets.common.physiology import Recording, TriggerSource
from mrdnode.gadgets.harmonic.messages import MovingFrame
from mrdnode.toolbox.harmonic.aperiodic import Aperiodic, leaves_motion
from mrdnode.toolbox.harmonic.basis import TemporalBasis
from mrdnode.toolbox.harmonic.fundamentals import find_families, is_uneven
from mrdnode.toolbox.harmonic.linear_prediction import predicted_frequencies_hz
from mrdnode.toolbox.harmonic.model import Model
from mrdnode.toolbox.harmonic.signal_fit import SignalFit
from mrdnode.toolbox.harmonic.signals import MotionSignal, on_one_clock, spectrum

_FEWEST_SAMPLES = 32  # Fewer navigators of a line make no spectrum.
_MOST_NAVIGATOR_LINES = 9  # More say the same again, and each costs a fit.
_TRIGGER_STEP_S = 0.02  # holds twelve harmonics of a heart at 120 a minute


class MotionModel(Gadget):
    """Find the frequencies of the heart, the breath and whatever else repeats. Their plot leaves as series 750."""

    source: Literal["auto", "navigators", "waveforms", "spokes"] = Field(
        "auto",
        description="What follows the motion. `auto` takes navigators, or else both the waveforms and the centre of "
        "radial spokes. Try `waveforms` if the navigators miss the heart.",
    )
    method: Literal["families", "prediction", "refined"] = Field(
        "families",
        description="Fundamentals with their harmonics and sidebands; the roots of block linear prediction, as "
        "published; or those roots after least squares. The last two miss weak harmonics, and so blur moving edges.",
    )
    warp: Literal["auto", "always", "never"] = Field(
        "auto",
        description="With `families`, follow the phase of each cycle, so that an uneven heart or breath stays sharp. "
        "`auto` does if that explains the motion signal clearly better.",
    )
    aperiodic: Literal["auto", "always", "never"] = Field(
        "auto",
        description="Add terms that follow the motion signal where it does not repeat, which keeps a drift, a deep "
        "breath or an ectopic beat sharp. `auto` does if `families` leaves more than noise in that signal.",
    )
    harmonics: int = Field(
        12,
        ge=1,
        le=30,
        description="The highest order to consider. Raise it for brisk motion in a scan of many passes.",
    )
    fundamentals_hz: list[PositiveFloat] = Field(
        [],
        max_length=4,
        description="With `families`, the rates of heart and breath. Give them if those found are wrong.",
    )
    frequencies_hz: list[PositiveFloat] = Field(
        [], max_length=64, description="Fit exactly these and seek nothing, as for a driven phantom."
    )
    tick_ms: float = Field(TICK_MS, gt=0, description="The unit of time stamps. A wrong one scales every frequency.")

    def process(
        self, messages: Iterator[Readouts | Navigators | Waveform], scan: Scan
    ) -> Iterator[MovingFrame | Image]:
        held: dict[tuple[bool, int], list[Acquisitions]] = defaultdict(list)
        waveforms = []
        for message in messages:
            if isinstance(message, Waveform):
                waveforms.append(message)
            else:
                held[isinstance(message, Navigators), message.encoding_number].append(message)
        echoes = [Navigators.join(held.pop(key)) for key in list(held) if key[0]]
        for key in list(held):
            readouts = Readouts.join(held.pop(key))
            recording = Recording(readouts, waveforms, scan, self.tick_ms)
            if recording.times_ms is None:
                raise DataError("the readouts have no time stamps and the header no TR, so motion cannot be timed")
            middle_s, times_s = recording.times_ms.max() / 2e3, recording.times_ms / 1e3
            lines = [(line, recording.times_of_ms(line) / 1e3) for block in echoes for line in _by_line(block)]
            signals = [each._replace(times_s=each.times_s - middle_s) for each in self._signals(lines, recording, scan)]
            basis = self._basis(signals, times_s - middle_s, scan)
            for rows in _alike(readouts, "slice", "contrast", "set"):
                part = readouts[rows] if len(rows) < len(readouts) else readouts
                own = (pair for pair in lines if pair[0].idx["slice"][0] == part.idx["slice"][0])
                line, at_s = max(own, key=lambda pair: np.abs(pair[0].data[0]).max(), default=(None, np.zeros(0)))
                fields = (part.headers, part.data, part.trajectory, part.numbers)
                frame = MovingFrame(*fields, basis, times_s[rows] - middle_s, self.tick_ms, line, at_s - middle_s)
                yield frame.with_coils_of(part)
            if signals and len(basis.model):
                yield _plot(SignalFit(basis.model, signals), readouts)

    def _signals(
        self, lines: Sequence[tuple[Navigators, Array]], recording: Recording, scan: Scan
    ) -> list[MotionSignal]:
        lines = [pair for pair in lines if len(pair[0]) >= _FEWEST_SAMPLES and np.ptp(pair[1])]
        if lines and self.source in ("auto", "navigators"):
            scan.note("motion is taken from the navigators")
            chosen = lines[:: -(-len(lines) // _MOST_NAVIGATOR_LINES)]
            return [MotionSignal.compressed(times_s, line.data) for line, times_s in chosen]
        found = _of_waveforms(recording) if self.source in ("auto", "waveforms") else {}
        if self.source in ("auto", "spokes") and recording.centre_runs:
            run = max(recording.centre_runs, key=lambda each: len(each.times_ms))
            signal = MotionSignal.compressed(run.times_ms / 1e3, run.levels)
            found["the centre of the spokes"] = signal._replace(nuisance=run.angular[:, 1:])
        if found:
            scan.note(f"motion is taken from {' and '.join(found)}")
        elif not (self.fundamentals_hz or self.frequencies_hz):
            sought = (
                "navigators (flag 23), heartbeats, breathing waveform or spokes"
                if self.source == "auto"
                else self.source
            )
            raise DataError(
                f"there is no motion signal: no {sought}; give --set motion_model.fundamentals_hz=[HEART,BREATH]"
            )
        return [signal._replace(values=signal.values / (signal.values.std() or 1)) for signal in found.values()]

    def _basis(self, signals: Sequence[MotionSignal], times_s: Array, scan: Scan) -> TemporalBasis:
        if self.frequencies_hz:
            return TemporalBasis(Model.of_lines(self.frequencies_hz), Aperiodic.none())
        if not signals:
            model = Model.of_families(Model.of_lines(self.fundamentals_hz).cycles, self.harmonics, times_s)
            return TemporalBasis(model, Aperiodic.none())
        fit = self._families(signals, scan) if self.method == "families" else self._predicted(signals)
        if len(fit.model):
            found_hz = ", ".join(f"{hz:.4f}" for hz in sorted(cycle.frequency_hz for cycle in fit.model.cycles))
            kind = "fundamentals" if self.method == "families" else "frequencies"
            scan.note(f"{kind} of {found_hz} Hz explain {1 - fit.unexplained:.1%} of the motion signal")
        if self.aperiodic == "always" or (
            self.aperiodic == "auto" and self.method == "families" and leaves_motion(fit)
        ):
            scan.note("aperiodic terms follow what does not repeat in the motion signal")
            return TemporalBasis(fit.model, Aperiodic.of(fit))
        if not len(fit.model):
            scan.note("nothing in the motion signal repeats, so the subject is taken to be still")
        return TemporalBasis(fit.model, Aperiodic.none())

    def _families(self, signals: Sequence[MotionSignal], scan: Scan) -> SignalFit:
        fit = find_families(signals, self.harmonics, self.warp == "always", self.fundamentals_hz)
        if self.warp == "auto" and len(fit.model) and leaves_motion(fit):
            warped = find_families(signals, self.harmonics, True, self.fundamentals_hz)
            if is_uneven(fit, warped):
                scan.note(f"time is warped, as steady cycles explain only {1 - fit.unexplained:.1%} of the motion")
                return warped
        return fit

    def _predicted(self, signals: Sequence[MotionSignal]) -> SignalFit:
        even_s, channels = on_one_clock(signals)
        fit = SignalFit(Model.of_lines(predicted_frequencies_hz(channels, 1 / (even_s[1] - even_s[0]))), signals)
        return fit.refined() if self.method == "refined" else fit


def _alike(block: Acquisitions, *counters: str) -> list[Array]:
    """The rows that share these counters."""
    labels = np.unique(np.stack([block.idx[name] for name in counters], axis=1), axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]


def _by_line(echoes: Navigators) -> Iterator[Navigators]:
    """Some writers count the imaging line in a navigator that is not phase encoded; then neighbours are alike."""
    for rows in _alike(echoes, "slice", "contrast", "set"):
        own = echoes[rows]
        lines = _alike(own, "kspace_encode_step_1", "kspace_encode_step_2")
        change = np.median(np.linalg.norm(np.diff(own.data[:200], axis=0), axis=(1, 2))) if len(own) > 1 else 0
        yield from [own] if change < 0.15 * np.linalg.norm(own.data[0]) else (own[line] for line in lines)


def _of_waveforms(recording: Recording) -> dict[str, MotionSignal]:
    assert recording.times_ms is not None
    found, times_s = {}, np.arange(0, recording.times_ms.max() / 1e3, _TRIGGER_STEP_S)
    for triggers_ms in map(recording.triggers_ms, get_args(TriggerSource)[:-1]):
        if triggers_ms is not None and len(triggers_ms) > 3:
            ends_ms = [2 * triggers_ms[0] - triggers_ms[1], *triggers_ms, 2 * triggers_ms[-1] - triggers_ms[-2]]
            angles = 2 * np.pi * np.interp(times_s * 1e3, ends_ms, np.arange(len(ends_ms)))
            found["the heartbeats"] = MotionSignal(times_s, np.column_stack([np.cos(angles), np.sin(angles)]))
            break
    if (trace := recording.trace(WaveformId.RESPIRATION)) and np.ptp(trace.values[0]):
        depths = np.interp(times_s * 1e3, trace.times_ms, trace.values[0])
        found["the breathing waveform"] = MotionSignal(times_s, depths[:, None] - depths.mean())
    return found


def _plot(fit: SignalFit, readouts: Readouts) -> Image:
    (times_s, values, _), left = fit.signals[0], fit.residuals[0].values
    spectra = spectrum(SignalFit(Model.of_lines([]), fit.signals).residuals), spectrum(fit.residuals)
    fundamentals_hz = [cycle.frequency_hz for cycle in fit.model.cycles]
    grey = motion_plot(times_s - times_s[0], values[:, :2], (values - left)[:, :2], spectra, fundamentals_hz)
    space = Space((1, *grey.shape), (1, *grey.shape))
    meta = {"SeriesDescription": "motion plot", "WindowCenter": 128, "WindowWidth": 256}
    image = Image.from_readouts(grey.astype(np.uint16), readouts.headers[:1], space, roles.MOTION_PLOT)
    return image.edited(meta={**meta, "Fundamentals_Hz": sorted(fundamentals_hz)})  # type: ignore[dict-item]
