"""The fast engine: each species at the steady state of a perfectly spoiled sequence."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from mrdnode.core.errors import ChainError
from mrdnode.core.standard import Array
from mrdnode.emulator.engines.base import Received
from mrdnode.emulator.engines.closed_form import EllipseSlice
from mrdnode.emulator.engines.raster import Raster
from mrdnode.emulator.engines.scenes import coarse_motion, ellipse_slice, raster, scene_key, slab_response
from mrdnode.emulator.physiology import Motion, Physiology
from mrdnode.emulator.player import Played, Readout
from mrdnode.emulator.pulses import Pulse
from mrdnode.emulator.setup import Setup

_CLOSED_FORM_BATCH_SAMPLES = 2**13
_RASTER_BATCH_SAMPLES = 2**20


class _Cycle(NamedTuple):
    """What repeats: the time from the last excitation, and the pulses since it with their lead on this one."""

    length_s: float
    preparation: tuple[tuple[Pulse, float], ...]


class _Job(NamedTuple):
    readout: Readout
    motion: Motion
    k_per_mm: Array  # [sample, axis] on the view's axes, where the spins really are
    signals: Array  # [sample, species]
    phase: Array  # [sample]


class FastEngine:
    def __init__(self, setup: Setup, physiology: Physiology) -> None:
        if setup.survey.refocuses:
            raise ChainError(
                "the fast engine knows only spoiled gradient echoes; for spin echoes use --set engine=bloch"
            )
        if setup.survey.shims:
            raise ChainError("the fast engine knows no RF shims; use --set engine=bloch")
        self._setup, self._physiology = setup, physiology
        self._done_s = 0.0
        subject = setup.subject
        probes_mm = subject.half_size_mm * np.random.default_rng(0).uniform(-1, 1, (1000, 3))
        if subject.b0_hz(probes_mm, setup.protocol.scanner.field_t).any() or (subject.b1(probes_mm) != 1).any():
            setup.note("the fast engine leaves out the subject's maps of B0 and B1; --set engine=bloch has them")
        self._offsets_hz = tuple(setup.offsets_hz.tolist())
        self._scenes: dict[tuple[object, ...], EllipseSlice | Raster] = {}

    def done_s(self) -> float:
        return self._done_s

    def run(self, timeline: Iterable[Played]) -> Iterator[Received]:
        batch: list[_Job] = []
        samples = 0
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            for job in self._jobs(timeline):
                batch.append(job)
                samples += len(job.phase)
                closed_form = isinstance(self._scene(job.readout), EllipseSlice)
                if samples >= (_CLOSED_FORM_BATCH_SAMPLES if closed_form else _RASTER_BATCH_SAMPLES):
                    yield from self._receive(batch, pool)
                    batch, samples = [], 0
            yield from self._receive(batch, pool)

    def _jobs(self, timeline: Iterable[Played]) -> Iterator[_Job]:
        excited_s: dict[float, float] = {}
        cycles: dict[float, _Cycle] = {}
        preparation: list[tuple[Pulse, float]] = []
        cycle, phase = _Cycle(np.inf, ()), 1 + 0j
        for played in timeline:
            if pulse := played.pulse:
                now_s = played.start_s + played.block.rf.delay + pulse.centre_s
                if pulse.use != "excitation":
                    preparation.append((pulse, now_s))
                else:
                    slice_mm = pulse.slab.centre_mm if pulse.slab else 0.0
                    # A scanner keeps up the steady state while it waits for a trigger.
                    if not (played.after_pause and slice_mm in cycles):
                        leads = tuple((earlier, now_s - then_s) for earlier, then_s in preparation)
                        cycles[slice_mm] = _Cycle(now_s - excited_s.get(slice_mm, -np.inf), leads)
                    cycle, phase, preparation, excited_s[slice_mm] = (cycles[slice_mm], played.pulse_phase, [], now_s)
            if played.readout:
                yield self._job(played.readout, cycle, phase)

    def _job(self, readout: Readout, cycle: _Cycle, phase: complex) -> _Job:
        setup, times_s = self._setup, readout.since_excitation_s
        motion = self._physiology.motion(readout.echo_s)
        rates_hz = setup.subject.rates_hz(readout.echo_s - self._physiology.injection_s)
        k_per_mm = (readout.k_per_m + setup.delay_error_per_m(readout)) / 1e3
        k_per_mm += np.outer(times_s, setup.protocol.imperfections.b0_gradient_hz_per_mm)
        amplitudes = self._steady_state(readout, cycle, rates_hz[:, 0], k_per_mm[readout.centre])
        amplitudes = amplitudes * setup.motion_factors(readout, motion)
        decay_hz = rates_hz[:, 1] + setup.r2_prime_hz
        signals = amplitudes * np.exp(np.outer(times_s, -2j * np.pi * setup.offsets_hz - decay_hz))
        shift = np.exp(-2j * np.pi * k_per_mm @ setup.slice_offset_mm(readout))
        return _Job(readout, motion, k_per_mm @ readout.view.axes.T, signals, phase * shift * readout.demodulation)

    def _steady_state(self, readout: Readout, cycle: _Cycle, r1_hz: Array, k_per_mm: Array) -> Array:
        """Per species: the mean over a thin slice, or else the value in the middle of the slab."""
        if readout.excitation is None:
            return np.zeros(len(r1_hz))
        distances_mm, transverse, kept = slab_response(readout.excitation, self._offsets_hz)
        # Mz at the excitation is `slope` times its value a cycle earlier, plus `recovered`.
        slope, recovered, lead_s = kept, np.zeros_like(kept), cycle.length_s
        for pulse, next_lead_s in (*cycle.preparation, (None, 0.0)):
            decay = np.exp(-r1_hz * (lead_s - next_lead_s))[:, None]
            tipped = 1 if pulse is None or pulse.slab else slab_response(pulse, self._offsets_hz)[2]
            slope, recovered, lead_s = (slope * decay * tipped, (recovered * decay + 1 - decay) * tipped, next_lead_s)
        profile = transverse * recovered / (1 - slope)
        slab = readout.excitation.slab
        if not (slab and self._setup.is_thin(readout)):
            return np.asarray(profile[:, len(distances_mm) // 2])
        twist = np.exp(-2j * np.pi * (k_per_mm @ slab.normal) * distances_mm)
        return np.asarray(profile @ twist * (distances_mm[1] - distances_mm[0]) / slab.thickness_mm)

    def _scene(self, readout: Readout) -> EllipseSlice | Raster:
        setup, key = self._setup, scene_key(readout)
        if key not in self._scenes:
            coils = setup.coils.sensitivities
            self._scenes[key] = ellipse_slice(setup, readout, coils) or raster(setup, readout, coils)
        return self._scenes[key]

    def _receive(self, batch: list[_Job], pool: ThreadPoolExecutor) -> Iterator[Received]:
        subject = self._setup.subject
        groups: dict[tuple[object, ...], list[_Job]] = defaultdict(list)
        for job in batch:
            if isinstance(self._scene(job.readout), EllipseSlice):
                groups[job.readout.number, job.motion].append(job)
            else:
                groups[scene_key(job.readout), coarse_motion(job.motion) if subject.moves else Motion()].append(job)

        def transform(key: tuple[object, ...]) -> list[Array]:
            jobs, motion = groups[key], key[1]
            assert isinstance(motion, Motion)
            scene = self._scene(jobs[0].readout)
            k_per_mm = np.concatenate([job.k_per_mm for job in jobs])
            weights = np.concatenate([job.signals @ subject.amounts(job.motion).T for job in jobs])
            data = scene.transform(k_per_mm, weights, motion)
            return np.split(data, np.cumsum([len(job.phase) for job in jobs])[:-1], axis=1)

        # A raster holds one state of motion at a time, and FINUFFT has its own threads.
        side_by_side = all(isinstance(self._scene(job.readout), EllipseSlice) for job in batch)
        results = zip(groups.values(), (pool.map if side_by_side else map)(transform, groups), strict=True)
        data = {job.readout.number: part for jobs, parts in results for job, part in zip(jobs, parts, strict=True)}
        for job in batch:
            readout = job.readout
            slab = readout.slab
            depth_mm = slab.thickness_mm if slab and self._setup.is_thin(readout) else 1.0
            gain = self._setup.gain_per_mm3(readout) * depth_mm
            self._done_s = readout.echo_s
            yield Received(readout, data[readout.number] * job.phase * gain, job.signals[readout.centre])
