import numpy as np
import pytest

from mrdnode.toolbox.hypr.projection import pixel_positions
from mrdnode.toolbox.hypr.rays import Rays
from support import phantoms
from support.phantoms import complex_noise, error

SPOKES = phantoms.spokes(np.array([0.1, 1.0, 2.7]), 64)
CASES = {
    "2D": (SPOKES, (1, 24, 30)),
    "missing the centre": (SPOKES + np.array([0.004, -0.007]), (1, 24, 30)),
    "centre out": (SPOKES[:, 32:], (1, 24, 30)),
    "3D": (phantoms.spokes_3d(np.arange(5), 40) + 0.003, (10, 14, 16)),
}


@pytest.mark.parametrize("case", CASES)
def test_rays_are_the_fourier_sum_through_the_coils_and_have_its_adjoint(case):
    (k, shape), rng = CASES[case], np.random.default_rng(0)
    mask = rng.random(shape) < 0.5
    values, maps = complex_noise(rng, mask.sum()), complex_noise(rng, mask.sum(), 3)
    rays = Rays(k.astype(np.float32), pixel_positions(mask), maps, 0.5)
    direct = phantoms.direct_sum(k, shape[-k.shape[2] :])[:, mask.ravel()] @ (0.5 * values[:, None] * maps)
    assert error(rays(values), direct.reshape(*k.shape[:2], 3).swapaxes(1, 2)) < 0.03
    data = complex_noise(rng, len(k), 3, k.shape[1])
    assert np.vdot(data, rays(values)) == pytest.approx(np.vdot(rays.H(data), values), rel=1e-3)
