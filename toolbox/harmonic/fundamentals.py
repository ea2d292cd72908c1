"""Finds the cycles of a harmonic model in motion signals: the fundamentals of equation 9 of US 6,088,611."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.harmonic.model import BREATH_BELOW_HZ, Cycle, Model
from mrdnode.toolbox.harmonic.signal_fit import SignalFit
from mrdnode.toolbox.harmonic.signals import MotionSignal, on_one_clock, spectrum

_FEWEST_TURNS = 1.5  # in the scan; anything slower cannot be told from a drift
_LEAST_PROMINENCE = 25  # of a peak over the median of the spectrum; noise in one channel reaches about 15
# For a first, second, third and fourth cycle: the least share of all the variation, and of what is left of it.
# A heart may be faint beside the breath, whereas a third cycle is rare and must be plain to see.
_LEAST_SHARES = ((0, 0), (1e-4, 0), (1e-3, 0.15), (1e-3, 0.15))
_KNOTS_PER_TURN = 6  # enough for systole to keep its length while diastole varies
_SAME_CYCLE = 1.5  # Steady rates within this ratio that fit poorly are one uneven cycle, found twice.
# Free phases always fit a little better, so they must remove this share of the misfit beyond the noise, and this share
# of all the variance.
_LEAST_WARP_GAIN, _LEAST_WORTH_WARPING = 0.25, 2e-3


def _next_fundamental_hz(fit: SignalFit, first: SignalFit) -> float | None:
    """The likeliest fundamental in what `fit` leaves, if anything there repeats. `first` is the fit of no cycles."""
    hz, powers = spectrum(fit.residuals)
    bin_hz, count = 1 / np.ptp(fit.signals[0].times_s), len(fit.model.cycles)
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


def followed(frequency_hz: float, signals: Sequence[MotionSignal]) -> Cycle:
    """A cycle with the phase of the signals' strongest oscillation near this frequency."""
    times_s, channels = on_one_clock(signals)
    width = 0.5 / frequency_hz / (times_s[1] - times_s[0])
    near = scipy.ndimage.gaussian_filter1d(
        channels * np.exp(-2j * np.pi * frequency_hz * times_s), width, mode="constant"
    )
    leads = np.unwrap(np.angle(np.linalg.svd(near, full_matrices=False)[2][0])) / (2 * np.pi)
    knots_s = np.linspace(times_s[0], times_s[-1], round(_KNOTS_PER_TURN * frequency_hz * np.ptp(times_s)) + 3)
    return Cycle(frequency_hz).ahead_by(knots_s, np.interp(knots_s, times_s, leads))


def find_families(
    signals: Sequence[MotionSignal], harmonics: int, warp: bool, given_hz: Sequence[float] = ()
) -> SignalFit:
    """Adds one cycle at a time, with its harmonics and sidebands, until nothing periodic is left.

    With `warp` each cycle's phase is followed from moment to moment. Fundamentals in `given_hz` are not sought.
    """
    times_s = max((signal.times_s for signal in signals), key=len)
    fit = first = SignalFit(Model.of_lines([]), signals)
    for number in range(len(given_hz) or len(_LEAST_SHARES)):
        frequency_hz = sorted(given_hz)[number] if given_hz else _next_fundamental_hz(fit, first)
        if frequency_hz is None:
            break
        cycles = [*fit.model.cycles, followed(frequency_hz, fit.residuals) if warp else Cycle(frequency_hz)]
        for most in sorted({min(3, harmonics), harmonics}):
            model = Model.of_families(cycles, most, times_s)
            fit = SignalFit(model.only(range(min(len(model), len(times_s) // 6))), signals)
            # Free phases of the first cycle alone would bend to imitate the second.
            if number if warp else not given_hz:
                fit = fit.refined()
            cycles = list(fit.model.cycles)
    return fit.refined() if warp and len(fit.model.cycles) == 1 else fit


def is_uneven(steady: SignalFit, warped: SignalFit) -> bool:
    """Whether cycles with free phases describe the motion clearly better than steady ones."""
    rates_hz = np.sort([cycle.frequency_hz for cycle in steady.model.cycles])
    if np.any(rates_hz[1:] < _SAME_CYCLE * rates_hz[:-1]):
        return True
    gain = steady.left - warped.left
    return gain > max(_LEAST_WARP_GAIN * (steady.left - steady.noise), _LEAST_WORTH_WARPING * steady.total)
