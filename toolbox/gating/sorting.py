"""Gives each readout a heartbeat and a cardiac phase. Times are in ms, and ascend."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array

_SHORTEST_BEAT_MS = 50.0  # Well above the jitter of time stamps, and below a mouse's R-R interval.
_DETECTION_LAG_MS = 40.0  # The scanner may fire on the rise of an R wave, this long before the peak that we find.
_LEAST_VIEWS = 4  # Shorter runs of angles or lines are an ordering within a frame, and no frames.
_BEATS_COMPARED = 9  # The median of so many ignores two ectopic beats with their pauses.
_OVERRUN_SHARE = 0.3  # Fewer triggers within trains than this are early beats.


class Sorting(NamedTuple):
    """Each readout's place in the series."""

    beats: Array  # [readout], ascending labels
    positions: Array  # [readout], in phases: 2.5 is the middle of phase 2
    regular: Array  # [readout], whether its beat is

    @property
    def phases(self) -> Array:
        return np.asarray(np.floor(self.positions), int)


def unwrapped_ms(since_trigger_ms: Array) -> Array:
    """A clock made of the times since the last trigger, for a scan that has no other."""
    steps_ms = np.diff(since_trigger_ms, prepend=since_trigger_ms[0])
    usual_ms = np.mean(steps_ms[steps_ms >= 0])
    return np.asarray(np.cumsum(np.where(steps_ms < 0, np.maximum(since_trigger_ms, usual_ms), steps_ms)))


def stamped_triggers_ms(times_ms: Array, since_trigger_ms: Array) -> Array:
    """The triggers that the readouts count from, starting with the one before the first readout."""
    origins_ms = times_ms - since_trigger_ms
    firsts = np.flatnonzero(np.diff(origins_ms, prepend=-np.inf) > _SHORTEST_BEAT_MS)
    # Rounding must not put a trigger before the last readout of the beat that it ends.
    after_ms = np.concatenate([[-np.inf], times_ms + 1e-3])[firsts]
    return np.asarray(np.minimum(np.maximum(origins_ms[firsts], after_ms), times_ms[firsts]))


def counts_from_trigger(times_ms: Array, since_trigger_ms: Array, longest_beat_ms: float) -> Array:
    """Which stamps are trigger times. Without a trigger they run on for hours, or were set to zero and stay there."""
    counting = (since_trigger_ms > 0) & (since_trigger_ms < longest_beat_ms)
    if not counting.any() or since_trigger_ms.max() <= _SHORTEST_BEAT_MS:
        return np.full(len(times_ms), counting.any())
    rows = np.flatnonzero(counting)
    following = rows[np.minimum(np.searchsorted(rows, np.arange(len(times_ms))), len(rows) - 1)]
    next_origins_ms = (times_ms - since_trigger_ms)[following]
    at_trigger = (since_trigger_ms == 0) & (np.abs(times_ms - next_origins_ms) <= _SHORTEST_BEAT_MS)
    return np.asarray(counting | at_trigger)


def pauses(times_ms: Array) -> Array:
    """Which readouts follow a wait. Time stamps are coarse, so a step must be well above the usual ones."""
    steps_ms = np.diff(times_ms, prepend=-np.inf)
    return np.asarray(steps_ms > 1.5 * np.percentile(steps_ms[1:], 70) + 2.6) if len(times_ms) > 1 else steps_ms > 0


def aligned_triggers_ms(triggers_ms: Array, times_ms: Array) -> Array:
    """Triggers from a waveform, with one before the first readout, and none just after a burst that it started."""
    if triggers_ms[0] > times_ms[0] + _DETECTION_LAG_MS:
        triggers_ms = np.concatenate([[triggers_ms[0] - np.median(np.diff(triggers_ms))], triggers_ms])
    bursts_ms = times_ms[pauses(times_ms)]
    latest_ms = bursts_ms[np.maximum(np.searchsorted(bursts_ms, triggers_ms, "right") - 1, 0)]
    return np.where((latest_ms <= triggers_ms) & (latest_ms > triggers_ms - _DETECTION_LAG_MS), latest_ms, triggers_ms)


def beat_of(times_ms: Array, triggers_ms: Array) -> Array:
    """The number of the last trigger at or before each time; 0 before the first."""
    return np.asarray(np.maximum(np.searchsorted(triggers_ms, times_ms, "right") - 1, 0))


def intervals_ms(triggers_ms: Array) -> tuple[Array, Array]:
    """The length of each beat, of which the last has no end; and the usual length around it.

    The rate may change from one breath-hold to the next, and a running median follows such a step.
    """
    lengths_ms = np.diff(triggers_ms)
    runs = np.lib.stride_tricks.sliding_window_view(lengths_ms, min(_BEATS_COMPARED, len(lengths_ms)))
    nearest = np.clip(np.arange(len(triggers_ms)) - _BEATS_COMPARED // 2, 0, len(runs) - 1)
    return np.append(lengths_ms, np.inf), np.median(runs, axis=1)[nearest]


def undisturbed(triggers_ms: Array, tolerance: float) -> Array:
    """Per beat: it neither came early nor was cut short. A long wait does a triggered scan no harm."""
    lengths_ms, usual_ms = intervals_ms(triggers_ms)
    full = lengths_ms >= (1 - tolerance) * usual_ms
    return np.asarray(full & np.concatenate([[True], full[:-1]]))


def retrospective(times_ms: Array, triggers_ms: Array, phases: int, tolerance: float) -> Sorting:
    """Retrospective binning: `position = phases · time since the trigger / the beat's own R-R interval`.

    A beat is regular if its length is within the fraction `tolerance` of those around it.
    """
    beats = beat_of(times_ms, triggers_ms)
    since_ms = times_ms - triggers_ms[beats]
    lengths_ms, usual_ms = intervals_ms(triggers_ms)
    # Where the scan stopped within a beat, its end was not seen.
    last_ms = np.zeros(len(triggers_ms))
    np.maximum.at(last_ms, beats, since_ms)
    unseen = (lengths_ms > (1 + tolerance) * usual_ms) & (lengths_ms - last_ms > 0.25 * usual_ms)
    lengths_ms = np.where(unseen, np.maximum(usual_ms, last_ms + 1e-3), lengths_ms)
    regular = np.abs(lengths_ms / usual_ms - 1) <= tolerance
    return Sorting(beats, since_ms / lengths_ms[beats] % 1 * phases, regular[beats] & (since_ms >= 0))


def windowed(times_ms: Array, triggers_ms: Array, window_ms: float, tolerance: float) -> Sorting:
    """Prospective binning: windows of one length, from the first readout of a usual beat on."""
    beats = beat_of(times_ms, triggers_ms)
    since_ms = times_ms - triggers_ms[beats]
    delay_ms = np.median(since_ms[np.unique(beats, return_index=True)[1]])
    in_time = (since_ms >= 0) & (since_ms < (1 + tolerance) * intervals_ms(triggers_ms)[1][beats])
    positions = np.maximum(since_ms - delay_ms, 0) / window_ms
    return Sorting(beats, positions, undisturbed(triggers_ms, tolerance)[beats] & in_time)


def as_triggered(
    times_ms: Array, triggers_ms: Array, declared_phases: int, restarts: Iterable[Array], tolerance: float
) -> Sorting | None:
    """The scan's own frames, if it waited for each trigger and then took the same number of readouts.

    Without `declared_phases`, frames begin after pauses, or else where the first fitting one of `restarts` is true.
    """
    waited = pauses(times_ms)
    beats = beat_of(times_ms, triggers_ms)
    _, firsts, counts = np.unique(beats, return_index=True, return_counts=True)
    usual = int(np.bincount(counts).argmax())
    if np.mean(counts == usual) < 0.5 or np.mean(waited[firsts]) < 0.5:
        return None
    # An early trigger does not restart the sequence: what follows it belongs to the beat that it cut short.
    cut = np.flatnonzero(counts[:-1] + counts[1:] == usual)
    firsts = np.delete(firsts, cut + 1)
    counts = np.diff(firsts, append=len(beats))
    whole = firsts[counts == usual, None] + np.arange(usual)
    views = usual // declared_phases if declared_phases > 1 and usual % declared_phases == 0 else None
    views = views or _period(waited[whole], 1)
    views = views or next(filter(None, (_period(restart[whole], _LEAST_VIEWS) for restart in restarts)), usual)
    regular = undisturbed(triggers_ms, tolerance)[beats[firsts]] & (counts == usual)
    positions = (np.arange(len(beats)) - np.repeat(firsts, counts)) // views + 0.5
    return Sorting(np.repeat(beats[firsts], counts), positions, np.repeat(regular, counts))


def long_trains(times_ms: Array, triggers_ms: Array) -> Array | None:
    """The triggers that started a train, if the scan repeats one train, which mostly runs past the next trigger."""
    beats, firsts = np.unique(beat_of(times_ms, triggers_ms), return_index=True)
    delays_ms, waited = times_ms[firsts] - triggers_ms[beats], pauses(times_ms)[firsts]
    for length in firsts[waited & (firsts > 0) & (firsts <= len(times_ms) // 2)]:
        starts = firsts % length == 0
        every = starts.sum() == -(-len(times_ms) // length)
        if every and waited[starts].all() and np.ptp(delays_ms[starts]) < _DETECTION_LAG_MS:
            overran = np.diff(np.flatnonzero(starts), append=len(firsts)) > 1
            return np.asarray(triggers_ms[beats[starts]]) if overran.mean() >= _OVERRUN_SHARE else None
    return None


def _period(starts: Array, least: int) -> int | None:
    """The spacing of the true columns of `starts[beat, readout]`, if it is even."""
    columns = np.flatnonzero(starts[:, 1:].mean(axis=0) > 0.5) + 1
    sizes = np.diff([0, *columns, starts.shape[1]])
    return int(sizes[0]) if len(columns) and np.ptp(sizes) == 0 and sizes[0] >= least else None


def stillest(depths: Array, fraction: float) -> Array:
    """That fraction of the readouts whose depths of breath are most alike, which is at the end of expiration."""
    ordered, count = np.sort(depths), max(round(fraction * len(depths)), 1)
    first = (ordered[count - 1 :] - ordered[: len(ordered) - count + 1]).argmin()
    return np.asarray((depths >= ordered[first]) & (depths <= ordered[first + count - 1]))


def stand_ins(lines: Array, chosen: Array, costs: Array) -> Array:
    """For each line that no `chosen` readout has, the readout of that line with the least finite cost."""
    wanted = np.flatnonzero(~np.isin(lines, lines[chosen]) & np.isfinite(costs))
    wanted = wanted[np.argsort(costs[wanted], kind="stable")]
    return np.asarray(wanted[np.unique(lines[wanted], return_index=True)[1]])
