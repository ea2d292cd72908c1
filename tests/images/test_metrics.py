import numpy as np
import pytest

from mrdnode.toolbox.images import metrics
from support import phantoms


def test_nrmse_forgives_one_scale_factor_only():
    truth = np.array([1.0, 0.0])
    assert metrics.nrmse(7 * truth, truth) == pytest.approx(0)
    assert metrics.nrmse(np.array([1.0, 1.0]), truth) == pytest.approx(np.sqrt(0.5))
    assert metrics.nrmse(np.zeros(2), truth) == 1


def test_ssim_of_two_flat_images_is_their_luminance_term():
    assert metrics.ssim(np.full((9, 9), 0.5), np.ones((9, 9)), 1) == pytest.approx(1.0001 / 1.2501)
    image = phantoms.picture((24, 32))
    assert metrics.ssim(image, image, image.max()) == pytest.approx(1)
    assert metrics.ssim(image[::-1], image, image.max()) < 0.7


def test_curve_error_is_the_largest_gap_over_the_peak():
    labels = np.tile([0, 1, 1, 2], (3, 1))
    truth = np.array([[9, 0, 0, 1], [9, 4, 4, 1], [9, 2, 2, 1.0]])
    found = truth + [[5, 1, 1, 0], [0, 1, -1, 0], [0, 0, 0, -0.1]]  # noqa: RUF005
    assert metrics.curve_errors(found, truth, labels) == pytest.approx({1: 0.25, 2: 0.1})


def test_moving_nrmse_leaves_out_the_still_pixels():
    truth = np.array([[1e3, 3], [1e3, 1]])
    assert metrics.moving_nrmse(np.array([[1e3, 2], [1e3, 2]]), truth) == pytest.approx(np.sqrt(2 / 10), rel=1e-4)
