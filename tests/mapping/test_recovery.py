"""T1 by saturation and inversion recovery, and the self-check of all maps, on noisy scans of known tissue."""

import numpy as np
import pytest

from mrdnode.core import DataError
from mrdnode.toolbox.fourier import to_kspace
from support import phantoms
from support.scans import RawScan, pixels, xsd

SHAPE = (20, 36)
BANDS_MS = np.array([280.0, 800, 1300, 1900])
T1_MS = np.repeat(BANDS_MS, 9) * np.ones((20, 1))
DENSITY = np.pad(np.ones((16, 32)), 2) * np.linspace(0.6, 1, 20)[:, None]
TIMES_MS = np.array([900.0, 100, 2000, 250, 5000, 550, 1300])


def scan_of(images, along="set", noise=0.005, **parameters):
    rng, scan = np.random.default_rng(0), RawScan(SHAPE)
    scan.header.sequenceParameters = xsd.sequenceParametersType(
        **{k: list(map(float, v)) for k, v in parameters.items()}
    )
    for step, image in enumerate(images):
        lines = to_kspace(image * DENSITY * np.exp(0.7j) + noise * phantoms.complex_noise(rng, *SHAPE), (0, 1))
        for line, values in enumerate(lines):
            scan.add(values[None], step_1=line, **{along: step})
    return scan


def recovered(depth, times_ms=TIMES_MS, t1_ms=T1_MS):
    return 1 - depth * np.exp(-times_ms[:, None, None] / t1_ms)


def assert_t1(result, rel=0.03):
    errors = (pixels(result)[0] / T1_MS - 1)[DENSITY > 0]
    assert np.sqrt(np.mean(errors**2)) < rel


@pytest.mark.parametrize(("depth", "along"), [(1, "set"), (0.9, "contrast"), (2, "contrast"), (1.6, "set")])
def test_saturation_and_inversion_are_told_apart_and_need_no_perfect_pulse(depth, along):
    result = scan_of(recovered(depth), along, TI=TIMES_MS).reconstruct("t1")
    assert_t1(result, 0.04 / depth)
    assert any(("an inversion" if depth > 1 else "a saturation") in note for note in result.notes)
    assert not result.warnings
    assert float(result.series()[0].meta["ResidualOverNoise"]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("depth", [1, 2])
def test_three_times_take_the_pulse_as_perfect_and_say_so(depth):
    times_ms = np.array([150.0, 700, 3000])
    result = scan_of(recovered(depth, times_ms), noise=0.002, TI=times_ms).reconstruct("t1")
    assert_t1(result)
    assert "perfect" in result.warnings[0]


def test_the_look_locker_correction_is_asked_for_and_gives_the_true_t1():
    apparent_ms = 1 / (1 / T1_MS - np.log(np.cos(np.radians(5))) / 5)  # under pulses of 5° every 5 ms
    scan = scan_of(
        recovered(1 + T1_MS / apparent_ms, t1_ms=apparent_ms) * apparent_ms / T1_MS, noise=0.002, TI=TIMES_MS
    )
    assert "look_locker" in scan.reconstruct("t1").warnings[0]
    result = scan.reconstruct("t1", parameter_maps__look_locker=True)
    assert_t1(result)
    assert not result.warnings


def test_a_leftover_ti_does_not_hide_stepped_flip_angles():
    flips = np.radians([3, 8, 20])[:, None, None]
    decay = np.exp(-15 / T1_MS)
    images = 10 * np.sin(flips) * (1 - decay) / (1 - np.cos(flips) * decay)
    assert_t1(scan_of(images, "contrast", TI=[300], TR=[15], flipAngle_deg=[3, 8, 20]).reconstruct("t1"))


def test_times_that_the_header_lacks_are_asked_for_and_taken():
    scan = scan_of(recovered(2), TI=[300], TR=[15], flipAngle_deg=[8])
    with pytest.raises(DataError, match="ti_ms"):
        scan.reconstruct("t1")
    assert_t1(scan.reconstruct("t1", parameter_maps__ti_ms=TIMES_MS.tolist()))


@pytest.mark.parametrize(
    ("steps", "listed", "settings", "problem"),
    [
        (2, 2, {}, "needs 3"),
        (5, 4, {}, "idx.set reaches 4"),
        (7, 7, {"parameter_maps__look_locker": True}, "needs an inv"),
    ],
)
def test_a_recovery_that_cannot_be_fitted_is_refused(steps, listed, settings, problem):
    with pytest.raises(DataError, match=problem):
        scan_of(recovered(1)[:steps], TI=TIMES_MS[:listed]).reconstruct("t1", **settings)


def test_times_in_the_wrong_order_are_warned_of():
    assert "does not follow one T1" in scan_of(recovered(2), TI=np.sort(TIMES_MS)).reconstruct("t1").warnings[0]


@pytest.mark.parametrize(("fat", "noise", "warns"), [(0, 0, False), (0, 0.08, False), (0.25, 0.01, True)])
def test_t2_warns_of_a_beat_and_not_of_noise(fat, noise, warns):
    times_ms = 2.0 + 5 * np.arange(8)[:, None, None]
    images = np.exp(-50 * times_ms / T1_MS) * (1 + fat * np.exp(2.7j * times_ms))
    result = scan_of(images, "contrast", noise, TE=times_ms.ravel()).reconstruct("t2")
    assert ["not one exponential" in warning for warning in result.warnings] == [True] * warns


def test_velocity_warns_of_sets_that_differ_in_magnitude():
    result = scan_of([1, 0.6j]).reconstruct("velocity", parameter_maps__venc_cm_s=80)
    assert pixels(result)[0][DENSITY > 0] == pytest.approx(40, abs=2)
    assert "differ in magnitude" in result.warnings[0]
