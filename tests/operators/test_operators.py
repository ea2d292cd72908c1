"""Each operator against a matrix written out from its definition."""

import sys
from functools import reduce

import numpy as np
import pytest
import scipy.linalg

from mrdnode.toolbox import threads
from mrdnode.toolbox.operators import (
    Diagonal,
    FiniteDifferences,
    Fourier,
    Identity,
    Nufft,
    PerFrame,
    Sampling,
    Sensitivities,
    Subspace,
    Wavelets,
    toeplitz,
)
from support import phantoms

SLICE, VOLUME, COILS, READOUTS, SAMPLES = (1, 9, 12), (5, 6, 7), 3, 10, 23
FRAMES = np.arange(READOUTS) % 4


def noise(*shape):
    return phantoms.complex_noise(np.random.default_rng(shape), *shape)


def trajectory(shape, seed=0):
    return np.random.default_rng(seed).uniform(-0.5, 0.5, (READOUTS, SAMPLES, 2 if shape[0] == 1 else 3))


def fourier_sum(k, shape):
    return phantoms.direct_sum(k, shape[-k.shape[-1] :]) / np.sqrt(np.prod(shape))


def sense(shape, seed=0):
    k, maps = trajectory(shape, seed), noise(COILS, *shape)
    matrix = fourier_sum(k, shape).reshape(READOUTS, 1, SAMPLES, -1) * maps.reshape(COILS, 1, -1)
    return Nufft(k, shape) @ Sensitivities(maps), matrix.reshape(-1, maps[0].size)


def cartesian(shape, mask_shape):
    mask, maps = noise(*mask_shape).real > -0.3, noise(COILS, *shape)
    matrix = np.broadcast_to(mask, shape).reshape(-1, 1) * fourier_sum(phantoms.cartesian_k(shape), shape)
    return Sampling(mask) @ Fourier(shape) @ Sensitivities(maps), np.vstack([matrix * one.ravel() for one in maps])


def subspace(shape):
    (encoding, matrix), basis = sense(shape), noise(3, 4)
    rows = np.repeat(basis[:, FRAMES], COILS * SAMPLES, axis=1)
    return Subspace(basis, shape).seen_by(encoding, FRAMES), np.hstack([row[:, None] * matrix for row in rows])


def per_frame():
    operators, matrices = zip(sense(SLICE, 1), sense(SLICE, 2), strict=True)
    return PerFrame(operators), scipy.linalg.block_diag(*matrices)


def differences(shape, axes, given):
    def along(axis):
        factors = [np.eye(size) for size in shape]
        factors[axis] = np.vstack([np.diff(factors[axis], axis=0), np.zeros(shape[axis])])
        return reduce(np.kron, factors)

    return FiniteDifferences(shape, given), np.vstack([along(axis) for axis in axes])


def haar():
    def step(size):
        return np.vstack([np.kron(np.eye(size // 2), pair) for pair in ([1, 1], [1, -1])]) / np.sqrt(2)

    return Wavelets((1, 5, 8), wavelet="haar", levels=1), np.kron(step(6)[:, :5], step(8))


def arithmetic():
    weights = noise(1, 9, 1)
    operator = np.float32(2) * Identity(SLICE) - Diagonal(weights) * 3j
    return operator @ Identity(SLICE), np.diag(np.broadcast_to(2 - 3j * weights, SLICE).ravel())


MODELS = {
    "slice": lambda: sense(SLICE),
    "volume": lambda: sense(VOLUME),
    "lines": lambda: cartesian(SLICE, (1, 9, 1)),
    "points": lambda: cartesian(VOLUME, VOLUME),
    "subspace of slices": lambda: subspace(SLICE),
    "subspace of volumes": lambda: subspace(VOLUME),
    "per frame": per_frame,
}
CASES = MODELS | {
    "series": lambda: (Subspace(noise(3, 4), SLICE), np.kron(noise(3, 4).T, np.eye(108))),
    "differences in space": lambda: differences(SLICE, [1, 2], None),
    "differences in time": lambda: differences((4, *VOLUME), [0], [0]),
    "haar": haar,
    "arithmetic": arithmetic,
}


def sizes(axes):
    return [axis.size for axis in axes]


@pytest.mark.parametrize("case", CASES)
def test_an_operator_is_its_matrix_and_has_an_exact_adjoint(case):
    operator, matrix = CASES[case]()
    x, y = noise(*sizes(operator.takes)), noise(*sizes(operator.gives))
    there, back = operator(x), operator.H(y)
    assert (there.shape, back.shape, there.dtype, back.dtype) == (y.shape, x.shape, np.complex64, np.complex64)
    assert phantoms.error(there, matrix @ x.ravel()) < 2e-3
    assert phantoms.error(back, matrix.conj().T @ y.ravel()) < 2e-3
    assert abs(np.vdot(y, there) - np.vdot(back, x)) < 1e-6 * np.linalg.norm(y) * np.linalg.norm(there)
    assert np.array_equal(x, noise(*x.shape))
    assert np.array_equal(y, noise(*y.shape))


@pytest.mark.parametrize("convolve", [False, True], ids=["gridded", "toeplitz"])
@pytest.mark.parametrize("weighting", ["none", "density", "twice", "complex"])
@pytest.mark.parametrize("case", MODELS)
def test_every_fast_path_is_the_normal_matrix(case, weighting, convolve, monkeypatch):
    monkeypatch.setattr(toeplitz, "pays", lambda *_, **__: convolve)
    model, matrix = MODELS[case]()
    x, varied = noise(*sizes(model.takes)), noise(*sizes(model.gives))
    density = abs(varied).mean(axis=[axis.name for axis in model.gives].index("coil"), keepdims=True)
    weighted = Diagonal(density) @ model
    normal, weights = {
        "none": (model.H @ model, 1),
        "density": (model.H @ Diagonal(density) @ model, density),
        "twice": (weighted.H @ weighted, density**2),
        "complex": (model.H @ Diagonal(varied) @ model, varied),
    }[weighting]
    expected = matrix.conj().T @ (np.broadcast_to(weights, varied.shape).ravel() * (matrix @ x.ravel()))
    assert normal(x).dtype == np.complex64
    assert phantoms.error(normal(x), expected) < 2e-3


@pytest.mark.parametrize("case", ["slice", "volume", "subspace of slices", "per frame"])
def test_the_normal_of_a_dense_trajectory_never_grids(case, monkeypatch):
    model, _ = MODELS[case]()
    monkeypatch.delattr(Nufft, "forward")
    weights = Diagonal(np.full([1] * len(model.gives), 2))
    x = noise(*sizes(model.takes))
    assert phantoms.error((model.H @ weights @ model)(x), 2 * (model.H @ model)(x)) < 1e-6


def test_a_normal_operator_keeps_its_kernels_inside_a_larger_product(monkeypatch):
    nufft, coils = Nufft(trajectory(SLICE), SLICE), Sensitivities(noise(COILS, *SLICE))
    normal, x = nufft.H @ nufft, noise(*SLICE)
    expected = coils.H(normal(coils(x)))
    monkeypatch.delattr(toeplitz, "KaiserBesselPlan")
    assert np.array_equal((coils.H @ normal @ coils)(x), expected)


def test_kernels_that_would_not_fit_in_memory_are_not_made():
    assert toeplitz.pays(np.empty((2000, 512, 2)), (1, 256, 256), 4)
    assert not toeplitz.pays(np.empty((2000, 512, 2)), (1, 256, 256), 40)


@pytest.mark.parametrize("case", MODELS)
def test_the_bits_do_not_depend_on_the_threads(case, monkeypatch):
    def result():
        model, _ = MODELS[case]()
        return (model.H @ model)(noise(*sizes(model.takes)))

    shared = result()
    monkeypatch.setattr(threads, "core_count", lambda: 1)
    assert np.array_equal(result(), shared)


@pytest.mark.parametrize("shape", [(1, 16, 24), (1, 9, 12), VOLUME])
def test_wavelets_lose_nothing_at_any_size(shape):
    wavelets, x = Wavelets(shape), noise(*shape)
    assert phantoms.error(wavelets.H(wavelets(x)), x) < 1e-6
    assert np.linalg.norm(wavelets(x)) == pytest.approx(np.linalg.norm(x), 1e-6)
    assert wavelets.unitary == (shape == (1, 16, 24))


def test_wavelets_name_their_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match=r"mrdnode\[wavelets\]"):
        Wavelets(SLICE)


def test_an_operator_prints_its_axes():
    assert repr(sense(SLICE)[0]) == "<Nufft @ Sensitivities: [z=1, y=9, x=12] to [readout=10, coil=3, sample=23]>"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda model: model(noise(9, 12)), r"takes \[z=1, y=9, x=12\], not an array of shape \(9, 12\)"),
        (lambda model: model.H(noise(10, 4, 23)), r"takes \[readout=10, coil=3, sample=23\]"),
        (lambda model: model @ model, r"Sensitivities takes \[z=1, y=9, x=12\], but Nufft gives \[readout=10"),
        (lambda model: Diagonal(np.ones((10, 4, 23))) @ model, r"Nufft gives \[readout=10, coil=3, sample=23\]"),
        (lambda model: model + Identity(SLICE), "cannot add"),
        (lambda model: model @ noise(*SLICE), "call it"),
        (lambda model: Subspace(noise(2, 3), SLICE).seen_by(model, FRAMES), "frame from 0 to 2"),
        (lambda _: Sensitivities(noise(3, 9, 12)), r"\[coil, z, y, x\]"),
        (lambda _: Fourier((9, 12)), r"\(z, y, x\)"),
        (lambda _: Nufft(trajectory(SLICE), VOLUME), r"\[readout, sample, axis=3\]"),
        (lambda _: Nufft(trajectory(SLICE) * 12, SLICE), "cycles per pixel"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake(sense(SLICE)[0])
