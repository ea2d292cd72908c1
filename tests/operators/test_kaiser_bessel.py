from unittest import mock

import numpy as np
import pytest

from mrdnode.toolbox import threads
from mrdnode.toolbox.operators.kaiser_bessel import KaiserBesselPlan
from mrdnode.toolbox.trajectories.density import density_weights
from mrdnode.toolbox.trajectories.gridding import Gridder
from support import phantoms
from support.phantoms import complex_noise, error

SHAPES = [(20, 33), (9, 6), (6, 11, 14)]


def random_case(shape, coils):
    rng = np.random.default_rng(1)
    k = rng.uniform(-0.5, 0.5, (7, 40, len(shape))).astype(np.float32)
    k[0, 0], k[0, 1], k[0, 2] = 0.5, -0.5, 0
    return k, complex_noise(rng, coils, *shape), complex_noise(rng, 7, coils, 40)


@pytest.mark.parametrize("coils", [1, 5])
@pytest.mark.parametrize("shape", SHAPES)
def test_both_directions_match_the_direct_sum(shape, coils):
    k, images, data = random_case(shape, coils)
    matrix, nufft = phantoms.direct_sum(k, shape), KaiserBesselPlan(k, shape)
    assert error(nufft.forward(images).swapaxes(0, 1), images.reshape(coils, -1) @ matrix.T) < 2e-3
    assert error(nufft.adjoint(data), data.swapaxes(0, 1).reshape(coils, -1) @ matrix.conj()) < 2e-3


@pytest.mark.parametrize("shape", SHAPES)
def test_adjointness(shape):
    k, images, data = random_case(shape, 3)
    nufft = KaiserBesselPlan(k, shape)
    assert np.vdot(data, nufft.forward(images)) == pytest.approx(np.vdot(nufft.adjoint(data), images), rel=1e-4)


def test_the_number_of_threads_changes_no_bit():
    k, _, data = random_case((40, 50), 3)
    with mock.patch.object(threads, "thread_count", return_value=1):
        alone = KaiserBesselPlan(k, (40, 50)).adjoint(data)
    assert np.array_equal(KaiserBesselPlan(k, (40, 50)).adjoint(data), alone)


def test_data_of_the_wrong_size_never_reach_the_kernel():
    k, images, data = random_case((8, 8), 2)
    with pytest.raises(ValueError, match="7 readouts of 40"):
        KaiserBesselPlan(k, (8, 8)).adjoint(data[:, :, 1:])
    with pytest.raises(ValueError, match="expected images"):
        KaiserBesselPlan(k, (8, 9)).forward(images)
    with pytest.raises(ValueError, match="not finite"):
        KaiserBesselPlan(k * np.nan, (8, 8))


TRAJECTORIES = {
    "half turn": phantoms.spokes(np.pi * np.arange(90) / 90, 96),
    "four times the views": phantoms.spokes(np.pi * np.arange(360) / 360, 96),
    "full turn, each line twice": phantoms.spokes(2 * np.pi * np.arange(180) / 180, 96),
    "golden angle": phantoms.spokes(1.94161 * np.arange(150), 96),
    "centre out": phantoms.spokes(2 * np.pi * np.arange(180) / 180, 96)[:, 48:],
    "partial echo": phantoms.spokes(2 * np.pi * np.arange(181) / 181, 96)[:, 30:],
    "spiral": phantoms.spiral(6, 48),
}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_gridding_gives_the_object_at_its_own_intensity(name):
    k, shape = TRAJECTORIES[name].astype(np.float32), (40, 48)
    image = Gridder(k, (1, *shape))(phantoms.coil_kspace(k, shape, 1))
    assert error(np.abs(image), phantoms.picture(shape, round_kspace=True)) < 0.04


def test_gridding_of_3d_spokes():
    k, shape = phantoms.spokes_3d(np.arange(1500), 48).astype(np.float32), (16, 20, 24)
    image = Gridder(k, shape)(phantoms.coil_kspace(k, shape, 1))
    assert error(np.abs(image), phantoms.picture(shape, round_kspace=True)) < 0.04


@pytest.mark.parametrize("views", [1, 3, 10, 200])
def test_radial_weights_add_up_to_the_disc(views):
    k = phantoms.spokes(np.pi * np.arange(views) / views, 128)
    assert density_weights(k, (64, 64)).sum() == pytest.approx(np.pi / 4, rel=0.01)
