import numpy as np
import pytest

from mrdnode.toolbox.operators import Sensitivities, Subspace
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.sense import CgSense
from support import phantoms

SHAPE = (1, 10, 12)


def scan(spokes):
    """A trajectory, maps, their encoding matrix `[spoke, coil, sample, pixel]`, and data."""
    rng, k = np.random.default_rng(0), phantoms.spokes(1.94161 * np.arange(spokes), 16)
    maps = phantoms.complex_noise(rng, 3, *SHAPE) / 3
    matrix = phantoms.direct_sum(k, SHAPE[1:]).reshape(spokes, 1, 16, -1) * maps.reshape(3, 1, -1) / np.sqrt(120)
    return k, maps, matrix, phantoms.complex_noise(rng, spokes, 3, 16)


def dense_solve(matrix, weights, data, damping):
    back = (matrix.conj() * weights[:, None, :, None]).reshape(data.size, -1).T
    return np.linalg.solve(back @ matrix.reshape(data.size, -1) + np.diag(damping), back @ data.ravel())


@pytest.mark.parametrize("spokes", [4, 11], ids=["gridded", "toeplitz"])
def test_cg_sense_minimises_its_objective(spokes):
    k, maps, matrix, data = scan(spokes)
    guess = np.linspace(0, 2j, 120, dtype=np.complex64)
    weights = np.minimum(Gridder(k, SHAPE).weights, 1)
    damping = 30 * 3e-3 / 2**2 / np.maximum(abs(guess) / 2, 0.05)
    expected = guess + dense_solve(matrix, weights, data - matrix @ guess, damping)
    found = CgSense(k, SHAPE)(data, maps, guess.reshape(SHAPE), iterations=60, noise_variance=3e-3, smoothing=0)
    assert phantoms.error(found, expected) < 5e-3

    # Total variation, with the edges of that first result.
    pixels = np.eye(120).reshape(10, 12, 120)
    steps = np.stack([np.diff(pixels, axis=axis, append=pixels.take([-1], axis)).reshape(120, 120) for axis in (0, 1)])
    edges = np.hypot(np.linalg.norm(steps @ expected, axis=0) / 3e-3**0.5, 0.5)
    roughness = sum(step.T * (20 * 0.15 / edges) @ step for step in steps)
    back = (matrix.conj() * weights[:, None, :, None]).reshape(data.size, -1).T
    normal = back @ matrix.reshape(data.size, -1) + np.diag(damping)
    smooth = np.linalg.solve(normal + roughness, normal @ expected)
    found = CgSense(k, SHAPE)(data, maps, guess.reshape(SHAPE), iterations=120, noise_variance=3e-3, smoothing=20)
    assert phantoms.error(found, smooth) < 0.01 < 0.1 < phantoms.error(expected, smooth)


def test_a_subspace_fit_damps_each_component_by_its_own_amount():
    k, maps, matrix, data = scan(12)
    basis, frames = phantoms.complex_noise(np.random.default_rng(1), 2, 4) / 2, np.arange(12) // 3
    gridder, damping = Gridder(k, SHAPE), np.array([0.05, 0.5])
    model = Subspace(basis, SHAPE).seen_by(gridder.nufft @ Sensitivities(maps), frames)
    both = np.concatenate([matrix * course[frames, None, None, None] for course in basis], axis=3)
    expected = dense_solve(both, gridder.weights, data, np.repeat(damping, 120))
    assert phantoms.error(gridder.least_squares(model, data, 60, damping=damping), expected) < 5e-3
