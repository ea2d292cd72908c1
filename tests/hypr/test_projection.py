import numpy as np
import pytest

from mrdnode.toolbox.hypr.projection import Projector, pixel_positions
from mrdnode.toolbox.trajectories.spokes import as_spokes
from support import phantoms
from support.phantoms import complex_noise, error

CASES = {
    "2D": (phantoms.spokes(np.array([0.1, 1.0, 2.7]), 64), (1, 24, 30)),
    "2D, between the harmonics": (phantoms.spokes(np.array([0.4, 2.0]), 128)[:, 21::2], (1, 24, 30)),
    "Radon planes": (phantoms.spokes_3d(np.arange(5), 40), (10, 14, 16)),
}


@pytest.mark.parametrize("name", CASES)
def test_projection_is_the_fourier_sum_and_has_an_adjoint(name):
    k, shape = CASES[name]
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < 0.3
    projector = Projector(as_spokes(k), pixel_positions(mask))
    values, samples = complex_noise(rng, mask.sum(), 2), complex_noise(rng, *k.shape[:2], 2)
    matrix = phantoms.direct_sum(k, shape[-k.shape[2] :])[:, mask.ravel()]
    assert error(projector.forward(values), matrix @ values) < 0.02
    assert np.vdot(samples, projector.forward(values)) == pytest.approx(
        np.vdot(projector.adjoint(samples), values), rel=1e-3
    )


def test_only_spokes_are_taken_for_spokes():
    assert as_spokes(phantoms.spiral(4, 32)) is None
    assert as_spokes(phantoms.cartesian_k((16, 16))) is None
    assert as_spokes(phantoms.cartesian_k((16, 16))[7:10]) is None
    assert as_spokes(phantoms.spokes(np.arange(3.0), 32) + 0.01).evenly_sampled
