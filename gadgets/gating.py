"""Sorts readouts by heartbeat and cardiac phase."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np
from pydantic import Field

from mrdnode.core import DataError, Frame, FrameSeries, Gadget, Readouts, Scan, Waveform
from mrdnode.core.standard import TICK_MS, Array, elapsed_ms
from mrdnode.gadgets.physiology import Recording, TriggerSource
from mrdnode.toolbox import gating
from mrdnode.toolbox.gating import Sorting

_DEFAULT_VIEWS, _MOST_DEFAULT_PHASES = 10, 20
_LEAST_SHARE = 0.95
_SOURCE_NAMES = {
    "counters": "idx.phase",
    "time_stamps": "physiology_time_stamp",
    "trigger_channel": "a trigger channel",
    "ecg": "R waves in an ECG waveform",
    "kspace": "a heartbeat in the centre of k-space",
}


class GatingSort(Gadget):
    """Make a series of frames, one per heartbeat (`repetition`), for each cardiac phase (`phase`).

    Without `phases` or `window_ms`, a triggered scan keeps its own frames, and a continuous one is binned into the
    header's number of phases, or else as many (up to 20) as leave 10 readouts a frame. A Cartesian line that a phase
    lacks is taken from a rejected beat or the nearest phase.
    """

    source: Literal["auto", "counters"] | TriggerSource = Field(
        "auto", description="Where beats are found. `auto` takes the first that the scan has, in this order."
    )
    phases: int | None = Field(
        None, ge=1, le=1000, description="Divide each beat evenly into so many; with `window_ms`, keep so many."
    )
    window_ms: float | None = Field(None, ge=1, description="Phases are windows of this length after the trigger.")
    rr_tolerance: float = Field(
        0.3,
        gt=0,
        description="Reject beats that differ from the median of the nine around them by more than this fraction.",
    )
    breath_acceptance: float = Field(
        1, gt=0, le=1, description="Keep this fraction of the readouts: those at the end of expiration."
    )
    tick_ms: float = Field(TICK_MS, gt=0, description="The unit of time stamps.")

    def process(self, messages: Iterator[Readouts | Waveform], scan: Scan) -> Iterator[FrameSeries]:
        blocks: dict[int, list[Readouts]] = defaultdict(list)
        waveforms = []
        for message in messages:
            if isinstance(message, Waveform):
                waveforms.append(message)
            else:
                blocks[message.encoding_number].append(message)
        for number in sorted(blocks):
            readouts = _in_time_order(Readouts.join(blocks.pop(number)))
            recording = Recording(readouts, waveforms, scan, self.tick_ms)
            readouts, sorting, binned = self._sorted(readouts, recording, scan)
            if rejected := _count_beats(readouts, sorting, ~sorting.regular):
                total = _count_beats(readouts, sorting, np.ones(len(readouts), bool))
                scan.warn(
                    f"{rejected} of {total} heartbeats were rejected as arrhythmic or incomplete, "
                    f"with {np.mean(~sorting.regular):.0%} of the readouts"
                )
            yield from self._series(readouts, sorting, sorting.regular & self._still(recording, scan), binned, scan)

    def _sorted(self, readouts: Readouts, recording: Recording, scan: Scan) -> tuple[Readouts, Sorting, bool]:
        """The readouts with their time since the trigger, their sorting, and whether we chose its phases."""
        asked = bool(self.phases or self.window_ms)
        counted = self.source == "counters" or (
            self.source == "auto" and bool(readouts.idx["phase"].any()) and not asked
        )
        sources = get_args(TriggerSource) if self.source in ("auto", "counters") else [self.source]
        found = ((source, recording.triggers_ms(source)) for source in sources if not (counted and source == "kspace"))
        source, triggers_ms = next((pair for pair in found if pair[1] is not None), ("counters", None))
        times_ms = recording.times_ms
        if counted or triggers_ms is None or times_ms is None:
            self._check_counters(readouts, counted, recording, scan)
            return readouts, _by_counters(readouts, times_ms, triggers_ms, self.rr_tolerance), False
        sorting, how, binned = self._by_triggers(readouts, times_ms, triggers_ms, scan)
        count, usual_ms = np.sum(triggers_ms > times_ms[0]), np.median(np.diff(triggers_ms))
        scan.note(f"gating by {_SOURCE_NAMES[source]}: {count} triggers in the scan, {usual_ms:.0f} ms apart; {how}")
        if source != "time_stamps":
            readouts = readouts.edited()
            since_ms = np.maximum(times_ms - triggers_ms[gating.beat_of(times_ms, triggers_ms)], 0)
            readouts.headers["physiology_time_stamp"][:, 0] = np.round(since_ms / self.tick_ms)
        return readouts, _renumbered(readouts, sorting), binned

    def _check_counters(self, readouts: Readouts, counted: bool, recording: Recording, scan: Scan) -> None:
        if not counted and recording.has_unplaced_waveforms and not np.ptp(readouts.idx["repetition"]):
            raise DataError("the readouts have no acquisition_time_stamp, so the waveforms cannot gate them")
        if self.source not in ("auto", "counters"):
            raise DataError(f"found no heartbeats in {_SOURCE_NAMES[self.source]}; try --set gating_sort.source=auto")
        if self.phases or self.window_ms:
            raise DataError("'phases' and 'window_ms' need the times of triggers, and only counters are in use")
        if counted:
            scan.note("gating by idx.phase, with idx.repetition for the heartbeat")
        elif np.ptp(readouts.idx["repetition"]):
            scan.warn("the scan has no gating information; each repetition is taken for a heartbeat with one phase")
        else:
            raise DataError(
                f"the scan has no gating information: looked for {', '.join(_SOURCE_NAMES.values())}. "
                "For an ungated scan use -c auto"
            )

    def _by_triggers(
        self, readouts: Readouts, times_ms: Array, triggers_ms: Array, scan: Scan
    ) -> tuple[Sorting, str, bool]:
        if self.window_ms:
            sorting = gating.windowed(times_ms, triggers_ms, self.window_ms, self.rr_tolerance)
            return sorting, f"windows of {self.window_ms:g} ms", True
        declared = scan.encoding(readouts.encoding_number).limits["phase"].size
        if not self.phases and (
            own := gating.as_triggered(times_ms, triggers_ms, declared, _restarts(readouts), self.rr_tolerance)
        ):
            taken = own.phases[own.regular].max(initial=0) + 1
            if taken == 1 and np.median(np.unique(own.beats, return_counts=True)[1]) >= 2 * _DEFAULT_VIEWS:
                scan.warn("nothing marks phases within a beat, so each makes one frame; set gating_sort.window_ms")
            return own, f"the scan waited for them, and took {taken} phases", False
        per_beat = np.median(np.unique(gating.beat_of(times_ms, triggers_ms), return_counts=True)[1])
        fitting = int(np.clip(per_beat // _DEFAULT_VIEWS, 1, _MOST_DEFAULT_PHASES))
        phases = self.phases or (declared if declared > 1 else fitting)
        return (
            gating.retrospective(times_ms, triggers_ms, phases, self.rr_tolerance),
            f"binned into {phases} phases",
            True,
        )

    def _still(self, recording: Recording, scan: Scan) -> Array | bool:
        if self.breath_acceptance == 1:
            return True
        if (depths := recording.breath()) is None:
            raise DataError("respiratory gating needs a respiration waveform, or spokes read without a pause")
        still = gating.stillest(depths, self.breath_acceptance)
        scan.note(f"respiratory gating keeps {still.sum()} of {len(still)} readouts")
        return still

    def _series(
        self, readouts: Readouts, sorting: Sorting, accepted: Array, binned: bool, scan: Scan
    ) -> Iterator[FrameSeries]:
        if not accepted.any():
            raise DataError("every heartbeat was rejected; raise gating_sort.rr_tolerance")
        phases, lines = sorting.phases, _labels(readouts, "kspace_encode_step_2", "kspace_encode_step_1")
        count = self.phases or phases[accepted].max() + 1
        groups = _labels(readouts, "set", "slice", "contrast")
        for group, phase in np.ndindex(groups.max() + 1, count):
            chosen = (groups == group) & (phases == phase) & accepted
            if readouts.trajectory is None:
                apart = np.abs((sorting.positions - phase - 0.5 + count / 2) % count - count / 2)
                # Counted phases may sample different lines on purpose; but the last ones miss the short beats.
                counts = np.bincount(phases[(groups == group) & accepted], minlength=count)
                sparse = 0 < counts[phase] < _LEAST_SHARE * np.median(counts)
                eligible = (groups == group) & (binned | sparse | (phases == phase))
                extra = gating.stand_ins(lines, chosen, np.where(eligible, apart + ~accepted, np.inf))
                chosen[extra] = True
                if len(extra):
                    scan.note("lines that a phase lacked were taken from rejected beats or the nearest phase")
            if not chosen.any():
                number = readouts.idx["slice"][groups == group][0]
                scan.warn(
                    f"phase {phase} has no readouts in slice {number}, and so no image; there may be more", "empty"
                )
                continue
            rows = np.flatnonzero(chosen)
            beats = np.unique(sorting.beats[rows])
            frames = (Frame.join([readouts[rows[sorting.beats[rows] == beat]]]) for beat in beats)
            yield FrameSeries(
                [frame.relabelled(repetition=beat, phase=phase) for frame, beat in zip(frames, beats, strict=True)]
            )


class PoolBeats(Gadget):
    """Make one frame of each cardiac phase, from the readouts of all its heartbeats."""

    def process(self, all_series: Iterator[FrameSeries], scan: Scan) -> Iterator[Frame]:
        for series in all_series:
            pooled = series.all_views()
            yield pooled.relabelled(repetition=0, average=np.arange(len(pooled)) % 2**16)


def _in_time_order(readouts: Readouts) -> Readouts:
    stamps = readouts.headers["acquisition_time_stamp"]
    times_ms = elapsed_ms(stamps, stamps[0])
    return readouts if (np.diff(times_ms) >= 0).all() else readouts[np.argsort(times_ms, kind="stable")]


def _labels(readouts: Readouts, *counters: str) -> Array:
    """The rank of each readout's combination of counters."""
    return np.asarray(np.unique(np.stack([readouts.idx[name] for name in counters]), axis=1, return_inverse=True)[1])


def _count_beats(readouts: Readouts, sorting: Sorting, rows: Array) -> int:
    return len(set(zip(readouts.idx["set"][rows].tolist(), sorting.beats[rows].tolist(), strict=True)))


def _restarts(readouts: Readouts) -> Iterator[Array]:
    """Signs that a readout starts a frame: the counters of the first readout, or a step back in line or angle."""
    lines = _labels(readouts, "kspace_encode_step_2", "kspace_encode_step_1", "slice", "contrast")
    yield lines == lines[0]
    yield np.diff(lines, prepend=0) < 0
    if readouts.trajectory is not None:
        chords = readouts.trajectory[:, -1] - readouts.trajectory[:, 0]
        yield np.diff((np.arctan2(chords[:, 1], chords[:, 0]) + 1e-5) % (2 * np.pi), prepend=0) < 0


def _by_counters(readouts: Readouts, times_ms: Array | None, triggers_ms: Array | None, tolerance: float) -> Sorting:
    phases, beats = readouts.idx["phase"].astype(int), readouts.idx["repetition"].astype(int)
    if not np.ptp(beats):
        # A segmented cine counts no beats, but its phases start over with each.
        beats = np.cumsum(np.diff(phases, prepend=0) < 0)
        beats = _renumbered(readouts, Sorting(beats, phases, beats)).beats
    regular = np.ones(len(readouts), bool)
    if times_ms is not None and triggers_ms is not None:
        labels = _labels(readouts, "set", "slice") * (beats.max() + 1) + beats
        _, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
        regular = gating.undisturbed(triggers_ms, tolerance)[gating.beat_of(times_ms[firsts], triggers_ms)][which]
    return Sorting(beats, phases + 0.5, regular)


def _renumbered(readouts: Readouts, sorting: Sorting) -> Sorting:
    """Each set and slice counts its own beats from 0."""
    beats, groups = sorting.beats.copy(), _labels(readouts, "set", "slice")
    for group in range(groups.max() + 1):
        beats[groups == group] = np.unique(beats[groups == group], return_inverse=True)[1]
    return sorting._replace(beats=beats)
