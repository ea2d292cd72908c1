import numpy as np
import pytest
import scipy.signal

from mrdnode.toolbox.gating.heartbeats import r_waves, self_gated_beats
from mrdnode.toolbox.gating.sorting import retrospective

RATE_HZ = 360


@pytest.fixture(scope="module")
def record(data):
    arrays = np.load(data / "physiology" / "ecg-mitbih-100.npz")
    return arrays["millivolts"].T.astype(float), arrays["beat_samples"]


def tall_t_waves(times_s, beats):
    spikes = np.bincount(np.minimum(beats + round(0.24 * RATE_HZ), len(times_s) - 1), minlength=len(times_s))
    return 3 * np.convolve(spikes, np.exp(-0.5 * (np.arange(-80, 81) / RATE_HZ / 0.04) ** 2), "same")


DISTURBANCES = {
    "none": lambda times_s, beats: 0,
    "tall T wave": tall_t_waves,
    "gradient ramps every 4.5 ms": lambda times_s, beats: 2 * scipy.signal.square(2 * np.pi * times_s / 4.5e-3, 0.3),
    "gradient spikes every 47 ms": lambda times_s, beats: 3.0 * (times_s % 0.047 < 0.005),
    "gradient bursts": lambda times_s, beats: 1.5 * np.sin(2 * np.pi * 83 * times_s) * (times_s % 1.3 < 0.6),
    "tones in the QRS band": lambda times_s, beats: np.sin(2 * np.pi * 20 * times_s) + np.sin(2 * np.pi * 50 * times_s),
    "noise and drift": lambda times_s, beats: (
        np.sin(2 * times_s) + np.random.default_rng(0).normal(0, 0.1, len(times_s))
    ),
}


@pytest.mark.parametrize("leads", [[[1, 0], [0, 1]], [[-1, 0]]], ids=["both leads", "one inverted lead"])
@pytest.mark.parametrize("name", DISTURBANCES)
def test_r_waves_of_a_real_ecg(record, name, leads):
    millivolts, beats = record
    found = r_waves(leads @ (millivolts + DISTURBANCES[name](np.arange(millivolts.shape[1]) / RATE_HZ, beats)), RATE_HZ)
    matches = np.abs(found[:, None] - beats) <= 0.03 * RATE_HZ
    assert matches.any(axis=0).mean() >= 0.995
    assert matches.any(axis=1).mean() >= 0.995


def test_noise_and_flat_lines_have_no_beats():
    noise = np.random.default_rng(0).normal(size=(2, 12_000))
    assert not len(r_waves(noise, 400))
    assert not len(r_waves(noise[:1], 400))
    assert not len(r_waves(np.ones((2, 12_000)), 400))
    assert not len(self_gated_beats(noise[:, :1500], 50))


def test_self_gating_unmixes_the_heart_from_a_stronger_disturbance():
    times_s, rng = np.arange(1500) / 50, np.random.default_rng(0)
    pulse, disturbance = np.cos(2 * np.pi * 1.2 * (times_s - 0.3)), 10 * rng.normal(size=1500)
    signals = np.array([[1, 1], [0.2, -1]]) @ [pulse, disturbance] + rng.normal(0, 0.05, (2, 1500))
    assert self_gated_beats(signals, 50) / 50 == pytest.approx(0.3 + np.arange(36) / 1.2, abs=0.05)


def test_retrospective_bins_stretch_with_their_beat():
    triggers_ms = np.cumsum([0, 800, 1000, 800, 640, 800.0])
    three_quarters_ms = triggers_ms[:-1] + 0.75 * np.diff(triggers_ms)
    assert retrospective(three_quarters_ms, triggers_ms, 10, 0.3).positions == pytest.approx([7.5] * 5)
