"""The generalized harmonic model: every signal is a constant plus sinusoids, whose phases are those of a few cycles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from mrdnode.toolbox.arrays import Array

BREATH_BELOW_HZ = 0.6  # 36 a minute: faster than a resting breath, and slower than a resting heart

# The breath carries the heart along, which puts lines at p times the heart's rate plus q times the breath's.
_SIDEBAND_ORDERS = (range(1, 7), (-4, -3, -2, -1, 1, 2, 3, 4))
_SAME_TERM = 0.9  # of coherence; fitting two such terms apart would raise the noise more than twofold
_TIMES_COMPARED = 2000  # gives a coherence to about 0.02


@dataclass(frozen=True, eq=False)
class Cycle:
    """A motion that repeats. It is ahead of its mean rate by `leads` turns at the times `knots_s`."""

    frequency_hz: float
    knots_s: Array | Sequence[float] = (0.0,)
    leads: Array | Sequence[float] = (0.0,)

    def turns(self, times_s: Array) -> Array:
        return np.asarray(self.frequency_hz * times_s + np.interp(times_s, self.knots_s, self.leads))

    def ahead_by(self, knots_s: Array, leads: Array) -> "Cycle":
        """With further leads, whose trend goes into the mean rate."""
        leads = leads + np.interp(knots_s, self.knots_s, self.leads)
        slope_hz, offset = np.polyfit(knots_s, leads, 1)
        return Cycle(self.frequency_hz + slope_hz, knots_s, leads - slope_hz * knots_s - offset)


class Alias(NamedTuple):
    """Two terms that some sample times cannot tell apart. -1 is the constant."""

    first: int
    second: int


@dataclass(frozen=True, eq=False)
class Model:
    """S(k, t) = α₀(k) + Σₘ αₘ(k) exp(±2πi orders[m] · turns(t)): equations 5 and 9 of US 6,088,611.

    Times are in seconds. For steady cycles turns(t) = frequency_hz · t, which is the published form.
    """

    cycles: Sequence[Cycle]
    orders: Array  # [term, cycle]: a term turns so many times with each cycle

    @classmethod
    def of_lines(cls, frequencies_hz: Sequence[float] | Array) -> Self:
        return cls([Cycle(float(hz)) for hz in frequencies_hz], np.eye(len(frequencies_hz), dtype=int))

    @classmethod
    def of_families(cls, cycles: Sequence[Cycle], harmonics: int, times_s: Array) -> Self:
        """Harmonics of all and sidebands of the first two, simplest first, as far as `times_s` tell them apart."""
        units = np.eye(len(cycles), dtype=int)
        orders = [order * unit for order in range(1, harmonics + 1) for unit in units]
        if len(cycles) > 1:
            slow, fast = sorted(units[:2], key=lambda unit: cycles[unit.argmax()].frequency_hz)
            orders += [p * fast + q * slow for p, q in product(*_SIDEBAND_ORDERS) if p + abs(q) <= harmonics]
        model = cls(cycles, np.array(orders, int).reshape(len(orders), len(cycles)))
        model = model.only(np.argsort(model.complexity, kind="stable"))
        nyquist_hz = 0.5 * len(np.unique(times_s)) / np.ptp(times_s)
        model = model.only(np.flatnonzero((model.frequencies_hz < nyquist_hz) | (model.complexity == 1)))
        some_s = np.random.default_rng(0).permutation(times_s)[:_TIMES_COMPARED]
        kept, alike = [-1], model.coherence(some_s) > _SAME_TERM
        for term in range(len(model)):
            if not alike[term, kept].any():
                kept.append(term)
        return model.only(kept[1:])

    def __len__(self) -> int:
        return len(self.orders)

    def only(self, terms: Array | Sequence[int]) -> Self:
        return replace(self, orders=self.orders[np.asarray(terms, int)])

    @property
    def frequencies_hz(self) -> Array:
        return np.asarray(np.abs(self.orders @ [cycle.frequency_hz for cycle in self.cycles]))

    @property
    def complexity(self) -> Array:
        """1 for a fundamental. The power of a term falls with it."""
        return np.asarray(np.abs(self.orders).sum(axis=1) + 1.5 * (np.count_nonzero(self.orders, axis=1) - 1))

    @property
    def warped(self) -> bool:
        return any(len(cycle.knots_s) > 1 for cycle in self.cycles)

    def phasors(self, times_s: Array) -> Array:
        """`[time, term]`"""
        turns = np.array([cycle.turns(times_s) for cycle in self.cycles]).reshape(len(self.cycles), len(times_s))
        return np.asarray(np.exp(2j * np.pi * (self.orders @ turns).T), order="C")

    def basis(self, times_s: Array) -> Array:
        """`[time, column]`: the cosine and sine of each term in turn, which span its frequency and the negative."""
        return self.phasors(times_s).view(float)

    def coherence(self, times_s: Array) -> Array:
        """`[term, term]`, with the constant last: 1 where equation 7 of the patent fails, for either sign."""
        phasors = np.column_stack([self.phasors(times_s), np.ones(len(times_s))])
        same = np.abs(phasors.conj().T @ phasors) * (1 - np.eye(len(self) + 1))
        return np.asarray(np.maximum(same, np.abs(phasors.T @ phasors)) / len(times_s))

    def aliases(self, all_times_s: Sequence[Array], least: float = 0.95) -> list[Alias]:
        """The pairs that most of these sets of sample times confuse."""
        alike = np.median([self.coherence(times_s) for times_s in all_times_s], axis=0) > least
        pairs = np.argwhere(np.triu(alike)[:-1]).tolist()
        return [Alias(first, second if second < len(self) else -1) for first, second in pairs]
