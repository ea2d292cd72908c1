"""A dry run of the sequence. The header, the flags and the engines need to know what is coming."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mrdnode.core.errors import ChainError
from mrdnode.emulator.blocks import Block, check_limits, off_raster
from mrdnode.emulator.player import Played, Readout
from mrdnode.emulator.pulses import Slab
from mrdnode.emulator.scanner import Scanner

COUNTER_LABELS = {
    "kspace_encode_step_1": "LIN",
    "kspace_encode_step_2": "PAR",
    "average": "AVG",
    "slice": "SLC",
    "contrast": "ECO",
    "phase": "PHS",
    "repetition": "REP",
    "set": "SET",
    "segment": "SEG",
}
_READOUTS_KEPT = 4096


class FrameKey(NamedTuple):
    encoding: int
    slice: int
    contrast: int
    phase: int
    repetition: int
    set: int

    @property
    def repetition_key(self) -> tuple[int, int, int]:
        return (self.encoding, self.set, self.repetition)


class Counting:
    """A readout's counters: its labels, or, for lines that have none, the order of arrival."""

    def __init__(self) -> None:
        self._lines: Counter[FrameKey] = Counter()

    def __call__(self, readout: Readout) -> tuple[FrameKey, dict[str, int]]:
        counters = {counter: readout.labels.get(label, 0) for counter, label in COUNTER_LABELS.items()}
        key = FrameKey(readout.view.encoding, *(counters[name] for name in FrameKey._fields[1:]))
        if "LIN" not in readout.labels and readout.is_imaging:
            counters["kspace_encode_step_1"] = self._lines[key] % 2**16
            self._lines[key] += 1
        for counter, value in counters.items():
            if not 0 <= value < 2**16:
                label = COUNTER_LABELS[counter]
                raise ChainError(f"readout {readout.number} has {label} = {value}; counters run from 0 to 65535")
        return key, counters


@dataclass
class Survey:
    duration_s: float = 0.0
    readouts: int = 0
    ranges: dict[tuple[int, str], tuple[int, int]] = field(default_factory=dict)  # by (encoding, counter)
    frames: dict[FrameKey, tuple[int, int]] = field(default_factory=dict)  # first and last readout
    repetition_ends: dict[tuple[int, int, int], int] = field(default_factory=dict)  # last readout
    echo_times_s: dict[int, tuple[float, float]] = field(default_factory=dict)  # by contrast: (|k|, time)
    repetition_times_s: Counter[float] = field(default_factory=Counter)
    flips_deg: Counter[float] = field(default_factory=Counter)
    refocuses: bool = False
    shims: bool = False
    examples: list[Readout] = field(default_factory=list)  # the first frame's readouts


def checked(timeline: Iterable[Played], scanner: Scanner, note: Callable[[str], None]) -> Iterator[Played]:
    """The same blocks, as long as the scanner can play them."""
    seen: set[tuple[object, ...]] = set()
    on_raster = True
    for number, played in enumerate(timeline, 1):
        if (shape := _shape_of(played.block)) not in seen:
            where = played.block.origin or f"the sequence, block {number}"
            check_limits(played.block, scanner, where)
            seen.update([shape] if shape else [])
            if on_raster and (problem := off_raster(played.block, scanner)):
                if not played.block.origin:
                    raise ChainError(f"{where}: {problem}")
                note(f"{where}: {problem}; the file is played as it is written")  # It may be for another scanner.
                on_raster = False
        yield played


def survey_of(timeline: Iterable[Played], name: str) -> Survey:
    survey, counting = Survey(), Counting()
    excited_s: dict[Slab | None, float] = {}
    for played in timeline:
        survey.duration_s = played.end_s
        if played.pulse and played.pulse.use == "excitation":
            slab = played.pulse.slab
            if slab in excited_s:
                survey.repetition_times_s[round(played.start_s - excited_s[slab], 7)] += 1
            excited_s[slab] = played.start_s
            survey.flips_deg[round(played.pulse.flip_deg, 2)] += 1
        survey.refocuses |= bool(played.pulse and played.pulse.use == "refocusing")
        survey.shims |= bool(played.pulse and played.pulse.shim)
        if played.readout:
            survey.readouts += 1
            key, counters = counting(played.readout)
            if played.readout.is_imaging:
                _note(survey, played.readout, key, counters)
    if not survey.readouts:
        raise ChainError(f"{name} has no ADC event, so it would acquire nothing")
    return survey


def _shape_of(block: Block) -> tuple[object, ...]:
    """Blocks of one timing, with amplitudes within a part in a thousand, need checking only once."""
    if any(gradient.type != "trap" for gradient in block.gradients):
        return (block.origin,) if block.origin else ()
    lobes = (
        (f"{abs(lobe.amplitude):.3e}", lobe.delay, lobe.rise_time, lobe.flat_time, lobe.fall_time)
        for lobe in block.gradients
    )
    rf, adc = block.rf, block.adc
    return (block.duration_s, rf and (rf.delay, rf.shape_dur), adc and (adc.delay, adc.dwell, adc.num_samples), *lobes)


def _note(survey: Survey, readout: Readout, key: FrameKey, counters: dict[str, int]) -> None:
    for counter, value in counters.items():
        low, high = survey.ranges.get((key.encoding, counter), (value, value))
        survey.ranges[key.encoding, counter] = (min(low, value), max(high, value))
    survey.frames[key] = (survey.frames.get(key, (readout.number,))[0], readout.number)
    survey.repetition_ends[key.repetition_key] = readout.number
    if key.encoding == 0:
        echo = (
            round(float(np.linalg.norm(readout.k_per_m[readout.centre])), 1),
            readout.since_excitation_s[readout.centre],
        )
        survey.echo_times_s[key.contrast] = min(survey.echo_times_s.get(key.contrast, echo), echo)
    if key == next(iter(survey.frames)) and len(survey.examples) < _READOUTS_KEPT:
        survey.examples.append(readout)
