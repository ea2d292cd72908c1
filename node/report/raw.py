"""Plots of a raw scan: where it sampled, its noise, and the heartbeat."""

import io
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from mrdnode.core import Acquisitions, Flag, Message, Scan, Waveform
from mrdnode.core.standard import TICK_MS, Array, WaveformId
from mrdnode.core.vendors import kinds_of, vendor_of
from mrdnode.gadgets.common.physiology import Recording
from mrdnode.node.inputs.noise import NoiseTap

_MOST_TRAJECTORIES, _MOST_POINTS, _SHOWN_S = 200, 20_000, 20


class RawPlots:
    def __init__(self) -> None:
        self._blocks: list[Acquisitions] = []  # without their samples
        self._trajectories: list[Array] = []
        self._waveforms: list[Waveform] = []
        self._noise = NoiseTap()

    def add(self, message: Message) -> None:
        if isinstance(message, Waveform) and message.header["waveform_id"] < len(WaveformId):
            self._waveforms.append(message)
        elif isinstance(message, Acquisitions):
            self._noise.add(message)
            if not len(block := message[~message.flagged(Flag.NOISE)]):
                return
            self._blocks.append(Acquisitions(block.headers, np.zeros((len(block), 0, 0)), None, block.numbers))
            if block.trajectory is not None and block.trajectory.shape[2] > 1:
                self._trajectories += list(
                    block.trajectory[: _MOST_TRAJECTORIES - len(self._trajectories), :, :2].copy()
                )

    def pictures(self, scan: Scan) -> Iterator[tuple[str, bytes]]:
        """Titles and PNG files."""
        figures = {"Coil noise": self._noise_figure()}
        if self._blocks:
            readouts = Acquisitions.join(self._blocks)
            figures = {
                "Sampling": self._sampling(readouts, scan),
                **figures,
                "ECG and triggers": self._heartbeat(readouts, scan),
            }
        for title, figure in figures.items():
            if figure:
                figure.savefig(out := io.BytesIO(), format="png", dpi=90)
                yield title, out.getvalue()

    def _sampling(self, readouts: Acquisitions, scan: Scan) -> Figure:
        figure = Figure((11, 4), layout="constrained")
        order, plane = figure.subplots(1, 2, width_ratios=[7, 4])
        some = readouts[np.sort(np.random.default_rng(0).permutation(len(readouts))[:_MOST_POINTS])]
        for kind in np.unique(kinds := kinds_of(some, vendor_of(scan.header))):
            idx = some.idx[kinds == kind]
            order.plot(some.numbers[kinds == kind], idx["kspace_encode_step_1"], ".", markersize=3, label=kind)
            if not self._trajectories:
                plane.plot(idx["kspace_encode_step_2"], idx["kspace_encode_step_1"], "_", markersize=12)
        for k in self._trajectories:
            plane.plot(*k.T, linewidth=0.4, color="C0")
        order.set(xlabel="readout", ylabel="line")
        order.legend(loc="upper left", markerscale=3)
        plane.set(
            **{"xlabel": "kx", "ylabel": "ky", "aspect": 1}
            if self._trajectories
            else {"xlabel": "partition", "ylabel": "line"}
        )
        return figure

    def _noise_figure(self) -> Figure | None:
        blocks = [block for block in self._noise.blocks if block.data.size and np.isfinite(block.data).all()]
        if not blocks:
            return None
        samples = np.hstack(
            [readout for block in blocks if block.data.shape[1] == blocks[0].data.shape[1] for readout in block.data]
        )
        covariance = np.abs(samples.astype(complex) @ samples.conj().T) / samples.shape[1]
        figure, deviations = Figure((11, 3.5), layout="constrained"), np.sqrt(np.diag(covariance))
        bars, matrix = figure.subplots(1, 2, width_ratios=[7, 4])
        bars.bar(range(len(deviations)), deviations)
        bars.set(xlabel="channel", ylabel="deviation")
        correlation = covariance / (np.outer(deviations, deviations) + 1e-300)
        figure.colorbar(matrix.imshow(correlation, vmin=0, vmax=1), label="correlation")
        return figure

    def _heartbeat(self, readouts: Acquisitions, scan: Scan) -> Figure | None:
        recording = Recording(readouts, self._waveforms, scan, TICK_MS)
        traces = {number.name.lower(): trace for number in WaveformId if (trace := recording.trace(number))}
        found = (
            recording.triggers_ms("time_stamps"),
            recording.triggers_ms("trigger_channel"),
            recording.triggers_ms("ecg"),
        )
        triggers_ms = next((each for each in found if each is not None), np.zeros(0))
        if not (traces or len(triggers_ms)):
            return None
        figure = Figure((11, 3.5), layout="constrained")
        signals, intervals = figure.subplots(1, 2, width_ratios=[7, 4])
        for row, (name, trace) in enumerate(traces.items()):
            signals.plot(
                trace.times_ms / 1e3,
                (trace.values[0] - trace.values[0].min()) / (np.ptp(trace.values[0]) or 1) - row,
                linewidth=0.8,
                label=name,
            )
        signals.plot(triggers_ms / 1e3, np.full(len(triggers_ms), 1.1), "v", color="C3", label="trigger")
        signals.set(xlim=(0, min(_SHOWN_S, np.max(recording.times_ms) / 1e3 + 0.1)), xlabel="s", yticks=[])  # type: ignore[arg-type]
        signals.legend(loc="lower right")
        intervals.plot(np.diff(triggers_ms), ".")
        intervals.set(xlabel="beat", ylabel="R-R interval (ms)")
        return figure
