"""Where a scan has narrow lines, before anything is known of them."""

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.spectroscopy.lineshapes import spectrum

FEWEST_TIMES = 32  # Fewer give no spectrum to speak of.

_LONGEST_S = 0.25  # Lines in the body have decayed by then, and the rest is noise.
_MOST_VOXELS = 4096
_SURROUNDINGS_HZ = 130  # Wider than a pair of neighbouring lines in an uneven field.
_BY_CHANCE = 4  # Noise often rises this far above the lower third of its surroundings.


class Survey:
    """The power spectrum of all voxels together, and how far each frequency stands above its surroundings."""

    def __init__(self, signals: Array, times_s: Array) -> None:
        """`signals[time, ...]`, at ascending `times_s`."""
        count = max(int(np.sum(times_s - times_s[0] <= _LONGEST_S)), FEWEST_TIMES)
        since_s, flat = times_s[:count] - times_s[0], signals[:count].reshape(count, -1)
        flat = flat[:, :: flat.shape[1] // _MOST_VOXELS | 1]
        self._width_hz = float(1 / np.median(np.diff(np.unique(since_s))))
        points = min(4 * round(since_s[-1] * self._width_hz + 1), 2**14)
        self._frequencies_hz = (np.arange(points) - points // 2) * self._width_hz / points
        # Rising from zero, the window hides broad lines and cuts the tails of strong ones.
        window = np.sin(np.pi * since_s / since_s[-1]) * (1 - since_s / since_s[-1]) / (np.abs(flat).max() or 1)
        spectra = spectrum(flat, since_s, self._frequencies_hz, window)
        self._power = np.sum(np.abs(spectra) ** 2, axis=1, dtype=float)
        around = int(np.clip(_SURROUNDINGS_HZ * points / self._width_hz, min(48, points), points))
        floor = scipy.ndimage.percentile_filter(self._power, 33, around, mode="wrap")
        # A line with a thousandth of the strongest one's amplitude may be its side band.
        self._prominence = self._power / (_BY_CHANCE * floor + 1e-6 * self._power.max() + 1e-300)

    def evidence(self, lines_hz: Array, reach_hz: float) -> float:
        """The sum of the logarithms of the prominences at `lines_hz`, at the best common shift within `reach_hz`."""
        places_hz = np.add.outer(np.linspace(-reach_hz, reach_hz, 81), lines_hz)
        prominences = np.interp(places_hz, self._frequencies_hz, self._prominence, period=self._width_hz)
        return float(np.log(np.maximum(prominences, 1)).sum(axis=1).max())

    @property
    def lines_hz(self) -> Array:
        """Of all that may be a line, the most prominent first."""
        power, prominence = self._power, self._prominence
        tops = np.flatnonzero((power > np.roll(power, 1)) & (power >= np.roll(power, -1)) & (prominence > 0.5))
        return np.asarray(self._frequencies_hz[tops[np.argsort(-prominence[tops])]])

    @property
    def strongest_hz(self) -> float | None:
        """Of the strongest line; nothing if there is only noise."""
        at = self._power.argmax()
        return float(self._frequencies_hz[at]) if self._prominence[at] > _BY_CHANCE * 2 else None
