"""The least-squares fit of a harmonic model to motion signals, and the refinement of its rates and phases."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.harmonic.model import Cycle, Model
from mrdnode.toolbox.harmonic.signals import MotionSignal, noise_variances

# The usual second difference of a cycle's lead, from knot to knot: a rate that changes by 3% in a sixth of a turn.
_USUAL_BEND_TURNS = 0.005


class SignalFit:
    """A model's least-squares fit to motion signals (claim 9 of US 6,088,611).

    Minimises ‖values − basis(t) a − drift(t) b − nuisance c‖² over a, b and c, where the drift is quadratic in time.
    `left` is that sum of squares, and `unexplained` its share of the signals' `total`.
    """

    def __init__(self, model: Model, signals: Sequence[MotionSignal]) -> None:
        self.model, self.signals = model, signals
        self.residuals: list[MotionSignal] = []
        self._parts = []
        for times_s, values, nuisance in signals:
            scaled = (2 * times_s - times_s.min() - times_s.max()) / np.ptp(times_s)
            others = [np.polynomial.legendre.legvander(scaled, 2), *([] if nuisance is None else [nuisance])]
            columns = np.hstack([model.basis(times_s), *others])
            factor = scipy.linalg.cho_factor(columns.T @ columns + 1e-9 * len(times_s) * np.eye(columns.shape[1]))
            weights = scipy.linalg.cho_solve(factor, columns.T @ values)
            self.residuals.append(MotionSignal(times_s, values - columns @ weights))
            self._parts.append((columns, factor, weights))
        self.left = float(sum(np.sum(signal.values**2) for signal in self.residuals))
        self.total = float(sum(np.var(values, axis=0).sum() * len(values) for _, values, _ in signals))
        self.unexplained = self.left / (self.total or 1)

    @property
    def noise(self) -> float:
        """The part of `left` that is white noise."""
        return float(sum(noise_variances(values).sum() * len(values) for _, values, _ in self.residuals))

    @property
    def repeating(self) -> list[Array]:
        """`[time, channel]` for each signal: the part that the cycles explain."""
        return self._fitted(slice(2 * len(self.model)))

    @property
    def drifts(self) -> list[Array]:
        """Likewise the linear and the quadratic trend."""
        return self._fitted(slice(2 * len(self.model) + 1, 2 * len(self.model) + 3))

    def _fitted(self, some: slice) -> list[Array]:
        return [columns[:, some] @ weights[some] for columns, _, weights in self._parts]

    def slopes(self, signal: int) -> Array:
        """`[cycle, time, channel]`: how the fitted signals change with a turn of each cycle."""
        columns, _, weights = self._parts[signal]
        count = 2 * len(self.model)
        cosines, sines = weights[:count:2], weights[1:count:2]
        turned = np.stack([sines, -cosines], axis=1).reshape(-1, weights.shape[1])
        rates = 2 * np.pi * np.repeat(self.model.orders.T, 2, axis=1)
        return np.stack([columns[:, :count] @ (turned * rate[:, None]) for rate in rates])

    def with_better_rates(self) -> "SignalFit":
        """A Gauss-Newton step of the frequencies, with the amplitudes projected out."""
        rows = []
        for number, (columns, factor, _) in enumerate(self._parts):
            changes = self.slopes(number) * self.signals[number].times_s[:, None]
            rows.append(
                [(each - columns @ scipy.linalg.cho_solve(factor, columns.T @ each)).ravel() for each in changes]
            )
        misfit = np.concatenate([signal.values.ravel() for signal in self.residuals])
        reach_hz = 0.3 / np.ptp(self.signals[0].times_s)
        steps_hz = np.clip(np.linalg.lstsq(np.hstack(rows).T, misfit, rcond=1e-7)[0], -reach_hz, reach_hz)
        return self._with(
            [Cycle(cycle.frequency_hz + hz) for cycle, hz in zip(self.model.cycles, steps_hz, strict=True)]
        )

    def with_better_phases(self) -> "SignalFit":
        """A Gauss-Newton step of each cycle's leads, which are kept smooth where the signals say little."""
        times_s = np.concatenate([signal.times_s for signal in self.signals])
        slopes = [self.slopes(number) for number in range(len(self.signals))]
        # Residuals are alike from one sample to the next, so they count as less than independent noise would.
        stiffness = self.left / len(times_s) / _USUAL_BEND_TURNS**2
        cycles = []
        for number, cycle in enumerate(self.model.cycles):
            own = [each[number] for each in slopes]
            weights = np.concatenate([np.sum(slope**2, axis=1) for slope in own])
            pulls = np.concatenate([np.sum(a * b.values, axis=1) for a, b in zip(own, self.residuals, strict=True)])
            knots_s = np.asarray(cycle.knots_s)
            hats, bends = _hats(times_s, knots_s), _second_differences(len(knots_s))
            normal = hats.T @ hats.multiply(weights[:, None]) + stiffness * bends.T @ bends
            normal += scipy.sparse.identity(len(knots_s)) * (1e-3 * normal.diagonal().mean() + 1e-30)
            step = scipy.sparse.linalg.spsolve(
                normal.tocsc(), hats.T @ pulls - stiffness * bends.T @ (bends @ cycle.leads)
            )
            cycles.append(cycle.ahead_by(knots_s, np.clip(step, -0.05, 0.05)))
        return self._with(cycles)

    def _with(self, cycles: Sequence[Cycle]) -> "SignalFit":
        return SignalFit(replace(self.model, cycles=cycles), self.signals)

    def refined(self, steps: int = 12) -> "SignalFit":
        fit = self
        for _ in range(steps if len(self.model) else 0):
            better = fit.with_better_phases() if fit.model.warped else fit.with_better_rates()
            if better.left > 0.995 * fit.left:
                return min(fit, better, key=lambda each: each.left)
            fit = better
        return fit


def _hats(times_s: Array, knots_s: Array) -> scipy.sparse.csr_array:
    """Linear interpolation, as a matrix `[time, knot]`."""
    places = np.interp(times_s, knots_s, np.arange(len(knots_s)))
    before = np.minimum(places.astype(int), len(knots_s) - 2)
    shares, rows = np.concatenate([before + 1 - places, places - before]), np.tile(np.arange(len(places)), 2)
    return scipy.sparse.csr_array((shares, (rows, np.concatenate([before, before + 1]))), (len(places), len(knots_s)))


def _second_differences(count: int) -> scipy.sparse.csr_array:
    return scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count - 2, count)).tocsr()
