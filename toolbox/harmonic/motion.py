"""Finds the cycles of a harmonic model in signals that follow the motion, and fits their rates and phases."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.harmonic.model import BREATH_BELOW_HZ, Cycle, Model

_COMPONENTS = 8
_FEWEST_TURNS = 1.5
_LEAST_PROMINENCE = 25  # of a peak over the median of the spectrum around it
# For a first, second, third and fourth cycle: the least share of all the variation, and of what is left of it.
_LEAST_SHARES = ((0, 0), (1e-4, 0), (1e-3, 0.15), (1e-3, 0.15))
_KNOTS_PER_TURN = 6
_USUAL_BEND_TURNS = 0.005  # the second difference of a cycle's lead, from knot to knot


class Probe(NamedTuple):
    """Real signals that follow the motion."""

    times_s: Array
    values: Array  # [time, channel]
    nuisance: Array | None = None  # [time, column]: known courses that are not motion

    @classmethod
    def compressed(cls, times_s: Array, samples: Array) -> Self:
        """The principal components of the changes in complex `samples[time, ...]`."""
        flat = np.ascontiguousarray(samples.reshape(len(samples), -1), complex).view(float)
        flat = flat - flat.mean(axis=0)
        modes = np.random.default_rng(0).normal(size=(flat.shape[1], 2 * _COMPONENTS))
        for _ in range(3):
            modes = np.linalg.qr(flat.T @ (flat @ modes))[0]
        left, strengths, _ = np.linalg.svd(flat @ modes, full_matrices=False)
        return cls(times_s, (left * strengths)[:, :_COMPONENTS])


class Fit:
    """A model's least-squares fit to probes, beside a slow drift."""

    def __init__(self, model: Model, probes: Sequence[Probe]) -> None:
        self.model, self.probes = model, probes
        self.residuals: list[Probe] = []
        self._parts = []
        for times_s, values, nuisance in probes:
            scaled = (2 * times_s - times_s.min() - times_s.max()) / np.ptp(times_s)
            others = [np.polynomial.legendre.legvander(scaled, 2), *([] if nuisance is None else [nuisance])]
            columns = np.hstack([model.basis(times_s), *others])
            factor = scipy.linalg.cho_factor(columns.T @ columns + 1e-9 * len(times_s) * np.eye(columns.shape[1]))
            weights = scipy.linalg.cho_solve(factor, columns.T @ values)
            self.residuals.append(Probe(times_s, values - columns @ weights))
            self._parts.append((columns, factor, weights))
        self.left = float(sum(np.sum(probe.values**2) for probe in self.residuals))
        self.unexplained = self.left / (sum(np.var(values, axis=0).sum() * len(values) for _, values, _ in probes) or 1)

    def slopes(self, probe: int) -> Array:
        """`[cycle, time, channel]`: how the fitted signals change with a turn of each cycle."""
        columns, _, weights = self._parts[probe]
        count = 2 * len(self.model)
        cosines, sines = weights[:count:2], weights[1:count:2]
        turned = np.stack([sines, -cosines], axis=1).reshape(-1, weights.shape[1])
        rates = 2 * np.pi * np.repeat(self.model.orders.T, 2, axis=1)
        return np.stack([columns[:, :count] @ (turned * rate[:, None]) for rate in rates])

    def with_better_rates(self) -> "Fit":
        """A Gauss-Newton step of the frequencies, with the amplitudes projected out."""
        rows = []
        for number, (columns, factor, _) in enumerate(self._parts):
            changes = self.slopes(number) * self.probes[number].times_s[:, None]
            rows.append(
                [(each - columns @ scipy.linalg.cho_solve(factor, columns.T @ each)).ravel() for each in changes]
            )
        misfit = np.concatenate([probe.values.ravel() for probe in self.residuals])
        reach_hz = 0.3 / np.ptp(self.probes[0].times_s)
        steps_hz = np.clip(np.linalg.lstsq(np.hstack(rows).T, misfit, rcond=1e-7)[0], -reach_hz, reach_hz)
        return self._with(
            [Cycle(cycle.frequency_hz + hz) for cycle, hz in zip(self.model.cycles, steps_hz, strict=True)]
        )

    def with_better_phases(self) -> "Fit":
        """A Gauss-Newton step of each cycle's leads, which are kept smooth where the probes say little."""
        times_s = np.concatenate([probe.times_s for probe in self.probes])
        slopes = [self.slopes(number) for number in range(len(self.probes))]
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

    def _with(self, cycles: Sequence[Cycle]) -> "Fit":
        return Fit(replace(self.model, cycles=cycles), self.probes)

    def refined(self, steps: int = 12) -> "Fit":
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


def on_one_clock(probes: Sequence[Probe]) -> tuple[Array, Array]:
    """Even times, and all channels `[channel, time]` at them."""
    start_s, end_s = min(probe.times_s.min() for probe in probes), max(probe.times_s.max() for probe in probes)
    times_s = np.linspace(start_s, end_s, max(len(np.unique(probe.times_s)) for probe in probes))
    return times_s, np.array([np.interp(times_s, at_s, channel) for at_s, values, _ in probes for channel in values.T])


def spectrum(probes: Sequence[Probe]) -> tuple[Array, Array]:
    """Frequencies, and the energy of a sinusoid at each."""
    times_s, signals = on_one_clock(probes)
    size, window = scipy.fft.next_fast_len(8 * len(times_s)), np.hanning(len(times_s))
    powers = np.sum(np.abs(scipy.fft.rfft(signals * window, size)) ** 2, axis=0) * 2 * len(window) / window.sum() ** 2
    return scipy.fft.rfftfreq(size, times_s[1] - times_s[0]), powers


def _next_fundamental_hz(fit: Fit, first: Fit) -> float | None:
    hz, powers = spectrum(fit.residuals)
    bin_hz, count = 1 / np.ptp(fit.probes[0].times_s), len(fit.model.cycles)
    floor = scipy.ndimage.median_filter(powers[::8], 81, mode="mirror").repeat(8)[: len(hz)]
    peaks = (hz > _FEWEST_TURNS * bin_hz) & (powers > _LEAST_PROMINENCE * np.minimum(floor, np.median(powers)))
    peaks &= (powers == scipy.ndimage.maximum_filter1d(powers, 9)) & (powers > 0)
    of_all, of_rest = _LEAST_SHARES[count]
    if not peaks.any() or powers[peaks].max() < max(of_all * first.left, of_rest * fit.left):
        return None
    if not count:
        # The lowest strong peak is a fundamental, whereas the highest may be a harmonic.
        lowest_hz = hz[peaks & (powers > 0.05 * powers[peaks].max())][0]
        peaks &= hz < 1.5 * lowest_hz
    best = int(np.argmax(powers * peaks))
    # A fundamental that coincides with a harmonic of a slower cycle has been taken up by that.
    whole, lowest_hz = (
        spectrum(first.residuals)[1],
        2.1 * min((c.frequency_hz for c in fit.model.cycles), default=np.inf),
    )
    for order in (3, 2):
        near = np.abs(hz - hz[best] / order) < 0.6 * bin_hz
        known = any(abs(hz[best] / order - cycle.frequency_hz) < bin_hz for cycle in fit.model.cycles)
        hidden = hz[best] / order > max(lowest_hz, BREATH_BELOW_HZ) and whole[near].max() > powers[best]
        if not known and (hidden or (powers * peaks)[near].max() > 0.2 * powers[best]):
            return float(hz[best] / order)
    return float(hz[best])


def followed(frequency_hz: float, probes: Sequence[Probe]) -> Cycle:
    """A cycle with the phase of the probes' strongest oscillation near this frequency."""
    times_s, signals = on_one_clock(probes)
    width = 0.5 / frequency_hz / (times_s[1] - times_s[0])
    near = scipy.ndimage.gaussian_filter1d(
        signals * np.exp(-2j * np.pi * frequency_hz * times_s), width, mode="constant"
    )
    leads = np.unwrap(np.angle(np.linalg.svd(near, full_matrices=False)[2][0])) / (2 * np.pi)
    knots_s = np.linspace(times_s[0], times_s[-1], round(_KNOTS_PER_TURN * frequency_hz * np.ptp(times_s)) + 3)
    return Cycle(frequency_hz).ahead_by(knots_s, np.interp(knots_s, times_s, leads))


def find_families(probes: Sequence[Probe], harmonics: int, warp: bool, given_hz: Sequence[float] = ()) -> Fit:
    """Adds one cycle at a time, with its harmonics and sidebands, until nothing periodic is left."""
    times_s = max((probe.times_s for probe in probes), key=len)
    fit = first = Fit(Model.of_lines([]), probes)
    for number in range(len(given_hz) or len(_LEAST_SHARES)):
        frequency_hz = sorted(given_hz)[number] if given_hz else _next_fundamental_hz(fit, first)
        if frequency_hz is None:
            break
        cycles = [*fit.model.cycles, followed(frequency_hz, fit.residuals) if warp else Cycle(frequency_hz)]
        for most in sorted({min(3, harmonics), harmonics}):
            model = Model.of_families(cycles, most, times_s)
            fit = Fit(model.only(range(min(len(model), len(times_s) // 6))), probes)
            # Free phases of the first cycle alone would bend to imitate the second.
            if number if warp else not given_hz:
                fit = fit.refined()
            cycles = list(fit.model.cycles)
    return fit.refined() if warp and len(fit.model.cycles) == 1 else fit
