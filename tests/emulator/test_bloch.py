"""The Bloch engine against closed forms, on sequences that pypulseq writes."""

import math

import numpy as np
import pypulseq as pp
import pytest
from emulated import Emulated

from support.phantoms import error

SYSTEM = pp.Opts(max_grad=70, grad_unit="mT/m", max_slew=190, slew_unit="T/m/s")
QUIET = {"receiver": {"coils": 1, "array": "uniform", "noise": 0}}
FOV_M, MATRIX = 0.064, 8


def hard_pulse(flip_deg, phase_deg=0, use="excitation"):
    return pp.make_block_pulse(math.radians(flip_deg), duration=20e-6, phase_offset=math.radians(phase_deg), use=use)


def sample(phase_deg=0):
    return pp.make_adc(1, dwell=10e-6, phase_offset=math.radians(phase_deg))


@pytest.fixture
def play(tmp_path):
    def play(blocks, ball=None, **settings):
        sequence = pp.Sequence(SYSTEM)
        for block in blocks:
            sequence.add_block(*(block if isinstance(block, list) else [block]))
        sequence.set_definition("FOV", [FOV_M] * 3)
        sequence.write(str(tmp_path / "test.seq"))
        subject = {"kind": "ball", "radius_mm": 20, **(ball or {})}
        return Emulated(tmp_path / "test.seq", subject=subject, **QUIET, **settings).readouts

    return play


@pytest.fixture
def relaxed(play):
    """The signal of all of the ball's magnetisation."""
    return abs(play([hard_pulse(90), sample()], {"t2_ms": 1e6}).data[0, 0, 0])


@pytest.mark.parametrize("flip_deg", [10, 30, 70])
def test_ernst_signal(play, relaxed, flip_deg):
    signal = play([hard_pulse(flip_deg), sample(), pp.make_delay(0.04997)] * 60, {"t1_ms": 400, "t2_ms": 5}).data[-1]
    kept, flip = math.exp(-50 / 400), math.radians(flip_deg)
    assert abs(signal) / relaxed == pytest.approx(math.sin(flip) * (1 - kept) / (1 - kept * math.cos(flip)), rel=0.01)


def test_spin_echoes_decay_with_t2_while_a_shim_error_kills_the_fid(play, relaxed):
    echo = [pp.make_delay(0.01), hard_pulse(180, 90, "refocusing"), pp.make_delay(0.01), sample()]
    shim = {"imperfections": {"b0_gradient_hz_per_mm": [3, 0, 0], "b0_offset_hz": 40}}
    echoes = play([hard_pulse(90), *echo * 5], {"t2_ms": 60}, **shim).data[:, 0, 0]
    assert np.abs(echoes) / relaxed == pytest.approx(np.exp(-20.03 * np.arange(1, 6) / 60), rel=0.01)
    fid = play([hard_pulse(90), pp.make_delay(0.02), sample()], {"t2_ms": 60}, **shim).data[0, 0, 0]
    assert abs(fid) < 0.1 * abs(echoes[0])


@pytest.mark.parametrize("offset_hz", [0, 40, 80, 95])
def test_balanced_steady_state_against_off_resonance(play, relaxed, offset_hz):
    half = pp.make_delay(2.48e-3)
    blocks = [[hard_pulse(40, phase), half, sample(phase), half, pp.make_delay(10e-6)] for phase in (0, 180)]
    ball = {"t1_ms": 100, "t2_ms": 50}
    signal = play((blocks[0] + blocks[1]) * 100, ball, imperfections={"b0_offset_hz": offset_hz}).data[-1, 0, 0]
    e1, e2, flip, turn = (
        math.exp(-5 / 100),
        math.exp(-5 / 50),
        math.radians(40),
        math.pi + 2 * math.pi * offset_hz * 5e-3,
    )
    cos, cos_turn = math.cos(flip), math.cos(turn)
    denominator = (1 - e1 * cos) * (1 - e2 * cos_turn) - (e1 - cos) * (e2 - cos_turn) * e2
    expected = (1 - e1) * math.sin(flip) * abs(1 - e2 * np.exp(1j * turn)) / denominator * math.sqrt(e2)
    assert abs(signal) / relaxed == pytest.approx(expected, rel=0.01)


def slice_readout(flip_deg=2, strength=1):
    """Reads along z after a slice-selective pulse, so the samples are the transform of the slice profile."""
    rf, select, rephase = pp.make_sinc_pulse(
        math.radians(flip_deg), duration=2e-3, slice_thickness=4e-3, apodization=0.5, system=SYSTEM, return_gz=True,
        use="excitation",
    )  # fmt: skip
    select, rephase = (pp.scale_grad(lobe, strength) for lobe in (select, rephase))
    read = pp.make_trapezoid("z", flat_area=1200, flat_time=2.4e-3, system=SYSTEM)
    before = pp.make_trapezoid("z", area=-read.area / 2, system=SYSTEM)
    return rf, select, [[rf, select], rephase, before, [read, pp.make_adc(60, duration=2.4e-3, delay=read.rise_time)]]


def test_a_small_tip_slice_profile_is_the_transform_of_the_pulse(play):
    rf, select, blocks = slice_readout()
    samples = play(blocks, {"radius_mm": 60, "t2_ms": 1e6}).data[0, 0]
    k_per_m = (np.arange(60) - 29.5) * 20
    envelope = np.interp(rf.center + k_per_m / select.amplitude, rf.t, rf.signal.real, 0, 0)
    assert np.abs(np.abs(samples) / np.abs(samples).max() - np.abs(envelope) / envelope.max()).max() < 0.01


def test_half_the_rf_amplitude_gives_the_sine_of_half_the_angle(play, relaxed):
    assert abs(play([hard_pulse(45), sample()]).data[0, 0, 0]) / relaxed == pytest.approx(math.sqrt(0.5), rel=0.01)


def test_twice_the_readout_gradient_reads_k_space_twice_as_fast(play):
    def line(strength):
        read = pp.make_trapezoid("x", amplitude=strength * 2e4, flat_time=1.6e-3, rise_time=1e-4, system=SYSTEM)
        before = pp.make_trapezoid("x", area=-read.amplitude * (50e-6 + 825e-6), duration=1e-3, system=SYSTEM)
        blocks = [hard_pulse(90), before, [read, pp.make_adc(32, dwell=50e-6, delay=1e-4)]]
        samples = play(blocks, {"centre_mm": [5, 0, 0], "t2_ms": 1e6}).data[0, 0]
        return samples / samples[16]

    slow, fast = line(2), line(4)
    assert error(fast[8:24], slow[::2]) < 0.02
    k_per_mm = (np.arange(32) - 16 + 1e-3) * 2e-3
    x = 2 * np.pi * k_per_mm * 20
    assert error(slow, 3 * (np.sin(x) - x * np.cos(x)) / x**3 * np.exp(-2j * np.pi * k_per_mm * 5)) < 0.03


def test_an_fid_is_stored_so_that_a_resonance_above_the_carrier_turns_forwards(play):
    fid = play([hard_pulse(90), pp.make_adc(8, dwell=1e-3)], {"ppm": 5.7}).data[0, 0]
    assert np.angle(fid[1:] / fid[:-1]) / (2 * np.pi * 1e-3) == pytest.approx(127.7, abs=0.1)


@pytest.mark.parametrize(
    "sequence",
    [
        {"kind": "cartesian", "matrix": [24, 20], "fov_mm": [220, 230]},
        {"kind": "radial", "matrix": 24, "fov_mm": 220, "views": 12, "rf_centre": 0.7, "echo_fraction": 0.75},
    ],
    ids=lambda sequence: sequence["kind"],
)
def test_the_engines_agree_on_a_spoiled_scan(sequence):
    settings = {
        "sequence": {**sequence, "tr_ms": 25, "flip_deg": 12, "dummies": 150},
        "subject": {"kind": "brain", "metabolites": 0},
        "receiver": {"coils": 3, "noise": 0},
        "imperfections": {"b0_offset_hz": 30, "gradient_delay_us": [1, 2, 0]},
        "placement": {"centre_mm": [5, -8, 3], "rotation_deg": [10, 0, 25]},
    }
    bloch, fast = (Emulated("radial", engine=engine, **settings).readouts.data for engine in ("bloch", "fast"))
    assert error(fast, bloch) < 0.03
