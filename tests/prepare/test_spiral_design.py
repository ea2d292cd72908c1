import h5py
import numpy as np
import pytest

from mrdnode.core import DataError
from mrdnode.toolbox.trajectories.spiral import SpiralDesign, interleaves, spiral_arm
from support import phantoms
from support.scans import RawScan, pixels, xsd

SHAPE = (32, 40)
DESIGN = {
    "interleaves": 5,
    "SamplingTime_ns": 4000,
    "fov_coefficients": 2,
    "MaxGradient_G_per_cm": 2.4,
    "MaxSlewRate_G_per_cm_per_s": 14000.0,
    "krmax_per_cm": 2.5,
    "FOVCoeff_1_cm": 16.0,
    "FOVCoeff_2_cm": -2.0,
}
VARIABLE = SpiralDesign(5, 4e-6, 2.4, 14000, 2.5, (16, -2))


def spiral_scan(dwell_us=4, **changes):
    """Its readouts go on after the spiral has ended."""
    scan, values = RawScan(SHAPE, "spiral", step_1=5), {**DESIGN, **changes}
    scan.header.encoding[0].trajectoryDescription = xsd.trajectoryDescriptionType(
        identifier="HargreavesVDS2000",
        userParameterLong=[xsd.userParameterLongType(name=n, value=v) for n, v in values.items() if type(v) is int],
        userParameterDouble=[
            xsd.userParameterDoubleType(name=n, value=v) for n, v in values.items() if type(v) is float
        ],
    )
    steps = np.arange(0, len(spiral_arm(VARIABLE)) - 0.9, dwell_us / 4)
    for number, k in enumerate(interleaves(VARIABLE, np.arange(5), steps) * 0.2):
        data = np.pad(phantoms.coil_kspace(k, SHAPE, 2), ((0, 0), (4, 30)), constant_values=9)
        scan.add(data, step_1=number, sample_time_us=dwell_us, discard_pre=4, center_sample=0)
    return scan


def test_the_design_gives_gadgetrons_trajectory(data):
    with h5py.File(data / "gadgetron" / "inputs" / "spiral.h5") as file:
        theirs = np.stack([row.reshape(-1, 3)[:, :2] for row in file["dataset/data"]["traj"][1:]])
    design = SpiralDesign(16, 2.6e-6, 2.4, 14414.4, 2, (24,))
    ours = interleaves(design, np.arange(16), np.arange(len(spiral_arm(design))))
    assert np.abs(ours / 4 - theirs).max() < 1e-5


def test_a_variable_density_arm_winds_as_its_field_of_view_says_within_the_gradients_limits():
    arm = spiral_arm(VARIABLE)
    radii, gradient = np.abs(arm), np.diff(arm) / 4258 / 4e-6
    assert np.unwrap(np.angle(arm)) == pytest.approx(2 * np.pi / 5 * (16 * radii - radii**2), abs=0.1)
    assert np.abs(gradient).max() == pytest.approx(2.4, rel=0.02)
    assert np.median(np.abs(np.diff(gradient[:100]))) / 4e-6 == pytest.approx(14000, rel=0.03)


@pytest.mark.parametrize("dwell_us", [4, 2])
def test_readouts_without_a_trajectory_get_the_headers_spiral(dwell_us):
    result = spiral_scan(dwell_us).reconstruct("gridding")
    assert ["dwell time" in text for text in result.warnings] == [True] * (dwell_us != 4)
    assert phantoms.scaled_error(pixels(result), phantoms.picture(SHAPE, 2, round_kspace=True)) < 0.04


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"krmax_per_cm": None}, "lacks krmax_per_cm"),
        ({"FOVCoeff_2_cm": None}, "lacks FOVCoeff_2_cm"),
        ({"interleaves": 0}, "interleaves = 0"),
        ({"FOVCoeff_2_cm": -20.0}, "falls to zero"),
    ],
)
def test_a_faulty_design_is_named(changes, words):
    with pytest.raises(DataError, match=words):
        spiral_scan(**changes).reconstruct("gridding")


def test_interleaves_that_are_not_counted_get_a_warning():
    scan = spiral_scan()
    for readout in scan.items:
        readout.idx.kspace_encode_step_1 = 0
    assert "names only one" in " ".join(scan.reconstruct("gridding").warnings)
