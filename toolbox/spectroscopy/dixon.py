"""Dixon separation: the amplitudes of known species at each pixel, from a few echoes `[echo, ...]`.

    signal(t) = Σ_k amplitude_k · basis_k(t) · exp((2πi · field - R2*) · t)

The field is in Hz and R2* in 1/s. Echo times need not be evenly spaced. Dixon, Radiology 153:189 (1984); with R2* and
several lines of fat, Yu et al., MRM 60:1122 (2008).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array

_MOST_DECAY = 2.4  # R2* times the train's length. The last echo then has a tenth of the first.
_RATE_LEVELS = 256  # R2* is rounded to these, so that pixels share their pseudo-inverses. Echoes change by under 0.5%.
_ITERATIONS = 3  # Gauss-Newton steps. The start is already in the right valley, and near its floor.
_POOLING_PX = 1.0  # With one echo to spare, field and R2* are means over 12 pixels, or their noise would show.


@dataclass(frozen=True, eq=False)
class EchoModel:
    times_s: Array  # ascending
    basis: Array  # [echo, species], without field or decay

    @property
    def since_s(self) -> Array:
        return np.asarray(self.times_s - self.times_s[0])

    @property
    def period_hz(self) -> float:
        """Fields that differ by this fit evenly spaced echoes equally well."""
        return float(1 / np.median(np.diff(np.unique(self.times_s))))

    @property
    def most_rate_hz(self) -> float:
        return float(_MOST_DECAY / self.since_s[-1])

    def decayed(self, rates_hz: Array) -> Array:
        """`[rate, echo, species]`"""
        return np.asarray(np.exp(-np.outer(rates_hz, self.since_s))[..., None] * self.basis, np.complex64)

    def phasors(self, field_hz: Array) -> Array:
        """`[echo, ...]`: how the field turns each echo against the first."""
        phases = np.multiply.outer(2 * np.pi * self.since_s, field_hz).astype(np.float32)
        return np.asarray(np.cos(phases) + 1j * np.sin(phases), np.complex64)

    def projected(self, signals: Array, rates_hz: Array) -> tuple[Array, Array]:
        """The least-squares amplitudes `[species, ...]` of signals without a field, and the signals that they give."""
        levels = np.rint(rates_hz / self.most_rate_hz * (_RATE_LEVELS - 1)).astype(int)
        bases, inverses = self._levels
        amplitudes = np.einsum("...ke,e...->k...", inverses[levels], signals)
        return amplitudes, np.einsum("...ek,k...->e...", bases[levels], amplitudes)

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        bases = self.decayed(np.linspace(0, self.most_rate_hz, _RATE_LEVELS))
        return bases, np.linalg.pinv(bases)


@dataclass(frozen=True, eq=False)
class Separation:
    amplitudes: Array  # [species, z, y, x], complex, as decayed by the first echo
    field_hz: Array  # [z, y, x]
    rates_hz: Array  # [z, y, x]: R2*
    residuals: Array  # [echo, z, y, x], without each pixel's field and phase, so that neighbours can be compared


def separated(signals: Array, model: EchoModel, field_hz: Array, rates_hz: Array, refine: bool = True) -> Separation:
    """The fit to `signals[echo, z, y, x]`. With `refine`, field and R2* move to the nearest minimum of the residual."""
    result = Separation(
        np.empty((model.basis.shape[1], *signals.shape[1:]), np.complex64),
        field_hz.astype(np.float32),
        rates_hz.astype(np.float32),
        np.empty_like(signals),
    )
    for z, (field, rates) in enumerate(zip(result.field_hz, result.rates_hz, strict=True)):  # by plane, for memory
        for _ in range(_ITERATIONS * refine):
            field[:], rates[:] = _refined(signals[:, z], model, field, rates)
        demodulated = signals[:, z] * model.phasors(-field)
        result.amplitudes[:, z], expected = model.projected(demodulated, rates)
        result.residuals[:, z] = (demodulated - expected) * np.exp(-1j * np.angle(result.amplitudes[:, z].sum(axis=0)))
    return result


def _refined(plane: Array, model: EchoModel, field_hz: Array, rates_hz: Array) -> tuple[Array, Array]:
    """A Gauss-Newton step in 2πi · field - R2*. Neighbours then pool their values, each by its precision."""
    demodulated = plane * model.phasors(-field_hz) / (np.abs(plane).max() or 1)
    expected = model.projected(demodulated, rates_hz)[1]
    slopes = expected * (model.since_s / model.since_s[-1]).astype(np.float32)[:, None, None]
    slopes -= model.projected(slopes, rates_hz)[1]
    precisions = np.sum(np.abs(slopes) ** 2, axis=0) + 1e-20
    steps = np.sum(slopes.conj() * (demodulated - expected), axis=0) / precisions
    steps /= np.maximum(np.abs(steps), 1) * model.since_s[-1]  # The linear model holds for about a radian.
    sigma_px = _POOLING_PX / np.sqrt(len(plane) - model.basis.shape[1])  # More echoes need fewer neighbours.
    total, field, rates = (
        scipy.ndimage.gaussian_filter(precisions * values, sigma_px)
        for values in (1, field_hz + steps.imag / (2 * np.pi), rates_hz - steps.real)
    )
    return field / total, np.clip(rates / total, 0, model.most_rate_hz)
