"""PARS and CG-SENSE with a patient's noise, arms and motion, and what they say when they fail."""

from unittest import mock

import numpy as np
import pytest

from mrdnode.gadgets.trajectories import sense
from mrdnode.node import reconstruct
from mrdnode.toolbox.trajectories.extent import enclosing_shape
from mrdnode.toolbox.trajectories.views import Views
from support import phantoms
from support.phantoms import error
from support.scans import RawScan, pixels

SHAPE = (56, 64)
GOLDEN = phantoms.spokes(1.94161 * np.arange(24), 128)
ARM = [((0.63, 0.1, 0), (0.14, 0.17, 1), 2.5)]
NOISE = 0.015
both = pytest.mark.parametrize("chain", ["pars", "cg-sense"])


def measured(k, parts=phantoms.ASYMMETRIC, delays=(0, 0), coils=8, noise=NOISE):
    data = phantoms.coil_kspace(k - (k[:, 1:2] - k[:, :1]) * delays, SHAPE, coils, parts)
    return data + noise * phantoms.complex_noise(np.random.default_rng(0), *data.shape)


def scan_of(trajectory, data):
    scan = RawScan(SHAPE, "radial")
    for k, values in zip(trajectory, data, strict=True):
        scan.add(values, k)
    return scan


TRUTH = phantoms.picture(SHAPE, 8, round_kspace=True)  # The arm lies wholly outside it.


@pytest.mark.parametrize(("chain", "most"), [("pars", 0.08), ("cg-sense", 0.045)])
def test_noise_an_arm_outside_and_unequal_delays(chain, most):
    result = scan_of(GOLDEN, measured(GOLDEN, phantoms.ASYMMETRIC + ARM, (0.9, 0.2))).reconstruct(chain)
    assert error(pixels(result), TRUTH) < most
    assert not result.warnings
    assert "beyond the field of view" in result.notes[-1]
    assert 0 < float(result[0].meta["Unexplained"]) < 0.08


@pytest.mark.parametrize(
    ("chain", "setting"), [("cg-sense", {"cg_sense__smoothing": 0}), ("pars", {"pars__ridge": 3e-4})], ids=str
)
def test_regularisation_follows_the_noise(chain, setting):
    scan = scan_of(GOLDEN, measured(GOLDEN, noise=3 * NOISE))
    default, without = (error(pixels(scan.reconstruct(chain, **each)), TRUTH) for each in ({}, setting))
    assert default < 0.9 * without


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("arm", "widths"), [([], [64]), (ARM, range(98, 121))], ids=["inside", "arm"])
def test_the_matrix_grows_only_where_there_is_tissue(arm, widths, noise):
    views = Views(GOLDEN, measured(GOLDEN, phantoms.ASYMMETRIC + arm, noise=noise))
    depth, height, width = enclosing_shape(views, (1, *SHAPE), 2 * noise**2)
    assert (depth, height) == (1, 56)
    assert width in widths


def test_gridding_is_not_shaded_when_spokes_miss_the_centre():
    k = phantoms.spokes(np.pi / 120 * np.arange(120), 128)
    result = scan_of(k, measured(k, delays=[1.0, 0.1], noise=0)).reconstruct("gridding")
    assert error(pixels(result), TRUTH) < 0.01


@both
def test_motion_is_warned_of(chain):
    data = measured(GOLDEN)
    data[12:] *= np.exp(2j * np.pi * 3 * GOLDEN[12:, None, :, 0])
    assert "motion" in scan_of(GOLDEN, data).reconstruct(chain).warnings[0]


@both
def test_tissue_outside_is_warned_of_where_the_readouts_cannot_show_it(chain):
    k = phantoms.spokes(2 * np.pi * np.arange(41) / 41, 128)[:, 64:]
    result = scan_of(k, measured(k, [*phantoms.ASYMMETRIC, ((0.55, 0.1, 0), (0.2, 0.2, 1), 2)])).reconstruct(chain)
    assert "outside the field of view" in result.warnings[0]


def test_wrong_coil_maps_are_warned_of():
    maps = np.broadcast_to(np.complex64(8**-0.5), (8, 1, *SHAPE))
    with mock.patch.dict(sense._MAPS, ratio=lambda _: maps):
        assert "coil maps" in scan_of(GOLDEN, measured(GOLDEN)).reconstruct("cg-sense").warnings[0]


@pytest.mark.slow
def test_cg_sense_is_quiet_on_a_real_perfusion_series(data):
    assert not reconstruct(data / "real" / "radial-perfusion.h5", "cg-sense").warnings


def test_a_stack_of_stars_grows_in_its_plane_unless_it_is_huge():
    views = Views(np.dstack([GOLDEN, np.zeros((24, 128))]), measured(GOLDEN, phantoms.ASYMMETRIC + ARM))
    depth, height, width = enclosing_shape(views, (4, *SHAPE), 2 * NOISE**2)
    assert (depth, height) == (4, 56)
    assert width > 98
    assert enclosing_shape(views, (1024, *SHAPE), 2 * NOISE**2) == (1024, *SHAPE)
