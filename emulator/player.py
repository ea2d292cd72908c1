"""Plays blocks on the scanner's clock: waits for triggers, counts labels, and integrates gradients into k."""

import cmath
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import NO_TIME, Block, Cue, View
from mrdnode.emulator.physiology import Physiology
from mrdnode.emulator.pulses import Pulse, PulseLibrary, Slab

PHASE_CORRECTION = "phase correction"  # a label of our own; Pulseq's NAV stands for this too


@dataclass(frozen=True, eq=False)
class Readout:
    number: int
    start_s: float
    dwell_s: float
    k_per_m: Array  # [sample, axis] on the gradient axes, since the excitation
    gradient_hz_per_m: Array  # [sample, axis]
    since_excitation_s: Array  # [sample]
    demodulation: Array  # [sample], the receiver's phase
    centre: int  # the sample nearest k = 0
    excitation: Pulse | None
    crossing: tuple[Pulse, ...]  # the refocusing pulses since then whose slabs cut the excited one down, as in PRESS
    labels: Mapping[str, int]
    view: View
    history: Sequence[tuple[Block, float, float]]  # since the excitation: block, from, to

    @cached_property
    def motion_encoding(self) -> tuple[float, Array]:
        """Up to the echo: the b-value in s/mm², and the phase in radians per mm/s along each gradient axis."""
        stretch = NO_TIME
        for block, from_s, to_s in self.history:
            stretch = stretch.then(block.stretch(from_s, np.array([to_s])))
        return (2 * np.pi) ** 2 * float(stretch.second[0]), 2 * np.pi * stretch.first[0]

    @property
    def slab(self) -> Slab | None:
        return self.excitation.slab if self.excitation else None

    @property
    def slabs(self) -> tuple[Slab, ...]:
        """The signal comes from where all of these meet."""
        return tuple(pulse.slab for pulse in (self.excitation, *self.crossing) if pulse and pulse.slab)

    @property
    def echo_s(self) -> float:
        return self.start_s + (self.centre + 0.5) * self.dwell_s

    @property
    def slice_mm(self) -> float:
        return self.slab.centre_mm if self.slab else 0.0

    @property
    def is_imaging(self) -> bool:
        return not any(map(self.labels.get, ("NOISE", "NAV", PHASE_CORRECTION))) and self.excitation is not None


@dataclass(frozen=True, eq=False)
class Played:
    block: Block
    start_s: float
    after_pause: bool  # whether a wait for a trigger, or a rest, came since the last excitation
    pulse: Pulse | None = None
    pulse_phase: complex = 1
    readout: Readout | None = None

    @property
    def end_s(self) -> float:
        return self.start_s + self.block.duration_s


def play(blocks: Iterable[Block], larmor_hz: float, physiology: Physiology) -> Iterator[Played]:
    pulses = PulseLibrary(larmor_hz)
    larmor_mhz = larmor_hz * 1e-6
    labels: Counter[str] = Counter()
    time_s, excited_s, readouts, paused = 0.0, 0.0, 0, False
    excitation: Pulse | None = None
    crossing: tuple[Pulse, ...] = ()
    k_per_m = np.zeros(3)
    history: list[tuple[Block, float, float]] = []
    for block in blocks:
        from_s = 0.0
        if block.cue:
            physiology.cue(block.cue, time_s)
        if block.trigger:
            time_s = physiology.next_trigger_s(time_s)
        paused |= bool(block.trigger) or block.cue is Cue.REST
        for label in block.labels:
            labels[label.label] = int(label.value) + (labels[label.label] if label.type == "labelinc" else 0)
        pulse, phase, readout = None, 1 + 0j, None
        if block.rf:
            pulse = pulses(block)
            phase = cmath.exp(-1j * (block.rf.phase_offset + block.rf.phase_ppm * larmor_mhz))
            centre_s = block.rf.delay + pulse.centre_s
            moment = block.moment_per_m(np.array([centre_s]))[0]
            if pulse.use == "excitation":
                excitation, excited_s, k_per_m = pulse, time_s + centre_s, -moment
                history, from_s, crossing = [], centre_s, ()
            elif pulse.use == "refocusing":
                k_per_m = -k_per_m - 2 * moment
                crossing += (pulse,) * _cuts_across(pulse, [excitation, *crossing])
        if block.adc:
            times_s = block.sample_times_s
            path = k_per_m + block.moment_per_m(times_s)
            readout = Readout(
                number=readouts,
                start_s=time_s + block.adc.delay,
                dwell_s=float(block.adc.dwell),
                k_per_m=path,
                gradient_hz_per_m=block.gradient_hz_per_m(times_s),
                since_excitation_s=time_s - excited_s + times_s,
                demodulation=_demodulation(block, larmor_mhz),
                centre=_centre(path),
                excitation=excitation,
                crossing=crossing,
                labels=dict(labels),
                view=block.view,
                history=[*history, (block, from_s, times_s[_centre(path)])],
            )
            readouts += 1
        yield Played(block, time_s, paused, pulse, phase, readout)
        paused &= not (pulse and pulse.use == "excitation")
        history.append((block, from_s, block.duration_s))
        k_per_m = k_per_m + block.area_per_m
        time_s += block.duration_s


def _cuts_across(pulse: Pulse, earlier: Sequence[Pulse | None]) -> bool:
    if not pulse.slab:
        return False
    normal = pulse.slab.normal
    return all(each and each.slab and abs(np.dot(each.slab.normal, normal)) < 0.01 for each in earlier)


def _centre(path: Array) -> int:
    """Of two samples that straddle k = 0 evenly, the later, which is where an FFT has its centre."""
    distances = np.einsum("sa,sa->s", path, path)
    step = float(np.abs(path[-1] - path[0]).max()) / len(path)
    return int(np.flatnonzero(distances <= distances.min() + 0.02 * step**2)[-1]) if step else 0


def _demodulation(block: Block, larmor_mhz: float) -> Array:
    adc = block.adc
    phase = adc.phase_offset + adc.phase_ppm * larmor_mhz
    if adc.phase_modulation is not None and len(adc.phase_modulation):
        phase = phase + adc.phase_modulation
    offset_hz = adc.freq_offset + adc.freq_ppm * larmor_mhz
    return np.asarray(np.exp(1j * (phase + 2 * np.pi * offset_hz * (block.sample_times_s - adc.delay))))
