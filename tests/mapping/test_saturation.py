import numpy as np

from mrdnode.toolbox.mapping.saturation import filled, small_patches


def test_only_small_holes_are_filled():
    values = np.full((2, 12, 14), 5.0)
    values[:, 1:4, 1:5] = values[0, 6:11, 6:12] = 0
    expected = np.full_like(values, 5)
    expected[0, 6:11, 6:12] = 0
    assert np.allclose(filled(values, small_patches(values == 0, 20)), expected)
