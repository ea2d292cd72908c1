import numpy as np
import pytest

from mrdnode.toolbox.operators import Diagonal, FiniteDifferences, Identity, Nufft, Sensitivities, Wavelets
from mrdnode.toolbox.solvers import L1, conjugate_gradients, proximal, proximal_gradient
from support import phantoms

SHAPE = (1, 8, 16)


@pytest.fixture
def problem():
    """A model, its matrix, and data."""
    rng = np.random.default_rng(0)
    k, maps = rng.uniform(-0.5, 0.5, (10, 20, 2)), phantoms.complex_noise(rng, 3, *SHAPE)
    matrix = phantoms.direct_sum(k, SHAPE[1:]).reshape(10, 1, 20, -1) * maps.reshape(3, 1, -1) / np.sqrt(128)
    return Nufft(k, SHAPE) @ Sensitivities(maps), matrix.reshape(600, -1), phantoms.complex_noise(rng, 10, 3, 20)


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_conjugate_gradients_match_a_dense_solve(problem, scale):
    model, matrix, data = problem
    found = conjugate_gradients(model.H @ model + 0.5 * Identity(SHAPE), model.H(data * scale), iterations=25)
    expected = np.linalg.solve(matrix.conj().T @ matrix + 0.5 * np.eye(128), matrix.conj().T @ data.ravel())
    assert found.dtype == np.complex64
    assert phantoms.error(found / scale, expected) < 2e-3


def test_without_a_penalty_the_proximal_solver_finds_least_squares(problem):
    model, matrix, data = problem
    found = proximal_gradient(model.H @ model, model.H(data), iterations=150)
    assert found.dtype == np.complex64
    assert phantoms.error(found, np.linalg.lstsq(matrix, data.ravel())[0]) < 5e-3


@pytest.mark.parametrize("gain", [1, 1e-6])
def test_wavelet_sparsity_meets_the_conditions_of_optimality(problem, gain):
    model, matrix, data = problem
    wavelets, weight, scaled = Wavelets(SHAPE), 3.0, gain * model
    found = gain * proximal_gradient(scaled.H @ scaled, scaled.H(data), L1(wavelets, weight * gain))
    pull = wavelets((matrix.conj().T @ (data.ravel() - matrix @ found.ravel())).reshape(SHAPE))
    coefficients = wavelets(found)
    kept = abs(coefficients) > 1e-5
    assert 0.2 < kept.mean() < 0.8
    assert phantoms.error(pull[kept], weight * np.sign(coefficients[kept])) < 5e-3
    assert abs(pull[~kept]).max() <= weight * 1.005


def test_total_variation_lowers_a_step_by_the_weight_over_its_width():
    step = np.broadcast_to(np.where(np.arange(16) < 6, 2j, 0), SHAPE)
    found = proximal_gradient(Identity(SHAPE), step, L1(FiniteDifferences(SHAPE), 0.9, joint=True), iterations=300)
    assert phantoms.error(found, np.where(step, 2j - 0.9j / 6, 0.9j / 10)) < 2e-3


@pytest.mark.parametrize("joint", [False, True])
def test_two_penalties_match_a_dense_admm(problem, joint):
    model, matrix, data = problem
    differences = FiniteDifferences(SHAPE)
    both = np.vstack([np.stack([differences(one.reshape(SHAPE)).ravel() for one in np.eye(128)], 1), np.eye(128)])
    inverse = np.linalg.inv(matrix.conj().T @ matrix + 5 * both.conj().T @ both)
    right_side, split, dual = matrix.conj().T @ data.ravel(), np.zeros(384), np.zeros(384)
    for _ in range(500):
        expected = inverse @ (right_side + 5 * both.conj().T @ (split - dual))
        total = (both @ expected + dual).reshape(3, -1)
        sizes = abs(total)
        if joint:
            sizes[:2] = np.hypot(*sizes[:2])
        split = (total * np.maximum(1 - np.array([[0.6], [0.6], [0.4]]) / 5 / (sizes + 1e-30), 0)).ravel()
        dual = total.ravel() - split
    found = proximal_gradient(model.H @ model, model.H(data), L1(differences, 0.6, joint), L1(Identity(SHAPE), 0.4))
    assert phantoms.error(found, expected) < 5e-3


def test_a_step_that_is_too_long_is_shortened(monkeypatch):
    monkeypatch.setattr(proximal, "largest_eigenvalue", lambda *_: 1.0)
    weights = np.linspace(1, 30, 128).reshape(SHAPE)
    assert phantoms.error(proximal_gradient(Diagonal(weights), np.ones(SHAPE)), 1 / weights) < 2e-3


@pytest.mark.parametrize("solver", [conjugate_gradients, proximal_gradient])
def test_no_data_give_no_image_and_bad_input_is_named(problem, solver):
    model, _, data = problem
    assert not solver(model.H @ model, model.H(0 * data)).any()
    with pytest.raises(ValueError, match="not finite"):
        solver(model.H @ model, np.full(SHAPE, np.nan))
    with pytest.raises(ValueError, match=r"model\.H @ model"):
        solver(model, model.H(data))


def test_forty_plain_iterations_recover_a_phantom_from_32_spokes():
    shape, k = (128, 128), phantoms.spokes(np.radians(111.25) * np.arange(32), 256)
    data = phantoms.coil_kspace(k, shape, 8) + 0.02 * phantoms.complex_noise(np.random.default_rng(0), 32, 8, 256)
    kspace = np.moveaxis(phantoms.coil_kspace(phantoms.cartesian_k(shape), shape, 8), 1, 0)
    coil_images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2))
    truth = np.linalg.norm(coil_images, axis=0)
    model = Nufft(k, (1, *shape)) @ Sensitivities((coil_images / truth)[:, None])
    image = conjugate_gradients(model.H @ model, model.H(data), iterations=40)
    assert phantoms.correlation(abs(image), truth) > 0.98
    assert phantoms.error(abs(image), truth) < 0.1
