"""The composite: one low-noise image from the views of many frames."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import divided, root_sum_of_squares
from mrdnode.toolbox.trajectories.views import Views, resample

# Of the peak. Without noise, streaks still reach the first; a higher floor than the second would cut into tissue.
_LEAST_FLOOR, _MOST_FLOOR = 0.01, 0.3
_NOISE_DEVIATIONS = 2.8  # The floor lies well up the tail of the noise, which narrows as 1 / √coils.
_BACKGROUND_BLUR_PX = 3  # Wider than a streak, and narrower than an organ.
_STRETCHES = 4  # Enough to catch a bolus, while each keeps a quarter of the views and so has few streaks.
_LEAST_CHANGE = 0.2  # of a pixel's signal, and of the largest change; streaks stay below it


@dataclass(frozen=True, eq=False)
class Composite:
    """The gridded views of all frames, which tell where the signal is (US 7,865,227, figure 9)."""

    coil_images: Array  # [coil, z, y, x]
    floor: float = 0  # Pixels that are no brighter are background.

    @cached_property
    def _unedited(self) -> Array:
        return root_sum_of_squares(self.coil_images)

    @cached_property
    def support(self) -> Array:
        return np.asarray(self._unedited > self.floor)

    @cached_property
    def magnitude(self) -> Array:
        return np.asarray(self._unedited * self.support)

    @cached_property
    def maps(self) -> Array:
        """Sensitivity maps of unit length, which carry the phase of the object too."""
        return divided(self.coil_images, self._unedited)

    @cached_property
    def model(self) -> Array:
        """Coil images in which the background is blurred: faint tissue stays, but streaks and noise go."""
        blur_px = [0, *(_BACKGROUND_BLUR_PX * (size > 2 * _BACKGROUND_BLUR_PX) for size in self.support.shape)]
        background = scipy.ndimage.gaussian_filter(self.coil_images * ~self.support, blur_px, truncate=2.5)
        return np.where(self.support, self.coil_images, background)

    def expected(self, images: Array, frames: Sequence[Views]) -> Array:
        """`[view, coil, sample]` of all `frames`, had they seen `images[frame, z, y, x]` in place of the support."""
        coil_images = (np.where(self.support, image * self.maps, self.model) for image in images)
        pairs = zip(coil_images, frames, strict=True)
        return np.concatenate([resample(each, [frame.trajectory])[0] for each, frame in pairs])

    def residuals(self, frames: Sequence[Views]) -> list[Views]:
        """What each frame saw that the composite does not explain."""
        expected = resample(self.model, [frame.trajectory for frame in frames])
        return [Views(frame.trajectory, frame.data - data) for frame, data in zip(frames, expected, strict=True)]


def background_level(coil_images: Array, threshold: float | None) -> float:
    """`threshold` times the peak; or without one, a level that noise and streaks seldom reach."""
    peak = float(root_sum_of_squares(coil_images).max())
    if threshold is not None:
        return threshold * peak
    # Neighbours differ little within an object, so this holds even where there is no empty space.
    roughness = float(np.median(root_sum_of_squares(np.diff(coil_images[..., ::2, :])))) / math.sqrt(2)
    level = roughness * (1 + _NOISE_DEVIATIONS / math.sqrt(len(coil_images)))
    return float(np.clip(level, _LEAST_FLOOR * peak, _MOST_FLOOR * peak))


def changing_pixels(frames: Sequence[Views], composite: Composite) -> Array:
    """Where the signal differs between a few stretches of the series, both for that pixel and for the image."""
    residuals = composite.residuals(frames)
    stretches = np.array_split(np.arange(len(frames)), min(_STRETCHES, len(frames)))
    images = (Views.join([residuals[at] for at in part]).gridded(composite.magnitude.shape) for part in stretches)
    changes = [scipy.ndimage.gaussian_filter((image * composite.maps.conj()).real.sum(axis=0), 1) for image in images]
    change = np.ptp(changes, axis=0)
    smooth = scipy.ndimage.gaussian_filter(composite.magnitude, 1)
    return np.asarray(change > _LEAST_CHANGE * np.maximum(change.max(), smooth))
