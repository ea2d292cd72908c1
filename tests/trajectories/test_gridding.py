import numpy as np
import pytest

from mrdnode.core import DataError
from support import phantoms
from support.phantoms import error
from support.scans import PIXEL_MM, RawScan, cartesian_scan, pixels, trajectory_scan

SHAPE = (32, 40)
SPOKES = phantoms.spokes(np.pi * np.arange(80) / 80, 80)
TRUTH = phantoms.picture(SHAPE, 2, round_kspace=True)


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        ("cycles_per_pixel", 1),
        ("cycles_per_pixel", 1.004),
        ("cycles_per_fov", SHAPE[::-1]),
        ("radians_per_pixel", 2 * np.pi),
        ("cycles_per_m", 1000 / PIXEL_MM),
    ],
)
def test_the_unit_of_the_trajectory_is_inferred_and_reported(unit, scale):
    result = trajectory_scan(SPOKES, SHAPE, 2, unit=scale).reconstruct()
    assert f"the trajectory is read as {unit}" in result.notes
    assert error(pixels(result), TRUTH) < 0.04


def test_a_trajectory_in_no_known_unit_is_never_rescaled_in_silence():
    assert "no usual unit" in trajectory_scan(SPOKES, SHAPE, unit=0.5).reconstruct().warnings[0]
    with pytest.raises(DataError, match="beyond the recon matrix in every known unit"):
        trajectory_scan(SPOKES, SHAPE, unit=1e5).reconstruct()


def test_a_spiral():
    assert error(pixels(trajectory_scan(phantoms.spiral(5, 40), SHAPE, 2, "spiral").reconstruct()), TRUTH) < 0.04


def test_a_third_column_of_density_weights_is_not_kz():
    scan = RawScan(SHAPE, "radial")
    for k in SPOKES:
        scan.add(phantoms.coil_kspace(k, SHAPE, 2), np.column_stack([k, np.linalg.norm(k, axis=1)]))
    assert error(pixels(scan.reconstruct()), TRUTH) < 0.04


@pytest.mark.parametrize("columns", [2, 3])
def test_a_stack_of_stars_with_or_without_kz(columns):
    shape = (6, *SHAPE)
    scan = RawScan(shape, "radial", step_1=80, step_2=6)
    for line, partition in np.ndindex(80, 6):
        k = np.column_stack([SPOKES[line], np.full(80, (partition - 3) / 6)])
        scan.add(phantoms.coil_kspace(k, shape, 1), k[:, :columns], step_1=line, step_2=partition)
    assert error(pixels(scan.reconstruct()), phantoms.picture(shape)) < 0.06


def test_frames_of_so_many_views_have_one_intensity():
    scan = trajectory_scan(phantoms.spokes(1.94161 * np.arange(250), 80), SHAPE, 2, "goldenangle")
    result = scan.reconstruct("gridding", frames__views=80)
    assert [image.repetition for image in result] == [0, 1, 2]
    assert error(pixels(result), [TRUTH] * 3) < 0.05
    assert "last 10 readouts" in result.warnings[0]


def test_cartesian_data_are_sent_to_the_right_chain():
    with pytest.raises(DataError, match=r"readout 0: .*use -c cartesian"):
        cartesian_scan().reconstruct("gridding")


@pytest.mark.parametrize(("chain", "series"), [("gridding", 0), ("cartesian", 1)])
def test_of_two_encoding_spaces_a_chain_takes_its_own_kind(chain, series):
    scan, lines = trajectory_scan(SPOKES, SHAPE), cartesian_scan()
    scan.header.encoding += lines.header.encoding
    for readout in lines.items:
        readout.encoding_space_ref = 1
    scan.items += lines.items
    result = scan.reconstruct(chain)
    assert [image.image_series_index for image in result] == [series]
    assert f"encoding space {1 - series} is" in result.warnings[0]


@pytest.mark.parametrize("scale", [2, 1 / PIXEL_MM, 2 * np.pi / PIXEL_MM])
def test_a_rare_unit_is_found_but_warned_of(scale):
    result = trajectory_scan(np.roll(SPOKES, 20, axis=0), SHAPE, 2, unit=scale).reconstruct()
    assert "no usual unit" in result.warnings[0]
    assert error(pixels(result), TRUTH) < 0.04


@pytest.mark.parametrize("scale", [1, 40])
def test_an_interpolated_recon_matrix_keeps_the_size_of_the_object(scale):
    scan = trajectory_scan(SPOKES, (40, 40), unit=scale)
    scan.header.encoding[0].reconSpace.matrixSize.x = scan.header.encoding[0].reconSpace.matrixSize.y = 80
    result = scan.reconstruct()
    assert phantoms.scaled_error(pixels(result)[0, ::2, ::2], phantoms.picture((40, 40), round_kspace=True)) < 0.04
    assert not result.warnings


def test_inner_rings_do_not_settle_the_unit():
    angles = 2 * np.pi * np.arange(160) / 160
    rings = np.linspace(0.004, 0.5, 41)[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    assert (
        "the trajectory is read as cycles_per_fov"
        in trajectory_scan(rings, (40, 40), kind="other", unit=40).reconstruct().notes
    )


def test_spokes_without_oversampling_leave_the_corners_dark():
    assert error(pixels(trajectory_scan(SPOKES[:, ::2], SHAPE, 2).reconstruct()), TRUTH) < 0.04
