"""Sorts readouts by heartbeat and cardiac phase."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Literal, get_args

import numpy as np
from pydantic import Field

from mrdnode.core import Calibration, DataError, Frame, FrameSeries, Gadget, Readouts, Scan, Waveform
from mrdnode.core.standard import TICK_MS, Array, elapsed_ms
from mrdnode.gadgets.common.physiology import Recording, TriggerSource
from mrdnode.gadgets.gating.retrospective import resampled, with_reference_lines
from mrdnode.toolbox.gating import sorting as gating
from mrdnode.toolbox.gating.retrospective import cardiac_cycles
from mrdnode.toolbox.gating.sorting import Sorting

_DEFAULT_VIEWS, _MOST_DEFAULT_PHASES = 10, 20  # a frame as in US 7,865,227; the phases of a usual cine
_LEAST_SHARE = 0.95  # of the usual readouts; a counted phase with fewer has missed the short beats
_LONGEST_TRAIN_BEATS = 3  # A longer train may as well be a breath-hold of a continuous scan.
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

    If the header has the user parameter `RetroGatedImages`, each line is interpolated to that many phases (or to
    `phases`), in the time since the trigger over its own beat's length.
    """

    source: Literal["auto", "counters"] | TriggerSource = Field(
        "auto", description="Where beats are found. `auto` takes the first that the scan has, in this order."
    )
    phases: int | None = Field(
        None,
        ge=1,
        le=1000,
        description="Divide each beat evenly into so many; with `window_ms`, keep so many. More phases freeze the "
        "heart better, and leave each fewer readouts.",
    )
    window_ms: float | None = Field(
        None,
        ge=1,
        description="Phases are windows of this length after the trigger, which keeps systole sharp at an uneven rate.",
    )
    rr_tolerance: float = Field(
        0.3,
        gt=0,
        description="Reject beats that differ from the median of the nine around them by more than this fraction. "
        "Lower it if diastole is blurred, and raise it if too many beats are lost.",
    )
    breath_acceptance: float = Field(
        1,
        gt=0,
        le=1,
        description="Keep this fraction of the readouts: those at the end of expiration. In free breathing, less "
        "gives a sharper image with more noise and streaks.",
    )
    tick_ms: float = Field(TICK_MS, gt=0, description="The unit of time stamps; change it if trigger times are off.")

    def process(
        self, messages: Iterator[Readouts | Calibration | Waveform], scan: Scan
    ) -> Iterator[FrameSeries | Calibration]:
        blocks: dict[int, list[Readouts]] = defaultdict(list)
        references: dict[int, list[Calibration]] = defaultdict(list)
        waveforms = []
        for message in messages:
            if isinstance(message, Waveform):
                waveforms.append(message)
            elif isinstance(message, Calibration):
                references[message.encoding_number].append(message)
            else:
                blocks[message.encoding_number].append(message)
        for number in sorted(references.keys() - blocks.keys()):
            yield from references[number]
        for number in sorted(blocks):
            readouts = Readouts.join(blocks.pop(number))
            if retrospective := self._retrospective(readouts, references[number], waveforms, scan):
                yield from retrospective
                continue
            yield from references[number]
            readouts = _in_time_order(readouts)
            recording = Recording(readouts, waveforms, scan, self.tick_ms)
            readouts, sorting, binned = self._sorted(readouts, recording, scan)
            _warn_of_rejected(readouts, sorting.beats, sorting.regular, scan)
            yield from self._series(readouts, sorting, sorting.regular & self._still(recording, scan), binned, scan)

    def _retrospective(
        self, readouts: Readouts, references: list[Calibration], waveforms: list[Waveform], scan: Scan
    ) -> Iterator[FrameSeries | Calibration] | None:
        """The phases that the header asks for, unless it asks for none or they cannot be timed."""
        asked = scan.sampling(readouts.encoding_number).retro_phases
        if not asked or self.window_ms or self.source == "counters":
            return None
        readouts, references = with_reference_lines(readouts, references, scan)
        readouts = _in_time_order(readouts)
        recording = Recording(readouts, waveforms, scan, self.tick_ms)
        source, triggers_ms = self._triggers_ms(recording, self_gated=not readouts.idx["phase"].any())
        if triggers_ms is None or recording.times_ms is None:
            scan.warn(
                f"the header asks for {asked} retrospectively gated phases, but the scan does not show two triggers; "
                "its phases stay as they were acquired"
            )
            return None
        scan.note(_found(source, triggers_ms, recording.times_ms))
        cycles = cardiac_cycles(recording.times_ms, triggers_ms, self.rr_tolerance)
        _warn_of_rejected(readouts, cycles.beats, cycles.regular, scan)
        accepted = cycles.regular & self._still(recording, scan)
        readouts, sorting = resampled(readouts, cycles, accepted, self.phases or asked, self.tick_ms, scan)
        return chain(references, self._series(readouts, _renumbered(readouts, sorting), sorting.regular, True, scan))

    def _triggers_ms(self, recording: Recording, self_gated: bool) -> tuple[str, Array | None]:
        """The first source that has triggers, and those."""
        sources = get_args(TriggerSource) if self.source in ("auto", "counters") else [self.source]
        wanted = (source for source in sources if self_gated or source != "kspace" or source == self.source)
        found = ((source, recording.triggers_ms(source)) for source in wanted)
        return next((pair for pair in found if pair[1] is not None), ("counters", None))

    def _sorted(self, readouts: Readouts, recording: Recording, scan: Scan) -> tuple[Readouts, Sorting, bool]:
        """The readouts with their time since the trigger, their sorting, and whether we chose its phases."""
        asked = bool(self.phases or self.window_ms)
        counted = self.source == "counters" or (
            self.source == "auto" and bool(readouts.idx["phase"].any()) and not asked
        )
        source, triggers_ms = self._triggers_ms(recording, self_gated=not counted)
        times_ms = recording.times_ms
        if counted or triggers_ms is None or times_ms is None:
            self._check_counters(readouts, counted, recording, scan)
            return readouts, _by_counters(readouts, times_ms, triggers_ms, self.rr_tolerance), False
        sorting, how, binned = self._by_triggers(readouts, times_ms, triggers_ms, scan)
        scan.note(f"{_found(source, triggers_ms, times_ms)}; {how}")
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
        trains_ms = None if self.phases else gating.long_trains(times_ms, triggers_ms)
        if trains_ms is not None and (own := self._by_trains(readouts, times_ms, triggers_ms, trains_ms, scan)):
            return own, f"each train runs past the next trigger, and keeps its {own.phases.max() + 1} phases", False
        if (
            not self.phases
            and trains_ms is None
            and (own := gating.as_triggered(times_ms, triggers_ms, declared, _restarts(readouts), self.rr_tolerance))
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

    def _by_trains(
        self, readouts: Readouts, times_ms: Array, triggers_ms: Array, trains_ms: Array, scan: Scan
    ) -> Sorting | None:
        """The frames of a triggered train that is longer than a beat, counted on from the trigger that started it."""
        declared = scan.encoding(readouts.encoding_number).limits["phase"].size
        own = gating.as_triggered(times_ms, trains_ms, declared, _restarts(readouts), tolerance=1)
        beats_each = len(np.unique(gating.beat_of(times_ms, triggers_ms))) / len(trains_ms)
        if own and own.phases.any() and beats_each <= _LONGEST_TRAIN_BEATS:
            started = gating.undisturbed(triggers_ms, self.rr_tolerance)[gating.beat_of(trains_ms, triggers_ms)]
            return own._replace(regular=own.regular & started[own.beats])
        if len(trains_ms) > _labels(readouts, "set", "slice").max() + 1:
            scan.warn(
                "each triggered train is longer than one R-R interval, so its readouts are binned by cardiac phase, "
                "which mixes early and late ones; --set gating_sort.phases=N asks for just that, and "
                "gating_sort.source=counters keeps the scan's own idx.phase and idx.repetition"
            )
        return None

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
            if scan.sampling(readouts.encoding_number).cartesian:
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


def _found(source: str, triggers_ms: Array, times_ms: Array) -> str:
    count, usual_ms = np.sum(triggers_ms > times_ms[0]), np.median(np.diff(triggers_ms))
    return f"gating by {_SOURCE_NAMES[source]}: {count} triggers in the scan, {usual_ms:.0f} ms apart"


def _warn_of_rejected(readouts: Readouts, beats: Array, regular: Array, scan: Scan) -> None:
    labels = np.column_stack([readouts.idx["set"], beats])
    if rejected := len(np.unique(labels[~regular], axis=0)):
        scan.warn(
            f"{rejected} of {len(np.unique(labels, axis=0))} heartbeats were rejected as arrhythmic or incomplete, "
            f"with {np.mean(~regular):.0%} of the readouts"
        )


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
