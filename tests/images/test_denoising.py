import numpy as np
import pytest

from mrdnode.toolbox.images.denoising import non_local_bayes, non_local_means
from support import phantoms

RNG = np.random.default_rng(0)


def patch(plane, y, x):
    return np.roll(plane, (2 - y, 2 - x), (0, 1))[:5, :5].ravel()


def test_non_local_means_is_its_direct_sum():
    plane = phantoms.complex_noise(RNG, 9, 12)
    others = np.array([patch(plane, 1 + dy, 7 + dx) for dy in range(-3, 3) for dx in range(-3, 3)])
    weights = np.exp(-np.mean(np.abs(others - patch(plane, 1, 7)) ** 2, axis=1) / 2**2)
    assert non_local_means(plane, 2, 3)[1, 7] == pytest.approx(weights @ others[:, 12] / weights.sum(), abs=1e-5)


def test_non_local_bayes_is_its_direct_sum():
    plane = phantoms.complex_noise(RNG, 8, 10)
    total, counts = np.zeros(80, complex), np.zeros(80)
    for y, x in np.ndindex(4, 5):
        centres = [(2 * y + dy, 2 * x + dx) for dy in range(-2, 2) for dx in range(-2, 2)]
        group = np.array([patch(plane, *centre) for centre in centres]).T
        mean, covariance = group.mean(axis=1, keepdims=True), np.cov(group)
        estimates = mean + covariance @ np.linalg.inv(covariance + 1.5**2 * np.eye(25)) @ (group - mean)
        for centre, estimate in zip(centres, estimates.T, strict=True):
            total[places := patch(np.arange(80).reshape(8, 10), *centre)] += estimate
            counts[places] += 1
    assert phantoms.error(non_local_bayes(plane, 1.5, 5), total / counts) < 1e-5


@pytest.mark.parametrize(("method", "search_px"), [(non_local_means, 5), (non_local_bayes, 25)])
def test_noise_goes_and_edges_stay(method, search_px):
    truth = np.zeros((41, 50), np.float32)
    truth[8:30, 10:24], truth[20:36, 30:44] = 20, 10
    cleaned = method(truth + RNG.standard_normal(truth.shape, np.float32), 2, search_px)
    assert cleaned.dtype == np.float32
    assert np.std(cleaned - truth) < 0.5
