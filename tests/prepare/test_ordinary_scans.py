"""Everyday kinds of scan: each gives the right picture in silence, or a warning that names the cause."""

from itertools import product

import numpy as np
import pytest

from mrdnode.toolbox.fourier import to_image, to_kspace
from support import phantoms
from support.scans import RawScan, cartesian_lines, pixels, xsd

SHAPE, COILS, CENTRE = (45, 40), 8, 22
LINES, TRUTH = cartesian_lines(SHAPE, COILS), phantoms.picture(SHAPE, COILS)
X, Y = np.linspace(-1, 1, SHAPE[1]), np.linspace(-1, 1, SHAPE[0])[:, None, None]
REFERENCE, REFERENCE_AND_IMAGING, REVERSE, PHASE_CORRECTION = 20, 21, 22, 24


class NoisyScan(RawScan):
    def __init__(self, shape=SHAPE, trajectory="cartesian", **limits):
        super().__init__(shape, trajectory, **{"step_1": shape[-2], **limits})
        self.rng = np.random.default_rng(0)

    def add(self, data, *args, **fields):
        return super().add(data + 0.01 * phantoms.complex_noise(self.rng, *data.shape), *args, **fields)

    def accelerate(self, factor, mode):
        self.header.encoding[0].parallelImaging = xsd.parallelImagingType(
            accelerationFactor=xsd.accelerationFactorType(kspace_encoding_step_1=factor, kspace_encoding_step_2=1),
            calibrationMode=xsd.calibrationModeType(mode),
        )

    def add_train(self, steps, lines=LINES, flags=(), ghost_rad=0.6, drift_rad=0.1, **fields):
        for echo, step in enumerate(steps):
            way = (-1) ** echo
            turn = np.exp(1j * (way * ghost_rad * (X + 0.3) + drift_rad * echo))
            data = to_kspace(to_image(lines[step], [1]) * turn, [1])[:, ::way]
            self.add(data, flags=[*flags, *[REVERSE] * (way < 0)], step_1=step, **fields)

    def add_correction_echoes(self, lines=LINES, **fields):
        self.add_train([CENTRE] * 3, lines, [PHASE_CORRECTION], **fields)


def moved(rng):
    """The lines of a shot with a smooth phase of its own."""
    offset, along_y, along_x = rng.normal(size=3)
    return to_kspace(to_image(LINES, [0, 2]) * np.exp(1j * (offset + along_y * Y + along_x * X)), [0, 2])


def assert_right(scan, truth=TRUTH, within=0.03):
    result = scan.reconstruct()
    assert not result.warnings
    assert max(phantoms.scaled_error(image, truth) for image in pixels(result, 0)) < within


def assert_right_or_named(scan, cause, truth=TRUTH):
    """`cause` is false for a clean scan."""
    if cause:
        assert any(cause in warning for warning in scan.reconstruct().warnings)
    else:
        assert_right(scan, truth)


@pytest.mark.parametrize(("shots", "diffusion"), list(product([2, 3], [False, True])))
def test_shots_of_an_epi_that_differ_in_phase_are_named(shots, diffusion):
    scan = NoisyScan(trajectory="epi", segment=shots)
    for shot in range(shots):
        lines = moved(scan.rng) if diffusion else LINES
        scan.add_correction_echoes(lines, segment=shot)
        scan.add_train(range(shot, SHAPE[0], shots), lines, segment=shot)
    assert_right_or_named(scan, diffusion and f"{shots} interleaved shots")


@pytest.mark.parametrize("ghost_rad", [0, 0.6])
def test_the_ghost_of_an_undeclared_epi_without_correction_echoes_is_named(ghost_rad):
    scan = NoisyScan()
    scan.add_train(range(SHAPE[0]), ghost_rad=ghost_rad, drift_rad=0)
    assert_right_or_named(scan, ghost_rad and "opposite directions")


@pytest.mark.parametrize("reference", ["epi", "gradient echo"])
def test_accelerated_epi_off_resonance_with_a_separate_reference_scan(reference):
    scan = NoisyScan(trajectory="epi")
    scan.accelerate(2, "separate")
    for shot in range(2):
        scan.add_correction_echoes(drift_rad=0.3)
        if reference == "epi":
            scan.add_train(range(10 + shot, 34, 2), flags=[REFERENCE], drift_rad=0.3)
    for step in range(10, 34) if reference != "epi" else ():
        scan.add(LINES[step], flags=[REFERENCE], step_1=step)
    scan.add_train(range(0, SHAPE[0], 2), drift_rad=0.3)
    assert_right(scan)


@pytest.mark.parametrize("wander_rad", [0.01, 0.7])
def test_wander_that_stabilisation_echoes_show_is_named(wander_rad):
    scan = NoisyScan()
    scan.add(LINES[CENTRE] * 1j, flags=[30])
    for step, turn in enumerate(np.exp(1j * wander_rad * scan.rng.normal(size=SHAPE[0]))):
        scan.add(LINES[step] * turn, step_1=step)
        scan.add(LINES[CENTRE] * turn, step_1=step, flags=[31])
    assert_right_or_named(scan, wander_rad > 0.1 and "phase-stabilisation")


@pytest.mark.parametrize("turn_rad", [0, 2.5])
def test_averages_of_the_central_lines_that_cancel_are_named(turn_rad):
    scan = NoisyScan(average=2)
    for average, steps in enumerate([range(SHAPE[0]), range(11, 34)]):
        for step in steps:
            scan.add(LINES[step] * np.exp(1j * turn_rad * average), step_1=step, average=average)
    assert_right_or_named(scan, turn_rad and "averages differ")


@pytest.mark.parametrize(("turn_rad", "rotation"), [(0, 0), (0, 0.5), (2.5, 0)])
def test_averages_of_spokes_that_cancel_are_named(turn_rad, rotation):
    shape, views = (32, 32), 52
    scan = NoisyScan(shape, "radial", step_1=views, average=2)
    for average, view in product(range(2), range(views)):
        k = phantoms.spokes(np.pi * (view + rotation * average) / views, 64)
        scan.add(phantoms.coil_kspace(k, shape, 2) * np.exp(1j * turn_rad * average), k, step_1=view, average=average)
    assert_right_or_named(scan, turn_rad and "averages differ", phantoms.picture(shape, 2, round_kspace=True))


@pytest.mark.parametrize("lost", [None, (5, 2)])
def test_the_rim_of_an_accelerated_elliptical_scan_is_no_gap(lost):
    shape = (11, 24, 20)
    scan, lines = NoisyScan(shape, step_2=shape[0]), cartesian_lines(shape, 4)
    if not lost:
        scan.accelerate(2, "embedded")
    for z, y in product(range(11), range(24)):
        imaging, central = bool(lost) or y % 2 == 0, not lost and abs(y - 12) <= 5
        if np.hypot((y - 12) / 12.1, (z - 5) / 5.5) <= 1 and (imaging or central) and (z, y) != lost:
            scan.add(lines[z, y], step_1=y, step_2=z, flags=[REFERENCE_AND_IMAGING if imaging else REFERENCE] * central)
    if lost:
        assert_right_or_named(scan, "missing")
    else:
        assert_right(scan, phantoms.picture(shape, 4), within=0.07)


@pytest.mark.parametrize("labelled", [True, False])
def test_one_correction_train_serves_both_contrasts_of_a_turbo_spin_echo(labelled):
    scan = NoisyScan(segment=6, contrast=2)
    turns = np.exp(1j * scan.rng.normal(size=6))
    for echo, turn in enumerate(turns):
        scan.add(LINES[CENTRE] * turn, flags=[PHASE_CORRECTION], step_1=CENTRE, segment=echo * labelled)
    for step, contrast in product(range(SHAPE[0]), range(2)):
        echo = 3 * contrast + step // 15
        scan.add(LINES[step] * turns[echo], step_1=step, segment=echo, contrast=contrast)
    assert_right_or_named(scan, not labelled and "does not cover every segment")


def test_keyhole_frames_are_named():
    scan = NoisyScan(repetition=2)
    for repetition, steps in enumerate([range(SHAPE[0]), range(14, 31)]):
        for step in steps:
            scan.add(LINES[step], step_1=step, repetition=repetition)
    assert_right_or_named(scan, "keyhole")


def test_readout_segments_are_named():
    scan = NoisyScan(segment=3)
    for segment, step in product(range(3), range(SHAPE[0])):
        scan.add(LINES[step][:, 12 * segment : 12 * segment + 16], step_1=step, segment=segment)
    assert_right_or_named(scan, "readout-segmented")


def test_undeclared_acceleration_in_centric_order_names_the_chain_that_helps():
    scan = NoisyScan()
    for step in sorted({*range(0, SHAPE[0], 2), *range(14, 31)}, key=lambda step: abs(step - CENTRE)):
        scan.add(LINES[step], step_1=step)
    assert_right_or_named(scan, "-c grappa")
    assert phantoms.scaled_error(pixels(scan.reconstruct("grappa"), 0), TRUTH) < 0.03
