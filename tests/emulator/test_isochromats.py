"""The phase graphs against plain isochromats, stepped through the waveforms; and uneven fields against direct sums."""

import math

import numpy as np
import pypulseq as pp
import pytest
from emulated import Emulated
from pulseq_cases import misfit

from mrdnode.emulator.physiology import Motion
from mrdnode.emulator.subjects.ellipsoids import Ellipsoids
from support.phantoms import error

SYSTEM = pp.Opts(max_grad=70, grad_unit="mT/m", max_slew=190, slew_unit="T/m/s")
QUIET = {"coils": 1, "array": "uniform", "noise": 0}
STEP_S, RADIUS_MM = 10e-6, 150


@pytest.fixture
def play(tmp_path):
    def play(blocks, ball, **settings):
        """The samples, in mm³ of magnetisation."""
        sequence = pp.Sequence(SYSTEM)
        for block in blocks:
            sequence.add_block(*block)
        sequence.write(str(tmp_path / "test.seq"))
        subject = {"kind": "ball", **ball}
        scan = Emulated(tmp_path / "test.seq", subject=subject, receiver=QUIET, sequence__conjugate=False, **settings)
        recon = scan.scan.setup.layouts[0].recon
        return scan.readouts.data[:, 0] * np.prod(recon.voxel_mm) * np.prod(recon.shape) ** 0.5

    return play


def isochromats(blocks, z_mm, t1_ms, t2_ms, offset_hz, speed_mm_per_s):
    """The integral over spins along z at each one-sample ADC, by hard pulses and free precession in turn."""
    xy, z, signals = np.zeros(len(z_mm), complex), np.ones(len(z_mm)), []
    for block in blocks:
        events = {event.type: event for event in block}
        rf, lobe, duration_s = events.get("rf"), events.get("trap"), pp.calc_duration(*block)
        steps = round(duration_s / STEP_S) if rf or lobe else 1
        step_s = duration_s / steps
        for time_s in (np.arange(steps) + 0.5) * step_s:
            corners_s = lobe and np.cumsum([lobe.delay, lobe.rise_time, lobe.flat_time, lobe.fall_time])
            hz_per_mm = np.interp(time_s, corners_s, [0, 1, 1, 0]) * lobe.amplitude / 1e3 if lobe else 0
            z_mm = z_mm + speed_mm_per_s * step_s / 2
            half = np.exp((-2j * np.pi * (offset_hz + hz_per_mm * z_mm) - 1e3 / t2_ms) * step_s / 2)
            xy = xy * half
            if rf and 0 < (within_s := time_s - rf.delay) < rf.shape_dur:
                angle = 2 * np.pi * np.interp(within_s, rf.t, rf.signal.real) * step_s
                axis = np.exp(-1j * (rf.phase_offset + 2 * np.pi * rf.freq_offset * within_s))
                x, y = (xy / axis).real, (xy / axis).imag
                xy, z = (x * np.cos(angle) + z * np.sin(angle) + 1j * y) * axis, z * np.cos(angle) - x * np.sin(angle)
            if adc := events.get("adc"):
                signals.append(xy.sum() * (z_mm[1] - z_mm[0]) * np.exp(1j * adc.phase_offset))
            xy, z = xy * half, 1 + (z - 1) * np.exp(-step_s * 1e3 / t1_ms)
            z_mm = z_mm + speed_mm_per_s * step_s / 2
    return np.array(signals)


def slice_pulse(flip_deg, phase=0.0, use="excitation", place_mm=3):
    rf, select, rephase = pp.make_sinc_pulse(
        math.radians(flip_deg), duration=1e-3, slice_thickness=5e-3, apodization=0.5, phase_offset=phase,
        system=SYSTEM, return_gz=True, use=use,
    )  # fmt: skip
    rf.freq_offset = select.amplitude * place_mm / 1e3
    rf.phase_offset -= 2 * np.pi * rf.freq_offset * rf.center
    return [rf, select], [rephase]


def sample(phase=0.0):
    return [pp.make_adc(1, dwell=10e-6, phase_offset=phase)]


def spoiled_slice():
    blocks, spoiler = [], pp.make_trapezoid("z", area=600, system=SYSTEM)
    for shot in range(14):
        phase = math.radians(117 * shot * (shot + 1) / 2 % 360)
        blocks += [*slice_pulse(50, phase), sample(phase), [spoiler], [pp.make_delay(6e-3)]]
    return blocks


def echo_train():
    crusher, wait = [pp.make_trapezoid("z", area=900, system=SYSTEM)], [pp.make_delay(2e-3)]
    echo = [crusher, slice_pulse(120, math.pi / 2, "refocusing")[0], crusher, wait, sample(), wait]
    return [*slice_pulse(90), [pp.make_delay(1e-3)], *echo * 6]


@pytest.mark.parametrize(
    ("blocks", "offset_hz", "speed"),
    [(spoiled_slice, -430, 0), (echo_train, 25, 0), (spoiled_slice, 0, 150), (echo_train, 0, -60)],
)
def test_slices_and_flow_through_them(play, blocks, offset_hz, speed):
    ball = {"radius_mm": RADIUS_MM, "t1_ms": 900, "t2_ms": 400, "velocity_mm_per_s": [0, 0, speed]}
    ours = play(blocks(), ball, imperfections__b0_offset_hz=offset_hz)[:, 0]
    z_mm = np.arange(-10 - max(speed, 0) * 0.13, 16, 0.013)
    assert error(ours, isochromats(blocks(), z_mm, 900, 400, offset_hz, speed) * np.pi * RADIUS_MM**2) < 0.015


def hard_pulse(flip_deg, phase=0.0, use="excitation"):
    return [pp.make_block_pulse(math.radians(flip_deg), duration=20e-6, phase_offset=phase, use=use)]


def test_t2_star_is_undone_by_a_spin_echo(play):
    wait = [pp.make_delay(0.01)]
    blocks = [
        hard_pulse(90),
        sample(),
        wait,
        sample(),
        hard_pulse(180, use="refocusing"),
        wait,
        sample(),
        wait,
        sample(),
    ]
    signals = np.abs(play(blocks, {"t2_ms": 100, "t2_star_ms": 20})[:, 0])
    assert signals[1:] / signals[0] == pytest.approx(np.exp([-0.5, -0.2, -0.7]), rel=0.005)


def test_a_stimulated_echo_diffuses_during_the_mixing_time(play):
    lobe, spoiler = (
        pp.make_trapezoid(axis, area=area, duration=5e-3, system=SYSTEM) for axis, area in (("x", 8e3), ("y", 700))
    )
    blocks = [hard_pulse(90), [lobe], hard_pulse(90, use="other"), [spoiler], [pp.make_delay(0.2)]]
    blocks += [hard_pulse(90, use="refocusing"), [lobe], sample()]
    still, diffusing = (abs(play(blocks, {"diffusion_mm2_per_s": d})[0, 0]) for d in (0, 2e-3))
    assert still == pytest.approx(2 / 3 * np.pi * 80**3 * np.exp(-10 / 80 - 0.205), rel=0.01)
    assert -np.log(diffusing / still) / 2e-3 == pytest.approx((2 * np.pi * 8) ** 2 * (0.21 - 5e-3 / 3), rel=0.01)


def test_breathing_gives_the_phase_of_its_speed(play, monkeypatch):
    monkeypatch.setattr(Ellipsoids, "displacements_mm", lambda self, motion: np.array([[0, 10 * motion.breath, 0]]))
    monkeypatch.setattr("mrdnode.emulator.physiology.Physiology.motion", lambda self, time_s: Motion(0, time_s))
    build = Ellipsoids.__init__
    monkeypatch.setattr(Ellipsoids, "__init__", lambda self, parts: build(self, parts, lambda *rest: rest[:2]))
    up, down = ([pp.make_trapezoid("y", area=area, duration=4e-3, system=SYSTEM)] for area in (3e3, -3e3))
    signals = play([hard_pulse(90), sample(), up, down, sample()], {})[:, 0]
    assert np.angle(signals[1] / signals[0]) == pytest.approx(2 * np.pi * 3 * 4e-3 * 10, rel=0.01)


def test_a_press_voxel_feels_the_fields_at_its_place(play, monkeypatch):
    def press(flip_scale):
        blocks = []
        for axis, flip_deg, wait_s in (("z", 90, 1e-3), ("x", 180, 5e-3), ("y", 180, 2e-3)):
            use = "excitation" if axis == "z" else "refocusing"
            (rf, select), (rephase,) = slice_pulse(flip_deg * flip_scale, use=use, place_mm=20)
            select.channel, crusher = axis, [pp.make_trapezoid(axis, area=2500, system=SYSTEM)]
            blocks += [[rf, select], [rephase]] if axis == "z" else [crusher, [rf, select], crusher]
            blocks.append([pp.make_delay(wait_s)])
        return [*blocks, [pp.make_adc(8, dwell=1e-3)]]

    even = play(press(0.8), {"radius_mm": 60}, imperfections__b0_offset_hz=30)
    monkeypatch.setattr(Ellipsoids, "b0_hz", lambda self, positions_mm, field_t: 26 + positions_mm[:, 1] / 5)
    monkeypatch.setattr(Ellipsoids, "b1", lambda self, positions_mm: 1 - positions_mm[:, 0] / 100)
    assert error(play(press(1), {"radius_mm": 60}), even) < 0.01


def lines(flip_deg, count, balanced):
    read = pp.make_trapezoid("x", flat_area=160, flat_time=1.6e-3, system=SYSTEM)
    back, blocks = [pp.make_trapezoid("x", area=-read.area / 2, duration=1e-3, system=SYSTEM)], []
    for shot in range(count):
        phase = math.pi * (shot % 2)
        adc = pp.make_adc(16, duration=1.6e-3, delay=read.rise_time, phase_offset=phase)
        blocks += [hard_pulse(flip_deg, phase), back, [read, adc], back if balanced else [pp.make_delay(1e-3)]]
    return blocks


@pytest.mark.parametrize("balanced", [True, False])
def test_maps_of_b0_and_b1_against_a_direct_sum(play, monkeypatch, balanced):
    def b0_hz(x_mm):
        return 20 + 3 * x_mm + 0.06 * x_mm**2

    def b1(x_mm):
        return 1 + x_mm / 150

    monkeypatch.setattr(Ellipsoids, "b0_hz", lambda self, positions_mm, field_t: b0_hz(positions_mm[:, 0]))
    monkeypatch.setattr(Ellipsoids, "b1", lambda self, positions_mm: b1(positions_mm[:, 0]))
    blocks = lines(50, 30, balanced)
    ours = play(blocks, {"radius_mm": 30, "t1_ms": 200, "t2_ms": 60})

    x_mm = np.arange(-30, 30, 0.02)
    read, xy, z, expected = blocks[2][0], np.zeros(len(x_mm), complex), np.ones(len(x_mm)), []
    times_s = 1.01e-3 + read.rise_time + (np.arange(16) + 0.5) * 1e-4
    repeat_s, rate_hz = 2.02e-3 + pp.calc_duration(read), -2j * np.pi * b0_hz(x_mm) - 1 / 0.06
    reading = np.exp(np.outer(times_s, rate_hz) - 2j * np.pi * np.outer(np.arange(16) - 7.5, x_mm) / 100)
    for shot in range(30):
        angle = math.radians(50) * b1(x_mm) * (-1) ** shot
        xy, z = xy.real * np.cos(angle) + z * np.sin(angle) + 1j * xy.imag, z * np.cos(angle) - xy.real * np.sin(angle)
        expected.append(reading @ (xy * np.pi * (30**2 - x_mm**2)) * 0.02 * (-1) ** shot)
        xy = xy * np.exp(rate_hz * repeat_s - 2j * np.pi * x_mm * (0 if balanced else read.area / 2e3))
        z = 1 + (z - 1) * np.exp(-repeat_s / 0.2)
    assert misfit(ours, np.array(expected)) < 0.015
