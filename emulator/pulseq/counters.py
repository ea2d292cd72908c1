"""Counters and flags that a Pulseq file does not label, from where and when its readouts lie in k-space.

`labels` has each label's value for every imaging readout, and is changed in place.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.pulseq.geometry import Trace

Labels = defaultdict[str, Array]

_OF_A_FRAME = ("SLC", "ECO", "PHS", "REP", "SET", "AVG")


def labels_of(traces: Sequence[Trace]) -> Labels:
    labels: Labels = defaultdict(lambda: np.zeros(len(traces), int))
    for name in {name for trace in traces for name in trace.labels}:
        labels[name] = np.array([trace.labels.get(name, 0) for trace in traces])
    return labels


def count_slices(labels: Labels, traces: Sequence[Trace]) -> None:
    if not np.ptp(labels["SLC"]):
        centres_mm = [trace.slab.centre_mm if trace.slab else 0.0 for trace in traces]
        labels["SLC"] = labels["SLC"] + np.unique(centres_mm, return_inverse=True)[1]


def count_repeats(
    labels: Labels, traces: Sequence[Trace], paths: Sequence[tuple[Hashable, ...]], as_label: str
) -> None:
    """Tell apart the readouts of one image that take the same of these `paths`, each given by places along it.

    If most paths are taken at several echo times, forwards or backwards, those are contrasts. If most are then still
    repeated, that is counted by `as_label`. The odd repeat is an average.
    """
    rows = np.flatnonzero((labels["REF"] == 0) | (labels["IMA"] != 0)).tolist()

    def frames() -> list[tuple[int, ...]]:
        return list(map(tuple, np.column_stack([labels[name][rows] for name in _OF_A_FRAME]).tolist()))

    either_way = [(frame, frozenset(paths[row])) for frame, row in zip(frames(), rows, strict=True)]
    echo_steps = [round(traces[row].echo_time_s / 20e-6 + 0.123) for row in rows]
    echoes = defaultdict(set)
    for place, step in zip(either_way, echo_steps, strict=True):
        echoes[place].add(step)
    if not np.ptp(labels["ECO"]) and 2 * sum(len(steps) > 1 for steps in echoes.values()) > len(echoes):
        labels["ECO"][rows] = [
            sorted(echoes[place]).index(step) for place, step in zip(either_way, echo_steps, strict=True)
        ]

    seen: Counter[Hashable] = Counter()
    turns = []
    for frame, row in zip(frames(), rows, strict=True):
        turns.append(seen[frame, paths[row]])
        seen[frame, paths[row]] += 1
    mostly = 2 * sum(count > 1 for count in seen.values()) > len(seen)
    if free := [name for name in (as_label, "AVG")[not mostly :] if not np.ptp(labels[name])]:
        labels[free[0]][rows] += np.array(turns, int)


def leading_echoes(traces: Sequence[Trace], lines: Array, backwards: Array) -> Array:
    """Which readouts are the phase-correction echoes of EPI: before a train, on one line, in both directions."""
    found = np.zeros(len(traces), bool)
    shots_s = np.array([trace.shot_s for trace in traces])
    for shot in np.split(np.arange(len(traces)), np.flatnonzero(np.abs(np.diff(shots_s)) > 1e-7) + 1):
        leading = shot[: int(np.argmax((lines[shot] != lines[shot[0]]).any(axis=1)))]
        leading = leading[:-1] if _train_needs(lines[shot], len(leading)) else leading
        found[leading] = len(set(backwards[leading])) == 2 and len(shot) > 3 * len(leading)
    return found


def _train_needs(lines: Array, leading: int) -> bool:
    """Whether the train goes on from the line of its leading echoes, so that the last of them is its first."""
    return bool(0 < leading < len(lines) - 1 and not np.diff(lines[leading - 1 : leading + 2], 2, axis=0).any())


def flag_reference(labels: Labels, lines: Array) -> tuple[Array, bool]:
    """The acceleration along each axis of `lines[readout, axis]`, and whether the reference is a scan of its own."""
    reference = labels["REF"] != 0
    regular = lines[~reference] if not reference.all() else lines
    gaps = [np.diff(np.unique(axis)) for axis in regular.T]
    if reference.any():
        factors = np.array([max(np.gcd.reduce(each), 1) if len(each) else 1 for each in gaps])
    else:  # The rim of k-space shows the pattern, and what lies off it must be a block in the centre.
        factors = np.array([each[0] if len(each) > 3 and each[0] == each[1] == each[-1] else 1 for each in gaps])
    on_pattern = ((lines - regular.min(axis=0)) % factors == 0).all(axis=1)
    if not (reference.any() or on_pattern.all()):
        low, high = lines[~on_pattern].min(axis=0) - 1, lines[~on_pattern].max(axis=0) + 1
        if (np.ptp(lines, axis=0) < 2 * (high - low - 2))[factors > 1].any():
            return np.ones(2, int), False
        reference = ((lines >= low) & (lines <= high)).all(axis=1)
        labels["REF"] = reference.astype(int)
    imaged = set(map(tuple, lines[~reference].tolist()))
    separate = any(tuple(line) in imaged for line in lines[reference].tolist())
    if not (separate or labels["IMA"].any()):
        labels["IMA"] = (reference & on_pattern).astype(int)
    return factors, separate and not labels["IMA"].any()
