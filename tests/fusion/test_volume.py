"""The vessel mask, the rays, the registration and the time of arrival, each against a known answer."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mrdnode.toolbox.fusion.arrival import Arrival
from mrdnode.toolbox.fusion.projection import Projector
from mrdnode.toolbox.fusion.rays import Grid, replication
from mrdnode.toolbox.fusion.registration import register
from mrdnode.toolbox.fusion.vessels import Vessels, vessels_above_tissue


def view_at(angle_deg, thickness_mm=200):
    axes = Rotation.from_euler("y", angle_deg, degrees=True).as_matrix()
    return Grid((1, 40, 48), np.array([2, 2, thickness_mm]), np.zeros(3), axes)


def test_tissue_is_no_vessel():
    volume = np.random.default_rng(0).normal(0.25, 0.02, (12, 14, 16))
    volume[6, 7, 2:14] = 1
    vessels = Vessels(volume, Grid(volume.shape, np.ones(3), np.zeros(3), np.eye(3)), None)
    assert vessels.mask[6, 7, 2:14].all()
    assert vessels.mask.mean() < 0.05


def test_the_scalp_goes_and_a_vessel_loses_the_tissue_around_it():
    z, y, x = np.indices((44, 48, 52)) - np.array([22, 24, 26])[:, None, None, None]
    radii = np.sqrt(x**2 + y**2 + z**2)
    vessel = np.exp(-((y - 0.3 * x) ** 2 + (z - 4) ** 2) / 3) * (abs(x) < 12)
    volume = vessel + 0.1 * (radii < 18) + 0.28 * np.exp(-(((radii - 20) / 1.5) ** 2))
    vessels = vessels_above_tissue(volume, Grid(volume.shape, np.full(3, 4), np.zeros(3), np.eye(3)), None)
    assert vessels.mask[radii > 17].mean() < 0.005
    found = vessels.volume(vessels.values)[vessel > 0.3] * volume.max()
    assert found == pytest.approx(vessel[vessel > 0.3], abs=0.04)


def test_a_wide_and_dim_vessel_is_no_tissue():
    _, y_mm, x_mm = (np.indices((12, 48, 60)).T * [3, 1.5, 1.2]).T
    aorta = np.hypot(x_mm - 40, y_mm - 36) < 11
    volume = 0.08 + 0.25 * aorta + (np.hypot(x_mm - 8, y_mm - 8) < 2)
    vessels = vessels_above_tissue(volume, Grid(volume.shape, np.array([1.2, 1.5, 3]), np.zeros(3), np.eye(3)), None)
    assert vessels.volume(vessels.values)[aorta] * volume.max() == pytest.approx(0.25, abs=0.02)


def test_the_projector_equals_a_direct_sum_and_has_its_adjoint():
    rng, view = np.random.default_rng(0), view_at(35)
    points_mm, k_per_mm = rng.uniform(-30, 20, (50, 3)), rng.uniform(-0.25, 0.25, (6, 20, 2)) * [1, 0.7]
    signals, weights, data = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((50, 3), (1, 1, 50), (6, 3, 20)))
    projector = Projector(view, k_per_mm, points_mm)
    encoding = projector.encoding(points_mm, signals)
    waves = np.exp(-2j * np.pi * k_per_mm @ view.axes[:2] @ points_mm.T) / np.sqrt(40 * 48)
    direct = np.einsum("rsv,vc,v->rcs", waves, signals, weights.ravel())
    assert np.linalg.norm(encoding(weights) / projector.gains[:, None] - direct) < 0.02 * np.linalg.norm(direct)
    assert np.vdot(data, encoding(weights)) == pytest.approx(np.vdot(encoding.H(data), weights), rel=1e-4)


def test_a_view_sees_only_its_slab():
    rays = replication(view_at(0, thickness_mm=20), np.array([[3.0, -4, 9], [3, -4, 11]])).toarray().reshape(2, 40, 48)
    assert rays[0, 18, 25:27] == pytest.approx([0.5, 0.5])
    assert not rays[1].any()


def test_a_turn_and_a_large_shift_are_recovered():
    points_mm, views = np.random.default_rng(0).uniform(-18, 18, (30, 3)), [view_at(0), view_at(70)]
    moved_mm = Rotation.from_rotvec([3, -4, 2], degrees=True).apply(points_mm) + np.array([21, -17, 0])
    y_mm, x_mm = 2 * (np.indices((40, 48)) - np.array([20, 24])[:, None, None])
    images = [
        sum(np.exp(-((x_mm - x) ** 2 + (y_mm - y) ** 2) / 4) for x, y in moved_mm @ view.axes[:2].T) for view in views
    ]
    movement, before, after = register(points_mm, np.ones(30), views, images, 2, True)
    assert np.abs(movement.of(points_mm) - moved_mm).max() < 0.5
    assert before < 0.5 < 0.95 < after


def test_arrival_is_half_way_up_a_ramp_whatever_follows():
    arrival = Arrival(1)
    for time_s, value in enumerate([0, 0, 0, 1, 2, 3, 4, 1, 3, 0]):
        arrival.add(np.array([value]), time_s)
    assert np.ravel(arrival.result()) == pytest.approx([4, 4])
