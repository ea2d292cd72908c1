import numpy as np
import pytest
from emulated import Emulated

from mrdnode.core.standard import elapsed_ms
from mrdnode.emulator.physiology import Physiology, PhysiologySettings

GATED = {
    "sequence": {"kind": "radial", "matrix": 8, "dwell_us": 10, "views": 2, "tr_ms": 5, "frames": 6},
    "sequence__gating": {"phases": 2, "delay_ms": 50, "interval_ms": 200},
    "subject": {"kind": "ball"},
    "receiver": {"coils": 1},
}


def ecg_of(scan):
    stretches = scan.waveforms(0)
    stamps = np.concatenate([item.header["time_stamp"] + np.arange(item.data.shape[1]) for item in stretches])
    return stamps, np.hstack([item.data for item in stretches]).astype(float)


@pytest.mark.parametrize("start_time_s", [36_000, 86_398])
def test_the_scan_waits_for_each_r_wave_and_all_clocks_agree(start_time_s):
    scan = Emulated("radial", physiology={"rr_intervals_ms": [600, 1100, 800]}, start_time_s=start_time_s, **GATED)
    headers = scan.readouts.headers
    since_ms = headers["physiology_time_stamp"][:, 0] * 2.5
    assert since_ms.reshape(6, 2, 2)[:, :, 0] == pytest.approx(np.tile([52, 252], (6, 1)), abs=3)
    stamps, ecg = ecg_of(scan)
    triggers_ms = np.unique(elapsed_ms(headers["acquisition_time_stamp"], stamps[0]) - since_ms)
    assert np.diff(triggers_ms).tolist() == [1100, 800, 600, 1100, 800]
    assert elapsed_ms(stamps[ecg[4] > 0], stamps[0]).tolist() == triggers_ms.tolist()
    assert (ecg[1, ecg[4] > 0] > ecg[1].max() - 60).all()


def test_ectopic_beats_come_early_and_missed_ones_leave_a_gap():
    def intervals(**settings):
        beats = Physiology(PhysiologySettings(heart_rate_bpm=60, rr_variation=0, **settings), 0).beats_between(0, 300)
        return np.diff([beat.time_s for beat in beats]).round(2)

    assert {0.6, 1.0, 1.4} == set(intervals(ectopic_beats=0.1))
    assert np.mean(intervals(missed_beats=0.1) > 1.5) == pytest.approx(0.1, abs=0.04)


def test_a_recorded_ecg_drives_the_heart(data):
    path = data / "physiology" / "ecg-mitbih-100.npz"
    stamps, ecg = ecg_of(Emulated("radial", physiology={"file": str(path)}, **GATED))
    recording = np.load(path)
    recorded_ms = np.diff(recording["beat_samples"][1:7]) / recording["rate_hz"] * 1e3
    assert np.diff(stamps[ecg[4] > 0]) * 2.5 == pytest.approx(recorded_ms, abs=2.6)
    assert (ecg[0, ecg[4] > 0] > np.percentile(ecg[0], 97)).all()


def test_the_breath_is_held_during_both_scans_and_free_between_them():
    scan = Emulated("radial", physiology={"breath_hold": True}, sequence__mask=True, **GATED)
    stretches = scan.waveforms(2)
    stamps, depths = [item.header["time_stamp"] for item in stretches], [item.data[0, 0] for item in stretches]
    assert np.ptp(np.interp(scan.readouts.headers["acquisition_time_stamp"], stamps, depths)) < 5
    assert np.ptp(depths) > 1000
