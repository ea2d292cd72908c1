"""The Bloch engine: every pulse and gradient acts on the spins, by a phase graph for each excited region."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.blocks import NO_TIME
from mrdnode.emulator.engines.base import Received
from mrdnode.emulator.engines.graph import Medium
from mrdnode.emulator.engines.reception import Echoes, Reception
from mrdnode.emulator.engines.regions import Key, regions_of
from mrdnode.emulator.engines.scenes import coarse_motion
from mrdnode.emulator.engines.spins import Spins
from mrdnode.emulator.physiology import Motion, Physiology
from mrdnode.emulator.player import Played, Readout
from mrdnode.emulator.setup import Setup

_BATCH_POINTS, _BATCH_VALUES = 2**20, 2**24
_NOTABLE_LOSS = 2e-3  # of the relaxed magnetisation, in one state that had to be dropped


class _Job(NamedTuple):
    readout: Readout
    region: Key
    echoes: Echoes | None  # None before the first excitation


class BlochEngine:
    def __init__(self, setup: Setup, physiology: Physiology) -> None:
        self._setup, self._physiology = setup, physiology
        regions = regions_of(setup)
        self._spins = {key: Spins(setup, region) for key, region in regions.items()}
        self._receptions = {key: Reception(setup, region) for key, region in regions.items()}
        subject = setup.subject
        self._varies = subject.moves or not np.array_equal(subject.amounts(Motion()), subject.amounts(Motion(0.4)))
        flows = any(subject.velocities_mm_per_s(Motion(phase)).any() for phase in (0, 0.25))
        self._spins_move = bool(subject.moves or flows or setup.diffusion_mm2_per_s.any())
        self._played_s = self._received_s = 0.0

    def done_s(self) -> float:
        return (self._played_s + self._received_s) / 2

    def run(self, timeline: Iterable[Played]) -> Iterator[Received]:
        batch: list[_Job] = []
        points = values = 0
        for job in self._jobs(timeline):
            batch.append(job)
            points += len(job.readout.k_per_m)
            if job.echoes:
                points += job.echoes.dephased_s.size
                values += job.echoes.amplitudes.size + job.echoes.courses.size
            if points >= _BATCH_POINTS or values >= _BATCH_VALUES:
                yield from self._receive(batch)
                batch, points, values = [], 0, 0
        yield from self._receive(batch)
        if (lost := max((spins.graph.largest_dropped for spins in self._spins.values()), default=0)) > _NOTABLE_LOSS:
            self._setup.note(
                f"the sequence makes more echo pathways than were followed, and some as strong as {lost:.1%} were "
                "dropped; to see whether they matter, raise phase_states"
            )

    def _jobs(self, timeline: Iterable[Played]) -> Iterator[_Job]:
        stretch, pulse_s, clock_s = NO_TIME, 0.0, 0.0  # since the centre of the last pulse; its time; the time now
        for played in timeline:
            block, from_s = played.block, 0.0
            if played.start_s > clock_s + 1e-9:  # The scanner has waited for a trigger.
                stretch = stretch.then(NO_TIME._replace(duration_s=np.array([played.start_s - clock_s])))
            if pulse := played.pulse:
                from_s = block.rf.delay + pulse.centre_s
                stretch = stretch.then(block.stretch(0.0, np.array([from_s]), integrals=self._spins_move))
                medium = self._medium(pulse_s, played.start_s + from_s)
                for spins in self._spins.values():
                    spins.pulse(pulse, played.pulse_phase, stretch, medium)
                stretch, pulse_s = NO_TIME, played.start_s + from_s
            if (readout := played.readout) and readout.excitation:
                key = readout.slabs if readout.slabs in self._spins else ()
                to_samples = stretch.then(block.stretch(from_s, block.sample_times_s, integrals=self._spins_move))
                medium = self._medium(pulse_s, readout.echo_s)
                yield _Job(readout, key, self._spins[key].read(readout, to_samples, medium))
            elif readout:
                yield _Job(readout, (), None)
            stretch = stretch.then(block.stretch(from_s, np.array([block.duration_s]), integrals=self._spins_move))
            clock_s = self._played_s = played.end_s

    def _medium(self, from_s: float, to_s: float) -> Medium:
        """As it is on average between two times."""
        setup, subject, motion = self._setup, self._setup.subject, self._physiology.motion
        velocities = subject.velocities_mm_per_s(motion((from_s + to_s) / 2))
        if subject.moves and to_s > from_s:
            moved_mm = subject.displacements_mm(motion(to_s)) - subject.displacements_mm(motion(from_s))
            velocities = velocities + moved_mm / (to_s - from_s)
        r1_hz, r2_hz = subject.rates_hz(to_s - self._physiology.injection_s).T
        return Medium(r1_hz, r2_hz, setup.offsets_hz, setup.diffusion_mm2_per_s, velocities @ setup.axes.T)

    def _receive(self, batch: list[_Job]) -> Iterator[Received]:
        groups: dict[tuple[Key, Motion, tuple[int, ...]], dict[Readout, Echoes]] = defaultdict(dict)
        for readout, key, echoes in batch:
            if echoes:
                motion = coarse_motion(self._physiology.motion(readout.echo_s)) if self._varies else Motion()
                groups[key, motion, echoes.amplitudes.shape[1:]][readout] = echoes
        group_s = (self._played_s - self._received_s) / max(len(groups), 1)

        def advance(share: float) -> None:
            self._received_s += share * group_s

        data: dict[Readout, Array] = {}
        for (key, motion, _), group in groups.items():
            data |= zip(group, self._receptions[key].receive(list(group.values()), motion, advance), strict=True)
        self._received_s, setup = self._played_s, self._setup
        for readout, key, echoes in batch:
            if echoes:
                samples = data[readout] * readout.demodulation * setup.gain_per_mm3(readout)
                yield Received(readout, samples, self._spins[key].mean_signals(readout, echoes))
            else:
                silence = np.zeros((setup.protocol.receiver.coils, len(readout.k_per_m)), complex)
                yield Received(readout, silence, np.zeros(len(setup.subject.species)))
