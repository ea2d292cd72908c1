"""The vessel mask, the rays, the registration and the time of arrival, each against a known answer."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mrdnode.toolbox.fusion.arrival import Arrival
from mrdnode.toolbox.fusion.rays import Grid, replication
from mrdnode.toolbox.fusion.registration import register
from mrdnode.toolbox.fusion.vessels import Vessels


def view_at(angle_deg, thickness_mm=200):
    axes = Rotation.from_euler("y", angle_deg, degrees=True).as_matrix()
    return Grid((1, 40, 48), np.array([2, 2, thickness_mm]), np.zeros(3), axes)


def test_tissue_is_no_vessel():
    volume = np.random.default_rng(0).normal(0.25, 0.02, (12, 14, 16))
    volume[6, 7, 2:14] = 1
    vessels = Vessels(volume, Grid(volume.shape, np.ones(3), np.zeros(3), np.eye(3)), None)
    assert vessels.mask[6, 7, 2:14].all()
    assert vessels.mask.mean() < 0.05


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
