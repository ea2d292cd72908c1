import re
from functools import cache

import numpy as np
import pytest

from mrdnode.core import DataError
from mrdnode.toolbox.corrections import RigidMotion
from mrdnode.toolbox.operators import Nufft
from support import faults, phantoms
from support.faults import said, share_left
from support.scans import pixels

SHAPE, SQUARE, VOLUME, SHOTS = (48, 40), (48, 48), (16, 24, 20), 6
POSES = np.array([(0, 0, 0), (2, -1, 1), (4, 1, 3), (3, 3, -2), (-2, 2, -4), (-1, -3, 2)], float)
_AROUND = np.linspace(0, 2 * np.pi, 160, endpoint=False)
CIRCLE = 0.15 * np.stack([np.cos(_AROUND), np.sin(_AROUND)], axis=1)
slow = pytest.mark.slow


def moves(name):
    return {
        "still": lambda places, shot: places,
        "rigid": lambda places, shot: faults.moved(places, POSES[shot]),
        "along x": lambda places, shot: faults.moved(places, POSES[shot] * [1, 0, 0]),
        "in 3D": lambda places, shot: faults.moved(places, POSES[shot][[0, 1, 0, 2]] * [0.7, 0.7, -0.4, 1]),
        "swelling": lambda places, shot: places * (1 + POSES[shot, :2] / 30),
    }[name]


@cache
def scanned(order, motion, navigator=None, navigated=range(SHOTS), coils=4, sign=-1, unit=1):
    shape = {"radial": SQUARE, "spiral": SQUARE, "volume": VOLUME}.get(order, SHAPE)
    k = phantoms.cartesian_k(shape).reshape(-1, shape[-1], len(shape))
    if order in ("radial", "spiral"):
        spokes = phantoms.spokes(np.radians(111.25) * np.arange(78), 96)
        k = spokes if order == "radial" else phantoms.spiral(SHOTS, 48, 500)
    shots = [np.arange(shot, len(k), SHOTS) for shot in range(SHOTS)]
    shots = np.array_split(np.arange(len(k)), SHOTS) if order in ("linear", "radial") else shots
    shots = np.array_split(np.random.default_rng(0).permutation(len(k)), SHOTS) if order == "volume" else shots
    cartesian = order not in ("radial", "spiral")
    lines = shape[-2] if cartesian else len(k)
    scan = faults.Faulty(shape, "cartesian" if cartesian else order, step_1=lines, step_2=len(k) // lines)
    for shot, rows in enumerate(shots):
        how = {"move": lambda places, shot=shot: moves(motion)(places, shot), "sign": sign}
        if navigator == "circle" and shot in navigated:
            scan.add(faults.signal(CIRCLE, shape, coils, **how), unit * CIRCLE, [23])
        for row in rows:
            data, path = faults.signal(k[row], shape, coils, **how), None if cartesian else unit * k[row]
            stamp = 0 if order == "interleaved" else 400 * shot
            scan.add(data, path, step_1=row % lines, step_2=row // lines, acquisition_time_stamp=stamp)
        if navigator == "line":
            scan.add(faults.signal(k[lines // 2], shape, coils, **how), flags=[23])
    return scan.made_by("Siemens") if sign > 0 else scan


def corrected(scan, **settings):
    return scan.reconstruct("rigid-motion", **{f"rigid_motion__{key}": value for key, value in settings.items()})


@pytest.mark.parametrize("shape", [(1, 10, 7), (4, 6, 5)])
def test_the_operator_is_the_sum_over_moved_pixels_and_has_its_adjoint(shape):
    rng, grid, voxel_mm = np.random.default_rng(0), shape[shape[0] == 1 :], np.array([3, 2, 1.5])
    size = len(grid)
    k, shifts_mm, angles_deg = rng.uniform(-0.4, 0.4, (3, 20, size)), rng.normal(size=(3, size)), [0, 20, -7]
    poses = np.column_stack([shifts_mm, np.zeros((3, 2 * size - 4)), angles_deg])
    model = RigidMotion(Nufft(k, shape), poses, voxel_mm)
    image, data = phantoms.complex_noise(rng, 1, *shape), phantoms.complex_noise(rng, 3, 1, 20)
    pixel_mm = voxel_mm[::-1][:size]
    places_mm = (phantoms.cartesian_k(grid) * grid[::-1]).reshape(-1, size) * pixel_mm
    for row, found in enumerate(model(image)):
        now = (faults.moved(places_mm, [*[0] * size, angles_deg[row]]) + shifts_mm[row]) / pixel_mm
        assert phantoms.error(found, np.exp(-2j * np.pi * k[row] @ now.T) @ image.ravel() / image.size**0.5) < 3e-3
    assert np.vdot(data, model(image)) == pytest.approx(np.vdot(model.H(data), image), rel=1e-4)
    with pytest.raises(ValueError, match="poses"):
        RigidMotion(Nufft(k, shape), poses[:2])


@pytest.mark.parametrize(
    ("order", "how"),
    [
        ("interleaved", {}),
        pytest.param("interleaved", {"sign": 1}, marks=slow),
        pytest.param("radial", {}, marks=slow),
        pytest.param("radial", {"coils": 1}, marks=slow),
        pytest.param("spiral", {}, marks=slow),
    ],
    ids=str,
)
def test_the_data_show_the_motion_and_a_still_scan_stays(order, how):
    moving, still = scanned(order, "rigid", **how), scanned(order, "still", **how)
    result = corrected(moving)
    assert share_left(result, moving, still) < 0.25
    assert not result.warnings
    found = re.search(r"up to (\S+) mm and (\S+)° in slice 0, in 6 shots", " ".join(result.notes))
    assert list(map(float, found.groups())) == pytest.approx([4.24, 4], abs=0.5)
    result = corrected(still)
    assert phantoms.error(pixels(result), faults.uncorrected(still)) < 0.01
    assert said(result.notes, "no rigid motion")
    assert not result.warnings


@slow
def test_a_volume_is_aligned():
    moving, still = scanned("volume", "in 3D"), scanned("volume", "still")
    assert share_left(corrected(moving), moving, still) < 0.25


@pytest.mark.parametrize(
    ("order", "how"),
    [
        ("linear", {}),
        pytest.param("linear", {"sign": 1}, marks=slow),
        pytest.param("linear", {"coils": 1}, marks=slow),
        pytest.param("spiral", {"unit": 2 * np.pi}, marks=slow),
    ],
    ids=str,
)
def test_circular_navigators_show_the_motion_and_a_still_scan_stays(order, how):
    moving, still = scanned(order, "rigid", "circle", **how), scanned(order, "still", "circle", **how)
    result = corrected(moving, source="navigators")
    assert share_left(result, moving, still) < 0.25
    assert not result.warnings
    assert phantoms.error(pixels(corrected(still, source="navigators")), faults.uncorrected(still)) < 0.01


def test_a_line_shows_the_shift_along_itself_and_says_what_it_misses():
    moving = scanned("linear", "along x", "line")
    result = corrected(moving)
    assert share_left(result, moving, scanned("linear", "still", "line")) < 0.25
    assert said(result.warnings, "do not show shifts along y or turns")


@slow
def test_the_data_add_what_a_line_misses():
    moving = scanned("interleaved", "rigid", "line")
    assert share_left(corrected(moving), moving, scanned("interleaved", "still", "line")) < 0.25


@pytest.mark.parametrize(("order", "navigator"), [pytest.param("interleaved", None, marks=slow), ("linear", "circle")])
def test_motion_that_is_not_rigid_gets_a_warning(order, navigator):
    assert said(corrected(scanned(order, "swelling", navigator)).warnings, "not rigid")


def test_what_cannot_show_motion_is_named_and_left_alone():
    for scan, cause in (
        (scanned("linear", "rigid"), "do not interleave"),
        (scanned("interleaved", "rigid", coils=1), "one coil"),
        (scanned("linear", "rigid", "circle", (0,)), "too few navigators"),
    ):
        result = corrected(scan)
        assert said(result.warnings, cause)
        assert np.array_equal(pixels(result), faults.uncorrected(scan))
    assert said(corrected(scanned("linear", "rigid", "circle", (0, 1, 2))).warnings, "one stands for 32 readouts")
    with pytest.raises(DataError, match="too few navigators"):
        corrected(scanned("linear", "rigid", "circle", (0,)), source="navigators")
    with pytest.raises(DataError, match="no navigators"):
        corrected(scanned("linear", "rigid"), source="navigators")


def test_navigators_that_take_turns_at_lines_are_not_compared():
    scan = scanned.__wrapped__("linear", "still", "line")
    for number, navigator in enumerate(item for item in scan.items if item.is_flag_set(23)):
        navigator.idx.kspace_encode_step_1 = 24 + number % 2
    assert said(corrected(scan).warnings, "repeat one path")
