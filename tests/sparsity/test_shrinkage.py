import numpy as np
import pytest

from mrdnode.toolbox.sparsity import shrinkage
from mrdnode.toolbox.sparsity.shrinkage import WaveletShrinkage
from mrdnode.toolbox.sparsity.temporal import SeriesShrinkage
from support.phantoms import complex_noise


def noise(*shape):
    return complex_noise(np.random.default_rng(0), *shape).astype(np.complex64)


@pytest.mark.parametrize("apart", [1, 2])
def test_bands_are_half_sums_and_differences_and_merge_back(apart):
    parts = np.random.default_rng(0).standard_normal((3, 7, 10, 2), np.float32)
    bands = shrinkage._split(parts, [-3, -2], apart)
    down = (parts - np.roll(parts, -apart, -3)) / 2
    assert np.allclose(bands[1], (down + np.roll(down, -apart, -2)) / 2, atol=1e-6)
    assert np.linalg.norm(bands) == pytest.approx(np.linalg.norm(parts), rel=1e-5)
    assert np.allclose(shrinkage._merged(bands, [-3, -2], apart), parts, atol=1e-5)


@pytest.mark.parametrize("prior", [WaveletShrinkage, SeriesShrinkage])
@pytest.mark.parametrize("shape", [(5, 1, 13, 18), (4, 2, 3, 9, 2)])
def test_without_noise_nothing_is_shrunk(prior, shape):
    images, shrink = noise(*shape), prior()
    shrink.adapt(images, 1e-4, 1)
    assert np.allclose(shrink(images, 1), images, atol=1e-4)


def test_noise_goes_and_an_edge_stays():
    clean = np.zeros((1, 40, 50), np.complex64)
    clean[:, 8:25, 10:33] = 20
    noisy, shrink = clean + noise(1, 40, 50), WaveletShrinkage()
    shrink.adapt(noisy, float(np.std(noisy - clean)), 2)
    assert np.linalg.norm(shrink(noisy, 1) - clean) < 0.7 * np.linalg.norm(noisy - clean)
