"""The estimators of frequencies, phases and amplitudes, each against signals whose answer is known."""

import numpy as np
import pytest

from mrdnode.toolbox.harmonic import amplitudes
from mrdnode.toolbox.harmonic.amplitudes import Line
from mrdnode.toolbox.harmonic.fundamentals import find_families
from mrdnode.toolbox.harmonic.linear_prediction import predicted_frequencies_hz, prediction_roots
from mrdnode.toolbox.harmonic.model import Model
from mrdnode.toolbox.harmonic.signal_fit import SignalFit
from mrdnode.toolbox.harmonic.signals import MotionSignal
from support import phantoms

TIMES_S = np.arange(-15, 15, 0.02)


def mixed(*waves, noise=0.02):
    rng = np.random.default_rng(0)
    values = np.column_stack(waves) @ rng.normal(size=(len(waves), 4))
    return MotionSignal(TIMES_S, values + noise * rng.normal(size=values.shape))


def test_prediction_finds_the_roots_of_damped_exponentials():
    roots = np.exp([0.3j, -1.1j - 0.02, 2j])
    signals = np.array([[1, 2, 0], [0, 1j, 3]]) @ roots[:, None] ** np.arange(30)
    assert np.sort_complex(prediction_roots(signals, 3)) == pytest.approx(np.sort_complex(roots))


def test_prediction_gives_hertz_and_least_squares_corrects_them():
    signal = mixed(*np.cos(2 * np.pi * np.outer([0.27, 1.13], TIMES_S)))
    assert sorted(predicted_frequencies_hz(signal.values.T, 50)[:2]) == pytest.approx([0.27, 1.13], abs=2e-3)
    refined = SignalFit(Model.of_lines([0.26, 1.14]), [signal]).refined()
    assert refined.model.frequencies_hz == pytest.approx([0.27, 1.13], abs=1e-4)


def test_the_warp_follows_a_known_phase():
    turns = 1.1 * TIMES_S + 0.1 * np.sin(2 * np.pi * 0.3 * TIMES_S)
    signal = mixed(np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns), 0.3 * np.cos(4 * np.pi * turns))
    (cycle,) = find_families([signal], 4, warp=True, given_hz=[1.1]).model.cycles
    assert np.std(cycle.turns(TIMES_S) - turns) < 0.004


def test_the_learnt_prior_does_as_well_as_the_true_one():
    """Twelve frequencies are offered to 30 passes, but two waveforms made of four of them are all that is there."""
    rng, count, passes = np.random.default_rng(0), 12, 30
    basis = Model.of_lines(0.31 * np.arange(1, 13)).basis(rng.uniform(0, 40, count * passes))
    waveforms = np.pad(rng.normal(size=(8, 2)), ((0, 16), (0, 0)))
    true = np.einsum("bw,wlcs->blcs", waveforms, phantoms.complex_noise(rng, 2, count, 2, 20))
    labels = np.arange(count * passes) % count
    data = np.einsum("rb,brcs->rcs", basis, true[:, labels]) + phantoms.complex_noise(rng, len(labels), 2, 20)
    lines = [Line(np.flatnonzero(labels == label), 0.3) for label in range(count)]
    found, residuals = amplitudes.fit(basis, data, lines, amplitudes.learn(basis, data, lines, np.ones(12)))
    assert 2 < np.mean(np.abs(residuals) ** 2) < 2.5  # the noise, and the error of a fit to 29 passes
    best = np.empty_like(true)
    for label, line in enumerate(lines):
        columns = basis[line.rows] @ waveforms
        weights = np.linalg.solve(columns.T @ columns + np.eye(2), columns.T)
        best[:, label] = np.tensordot(waveforms @ weights, data[line.rows], 1)
    assert phantoms.error(found[1:], true) < 1.5 * phantoms.error(best, true)
