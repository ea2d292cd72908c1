import numpy as np
import pytest

from mrdnode.toolbox.images.mip import colour_mip, turned_mips


@pytest.mark.parametrize(("angle_deg", "columns"), [(0, [4]), (180, [-4]), (90, [-6, -5]), (-90, [6, 7])])
def test_a_thick_voxel_lands_where_the_turn_takes_it(angle_deg, columns):
    volume = np.zeros((8, 3, 12), np.float32)
    volume[4 + 3, 1, 6 + 4] = 5
    (mip,) = turned_mips(volume, 2, [angle_deg])
    assert np.flatnonzero(mip[1]).mean() - mip.shape[1] // 2 == pytest.approx(np.mean(columns), abs=0.5)
    assert mip.max() == 5
    assert not mip[[0, 2]].any()


def test_the_brightest_voxel_of_a_ray_gives_its_colour():
    hues, brightness = np.array([[[0.0, 0]], [[1, 0.5]]]), np.array([[[4.0, 0.5]], [[2, 1]]])
    assert colour_mip(hues, brightness)[:, 0, 0].T.tolist() == [[255, 0, 0], [0, 127, 0]]
