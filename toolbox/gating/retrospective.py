"""Retrospective gating: every line is read over and over through a heartbeat, and resampled to even cardiac phases.

Times are in ms. A place in the cycle is the time since the trigger over the beat's own length, from 0 to 1.
"""

from typing import NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.gating.sorting import beat_of, intervals_ms

# A trigger later than this many times a beat's readouts is not its end: the scan paused and missed that.
_LATEST_END = 1.5
_HARMONICS_PER_CUTOFF = 2  # At twice the cut-off the spline passes 6%, so further harmonics change little.


class Cycles(NamedTuple):
    beats: Array  # [readout]
    places: Array  # [readout], in the cycle
    lengths_ms: Array  # [readout], of its beat
    regular: Array  # [readout], whether its beat is


def cardiac_cycles(times_ms: Array, triggers_ms: Array, tolerance: float) -> Cycles:
    """A beat is regular if its length is within the fraction `tolerance` of those around it.

    No trigger ends the last beat of a scan or a breath-hold. But the scanner reads on until the trigger, so that beat
    is as long as its readouts; if they are too few for a regular beat, it is taken to have the usual length.
    """
    beats = beat_of(times_ms, triggers_ms)
    since_ms, steps_ms = times_ms - triggers_ms[beats], np.diff(times_ms)
    read_ms = np.zeros(len(triggers_ms))
    np.maximum.at(read_ms, beats, since_ms + steps_ms[steps_ms <= np.percentile(steps_ms, 90)].mean())
    lengths_ms = np.append(np.diff(triggers_ms), np.inf)
    ended = lengths_ms < _LATEST_END * read_ms
    lengths_ms = np.where(ended, lengths_ms, read_ms)
    known = np.flatnonzero(ended if ended.any() else read_ms > read_ms.max() / 2)
    around_ms = intervals_ms(np.cumsum([0, *lengths_ms[known]]))[1][:-1]
    usual_ms = np.interp(np.arange(len(triggers_ms)), known, around_ms)
    lengths_ms = np.where(~ended & (read_ms < (1 - tolerance) * usual_ms), usual_ms, lengths_ms)
    regular = np.abs(lengths_ms / usual_ms - 1) <= tolerance
    return Cycles(beats, since_ms / lengths_ms[beats] % 1, lengths_ms[beats], regular[beats] & (since_ms >= 0))


def widest_gap(places: Array) -> float:
    """The longest part of the cycle that has none of `places`."""
    ordered = np.sort(places)
    return float(np.diff(ordered, append=ordered[0] + 1).max()) if len(places) else 1.0


def cycle_weights(places: Array, phases: int, cutoff: float) -> Array:
    """`[phase, sample]`: weights that take samples at `places` to the places p / `phases`.

    They evaluate a periodic cubic smoothing spline, f = Σ cₖ exp(2πi k u), which minimises
    mean |f(uᵢ) − yᵢ|² + Σ (k / cutoff)⁴ |cₖ|². It passes harmonic k of the heart rate by 1 / (1 + (k / cutoff)⁴).
    Unlike an interpolating spline, it averages samples of several beats that fall close together.
    """
    highest = int(np.ceil(_HARMONICS_PER_CUTOFF * cutoff))
    harmonics = np.arange(-highest, highest + 1)
    sampled, wanted = (np.exp(2j * np.pi * at[:, None] * harmonics) for at in (places, np.arange(phases) / phases))
    normal = sampled.conj().T @ sampled + len(places) * np.diag((harmonics / cutoff) ** 4)
    return np.asarray((wanted @ np.linalg.solve(normal, sampled.conj().T)).real, np.float32)
