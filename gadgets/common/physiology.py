"""What a scan's time stamps, waveforms and centre of k-space say of the heart and the breath."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from mrdnode.core import Acquisitions, Scan, Waveform
from mrdnode.core.standard import TICK_MS, Array, WaveformId, elapsed_ms
from mrdnode.core.vendors import LONGEST_BEAT_TICKS
from mrdnode.toolbox.gating import heartbeats, sorting

TriggerSource = Literal["time_stamps", "trigger_channel", "ecg", "kspace"]

_TRIGGER_WAVEFORMS = (WaveformId.ECG, WaveformId.PULSE, 3, 4)
_SELF_GATING_HZ = 50.0
_ANGULAR_HARMONICS = 3
_LONGEST_GAP_MS = 120_000.0


class Trace(NamedTuple):
    """Evenly sampled channels."""

    times_ms: Array
    values: Array  # [channel, sample]

    @property
    def rate_hz(self) -> float:
        return float(1e3 / (self.times_ms[1] - self.times_ms[0]))

    @property
    def marks(self) -> Array:
        """Which channels are zero except for short pulses."""
        return np.asarray(np.mean(self.values == 0, axis=1) > 0.8)


class CentreRun(NamedTuple):
    times_ms: Array
    levels: Array  # [readout, coil]
    angular: Array  # [readout, column]: spokes miss the centre by an amount that these functions of their angle span


class Recording:
    """Times are in ms from the first readout."""

    def __init__(self, readouts: Acquisitions, waveforms: Sequence[Waveform], scan: Scan, tick_ms: float) -> None:
        self._readouts, self._waveforms, self._scan, self._tick_ms = readouts, waveforms, scan, tick_ms
        self._stamps = readouts.headers["acquisition_time_stamp"]
        self._since_trigger_ms = readouts.headers["physiology_time_stamp"][:, 0] * tick_ms

    @cached_property
    def times_ms(self) -> Array | None:
        """Of each readout: by its time stamp, or else by the time since the trigger, or else by the header's TR."""
        if np.ptp(self._stamps):
            return elapsed_ms(self._stamps, self._stamps[0], self._tick_ms)
        if np.ptp(self._since_trigger_ms):
            return sorting.unwrapped_ms(self._since_trigger_ms)
        parameters = self._scan.header.sequenceParameters
        tr_ms = parameters.TR[0] if parameters and parameters.TR else 0
        if tr_ms <= 0:
            return None
        self._scan.note("the readouts have no time stamps, so each imaging readout is taken to last one TR")
        return np.arange(len(self._readouts)) * tr_ms

    def times_of_ms(self, others: Acquisitions) -> Array:
        """Of further readouts: by their own stamps, or else by their place among ours."""
        assert self.times_ms is not None
        if np.ptp(self._stamps) and np.ptp(others.headers["acquisition_time_stamp"]):
            return elapsed_ms(others.headers["acquisition_time_stamp"], self._stamps[0], self._tick_ms)
        return np.asarray(np.interp(others.numbers, self._readouts.numbers, self.times_ms))

    @property
    def has_unplaced_waveforms(self) -> bool:
        return bool(self._waveforms) and not np.ptp(self._stamps)

    def trace(self, waveform_id: int) -> Trace | None:
        """The stretches of one waveform, in whatever order they came, joined across any gaps."""
        stretches = [
            (float(elapsed_ms(item.header["time_stamp"], self._stamps[0], self._tick_ms)), item)
            for item in self._waveforms
            if item.header["waveform_id"] == waveform_id and item.data.size and item.header["sample_time_us"] > 0
        ]
        if not np.ptp(self._stamps) or self.times_ms is None:
            return None
        near = (self.times_ms.min() - _LONGEST_GAP_MS, self.times_ms.max() + _LONGEST_GAP_MS)
        times, values, end_ms = [], [], -np.inf
        for start_ms, item in sorted(stretches, key=lambda stretch: stretch[0]):
            step_ms = float(item.header["sample_time_us"]) / 1e3
            if start_ms < near[1] and start_ms + step_ms * item.data.shape[1] > near[0]:
                start_ms = end_ms if abs(start_ms - end_ms) < self._tick_ms else start_ms
                times.append(start_ms + step_ms * np.arange(item.data.shape[1]))
                values.append(item.data)
                end_ms = times[-1][-1] + step_ms
        if sum(map(len, times)) < 2:
            return None
        at_ms, channels = np.concatenate(times), min(map(len, values))
        stored = np.hstack([part[:channels] for part in values]).astype(np.uint32)
        # Some writers store signed values in the unsigned field.
        signed = stored.view(np.int32).astype(float)
        joined = signed if np.ptp(signed) < np.ptp(stored) else stored.astype(float)
        even_ms = np.arange(at_ms[0], at_ms[-1] + step_ms / 2, step_ms)
        nearest = np.minimum(np.searchsorted(np.maximum.accumulate(at_ms), even_ms - step_ms / 2), len(at_ms) - 1)
        return Trace(even_ms, joined[:, nearest]) if len(even_ms) > 1 else None

    def triggers_ms(self, source: TriggerSource) -> Array | None:
        """Two or more, of which the first comes no later than the first readout's beat; or none."""
        if self.times_ms is None:
            return None
        if source == "time_stamps":
            rows = sorting.counts_from_trigger(self.times_ms, self._since_trigger_ms, LONGEST_BEAT_TICKS * TICK_MS)
            if not rows.any():
                return None
            found = sorting.stamped_triggers_ms(self.times_ms[rows], self._since_trigger_ms[rows])
            return found if len(found) > 1 else None
        found = {"trigger_channel": self._marks_ms, "ecg": self._r_waves_ms, "kspace": self._self_gated_ms}[source]()
        return sorting.aligned_triggers_ms(found, self.times_ms) if len(found) > 1 else None

    def _marks_ms(self) -> Array:
        for trace in filter(None, map(self.trace, _TRIGGER_WAVEFORMS)):
            if trace.marks[-1]:
                rising = np.diff((trace.values[-1] != 0).astype(int), prepend=0) > 0
                if rising.sum() > 1:
                    return np.asarray(trace.times_ms[rising])
        return np.zeros(0)

    def _r_waves_ms(self) -> Array:
        if trace := self.trace(WaveformId.ECG):
            return np.asarray(trace.times_ms[heartbeats.r_waves(trace.values[~trace.marks], trace.rate_hz)])
        return np.zeros(0)

    def _self_gated_ms(self) -> Array:
        found = [np.zeros(0)]
        for trace in self._centres:
            beats = heartbeats.self_gated_beats(trace.values, trace.rate_hz)
            found.append(trace.times_ms[0] + beats * 1e3 / trace.rate_hz)
        return np.concatenate(found)

    def breath(self) -> Array | None:
        """The depth of breath at each readout, in any unit and either way up."""
        if self.times_ms is None:
            return None
        if (trace := self.trace(WaveformId.RESPIRATION)) and np.ptp(trace.values[0]):
            return np.asarray(np.interp(self.times_ms, trace.times_ms, trace.values[0]))
        if not self._centres:
            return None
        depths = [heartbeats.self_gated_breath(trace.values, trace.rate_hz) for trace in self._centres]
        at_ms = np.concatenate([trace.times_ms for trace in self._centres])
        return np.asarray(np.interp(self.times_ms, at_ms, np.concatenate(depths)))

    @cached_property
    def _centres(self) -> list[Trace]:
        return [
            _binned(times_ms, levels - angular @ np.linalg.lstsq(angular, levels, rcond=1e-6)[0])
            for times_ms, levels, angular in self.centre_runs
        ]

    @cached_property
    def centre_runs(self) -> list[CentreRun]:
        """Each coil's magnitude at k = 0, for every stretch of some seconds in which it was read without a pause."""
        readouts = self._readouts
        if readouts.trajectory is None or self.times_ms is None:
            return []
        distances = np.linalg.norm(readouts.trajectory, axis=2)
        samples, nearest = distances.argmin(axis=1), distances.min(axis=1)
        central = nearest <= 1 / max(self._scan.encoding(readouts.encoding_number).recon.shape)
        traces: list[CentreRun] = []
        for label in dict.fromkeys(readouts.idx[["slice", "contrast", "set"]].tolist()):
            alike = np.all(
                [readouts.idx[name] == at for name, at in zip(("slice", "contrast", "set"), label, strict=True)], axis=0
            )
            rows = np.flatnonzero(central & alike)
            for run in np.split(rows, np.flatnonzero(np.diff(self.times_ms[rows]) > 130) + 1):
                at_ms = self.times_ms[run]
                if len(run) < 30 or np.ptp(at_ms) < 4000 or (traces and at_ms[0] < traces[-1].times_ms[-1]):
                    continue
                levels = np.abs(readouts.data[run, :, samples[run]])
                traces.append(CentreRun(at_ms, levels, _angular(readouts.trajectory[run, -1])))
        return traces


def _angular(ends: Array) -> Array:
    angles = np.arctan2(ends[:, 1], ends[:, 0])[:, None] * np.arange(1, _ANGULAR_HARMONICS + 1)
    return np.column_stack([np.ones(len(ends)), np.cos(angles), np.sin(angles), ends[:, 2:]])


def _binned(times_ms: Array, levels: Array) -> Trace:
    step_ms = 1e3 / _SELF_GATING_HZ
    bins = np.round((times_ms - times_ms[0]) / step_ms).astype(int)
    counts, even = np.bincount(bins), np.arange(bins[-1] + 1)
    means = [
        np.interp(even, even[counts > 0], np.bincount(bins, coil)[counts > 0] / counts[counts > 0]) for coil in levels.T
    ]
    return Trace(times_ms[0] + step_ms * even, np.array(means))
