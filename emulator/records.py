"""Readouts and waveforms as ISMRMRD records, on the scanner's clock."""

import math
from collections.abc import Iterator

import numpy as np

from mrdnode.core import Acquisitions, Flag, Waveform
from mrdnode.core.standard import ACQUISITION_HEADER, WAVEFORM_HEADER, Array, WaveformId, bits
from mrdnode.emulator.physiology import TICK_S, Physiology
from mrdnode.emulator.player import PHASE_CORRECTION, Played, Readout
from mrdnode.emulator.scanner import GAMMA_HZ_PER_T
from mrdnode.emulator.setup import Setup
from mrdnode.emulator.survey import Counting

GRADIENT_WAVEFORM_ID = 1024
RF_WAVEFORM_ID = 1025
SIGNED_ZERO = 2**31

_DAY_TICKS = round(86_400 / TICK_S)
_CHUNK_TICKS = 40
_RESPIRATION_STEP_TICKS = 8
_ECG_ZERO, _ECG_COUNTS_PER_MV, _TRIGGER = 2048, 500, 16384
_NOISE_SAMPLES, _NOISE_DWELL_S = 256, 5e-6
_MOST_WAVEFORM_SAMPLES = 2**16 - 1
_LABEL_FLAGS = {
    "NOISE": Flag.NOISE,
    "NAV": Flag.NAVIGATOR,
    "REV": Flag.REVERSE,
    PHASE_CORRECTION: Flag.PHASE_CORRECTION,
}


def _ticks(time_s: float) -> int:
    return math.floor(time_s / TICK_S + 1e-6)


class Recorder:
    def __init__(self, setup: Setup, physiology: Physiology) -> None:
        self._setup, self._physiology = setup, physiology
        self._counting = Counting()
        self._noise_rng = np.random.default_rng([setup.seed, 4])
        self._ecg_rng = np.random.default_rng([setup.seed, 5])
        self._readouts = 0
        self._physiology_ticks = 0

    def _stamp(self, ticks: int) -> int:
        return (_ticks(self._setup.protocol.start_time_s) + ticks) % _DAY_TICKS

    def _acquisition(self, data: Array, time_s: float, dwell_s: float, trajectory: Array | None) -> Acquisitions:
        coils, samples = data.shape
        noisy = (data + self._setup.coils.noise(self._noise_rng, samples, dwell_s)).astype(np.complex64)
        header = np.zeros(1, ACQUISITION_HEADER)
        header["version"], header["scan_counter"] = 1, self._readouts
        header["measurement_uid"] = self._setup.seed % 2**32
        header["acquisition_time_stamp"] = self._stamp(_ticks(time_s))
        header["physiology_time_stamp"][0, 0] = _ticks(time_s) - _ticks(self._physiology.last_trigger_s(time_s))
        header["number_of_samples"], header["sample_time_us"] = samples, dwell_s * 1e6
        header["available_channels"] = header["active_channels"] = coils
        header["channel_mask"][0, 0] = 2**coils - 1
        header["trajectory_dimensions"] = 0 if trajectory is None else trajectory.shape[2]
        header["read_dir"], header["phase_dir"], header["slice_dir"] = self._setup.axes
        self._readouts += 1
        return Acquisitions(header, noisy[None], trajectory, np.array([self._readouts - 1]))

    def noise_scan(self) -> Iterator[Acquisitions]:
        receiver = self._setup.protocol.receiver
        for _ in range(receiver.noise_readouts if receiver.noise else 0):
            block = self._acquisition(np.zeros((receiver.coils, _NOISE_SAMPLES)), 0.0, _NOISE_DWELL_S, None)
            block.headers["flags"] = bits(Flag.NOISE)
            yield block

    def readout(self, readout: Readout, data: Array) -> Acquisitions:
        setup, layout = self._setup, self._setup.layout(readout)
        trajectory = None
        if layout.trajectory != "cartesian" or (setup.protocol.sequence.kind == "pulseq" and not layout.fids):
            cycles = readout.view.stored(readout.k_per_m) * layout.recon.voxel_mm[::-1] / 1e3
            trajectory = cycles[None, :, : 2 if layout.recon.shape[0] == 1 else 3].astype(np.float32)
        data = data.conj() if readout.view.conjugate else data
        block = self._acquisition(data, readout.start_s, readout.dwell_s, trajectory)
        header = block.headers
        key, counters = self._counting(readout)
        for counter, value in counters.items():
            header["idx"][counter] = value
        header["center_sample"], header["encoding_space_ref"] = readout.centre, key.encoding
        header["position"] = setup.position_mm(readout)
        header["read_dir"], header["phase_dir"], header["slice_dir"] = setup.view_axes(readout)
        first, last = setup.survey.frames.get(key, (None, None))
        flags = [flag for label, flag in _LABEL_FLAGS.items() if readout.labels.get(label)]
        if readout.labels.get("REF"):
            flags.append(Flag.CALIBRATION_AND_IMAGING if readout.labels.get("IMA") else Flag.CALIBRATION)
        conditions = {
            Flag.NOISE: readout.excitation is None,
            Flag.FIRST_IN_SLICE: readout.number == first,
            Flag.LAST_IN_SLICE: readout.number == last,
            Flag.LAST_IN_REPETITION: readout.number == setup.survey.repetition_ends.get(key.repetition_key),
            Flag.LAST_IN_MEASUREMENT: readout.number == setup.survey.readouts - 1,
        }
        header["flags"] = bits(*flags, *(flag for flag, holds in conditions.items() if holds))
        return block

    def _waveform(self, number: int, data: Array, ticks: int, step_s: float) -> Waveform:
        header = np.zeros((), WAVEFORM_HEADER)
        header["version"], header["waveform_id"], header["scan_counter"] = 1, number, self._readouts
        header["measurement_uid"] = self._setup.seed % 2**32
        header["channels"], header["number_of_samples"] = data.shape
        header["time_stamp"], header["sample_time_us"] = self._stamp(ticks), step_s * 1e6
        return Waveform(np.clip(np.round(data), 0, 2**32 - 1).astype(np.uint32), header)

    def physiology_until(self, time_s: float) -> Iterator[tuple[float, Waveform]]:
        """ECG and respiration in stretches, each with the time at which it is complete."""
        physiology = self._physiology
        while (self._physiology_ticks + _CHUNK_TICKS) * TICK_S <= time_s:
            start = self._physiology_ticks
            self._physiology_ticks += _CHUNK_TICKS
            times_s = np.arange(start, self._physiology_ticks) * TICK_S
            leads_mv = physiology.ecg_mv(times_s)
            leads_mv += physiology.settings.ecg_noise_mv * self._ecg_rng.standard_normal(leads_mv.shape)
            triggers = np.zeros(_CHUNK_TICKS)
            for beat in physiology.beats_between(times_s[0] - TICK_S / 2, times_s[-1] + TICK_S / 2):
                triggers[_ticks(beat.time_s) - start] = _TRIGGER * beat.detected
            ecg = np.vstack([_ECG_ZERO + _ECG_COUNTS_PER_MV * leads_mv, triggers])
            depths = [1024 + 2048 * physiology.breath(at_s) for at_s in times_s[::_RESPIRATION_STEP_TICKS]]
            breath = np.array([depths, np.zeros(len(depths))])
            done_s = self._physiology_ticks * TICK_S
            yield done_s, self._waveform(WaveformId.ECG, ecg, start, TICK_S)
            yield (done_s, self._waveform(WaveformId.RESPIRATION, breath, start, _RESPIRATION_STEP_TICKS * TICK_S))

    def sequence_waveforms(self, played: Played) -> Iterator[Waveform]:
        """Offset by `SIGNED_ZERO`: gradients x, y, z in µT/m, and the RF's real and imaginary part in nT.

        Both start on the tick before their block, since a time stamp can say no more.
        """
        block, step_s = played.block, self._setup.protocol.scanner.gradient_raster_us * 1e-6
        if not (block.gradients or block.rf):
            return
        ticks = _ticks(played.start_s)
        times_s = np.arange(ticks * TICK_S - played.start_s, block.duration_s + step_s / 2, step_s)
        signals = {}
        if block.gradients:
            signals[GRADIENT_WAVEFORM_ID] = block.gradient_hz_per_m(times_s).T / GAMMA_HZ_PER_T * 1e6
        if rf := block.rf:
            within_s = times_s - rf.delay
            field_hz = np.interp(within_s, rf.t, rf.signal.astype(complex), 0, 0)
            field_nt = (
                field_hz * np.exp(1j * (rf.phase_offset + 2 * np.pi * rf.freq_offset * within_s)) / GAMMA_HZ_PER_T * 1e9
            )
            signals[RF_WAVEFORM_ID] = np.array([field_nt.real, field_nt.imag])
        per_tick = max(round(TICK_S / step_s), 1)
        most = _MOST_WAVEFORM_SAMPLES // per_tick * per_tick
        for number, values in signals.items():
            for start in range(0, len(times_s), most):
                yield self._waveform(
                    number, SIGNED_ZERO + values[:, start : start + most], ticks + start // per_tick, step_s
                )
