"""How far images are from the truth."""

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array

_SSIM_WINDOW = 7  # pixels; scikit-image's default, so that figures can be compared


def best_scale(images: Array, truth: Array) -> float:
    """The one factor that brings `images` nearest to `truth`."""
    images = images.astype(np.float64)
    return float(np.vdot(images, truth) / np.vdot(images, images)) if images.any() else 0.0


def nrmse(images: Array, truth: Array) -> float:
    """The normalised root-mean-square error |s · images - truth| / |truth|, at the best overall scale s."""
    return float(np.linalg.norm(best_scale(images, truth) * images.astype(np.float64) - truth) / np.linalg.norm(truth))


def ssim(image: Array, truth: Array, peak: float) -> float:
    """Structural similarity, 1 for equal images, over square windows in each plane of `[..., y, x]`.

    The mean of (2 μa μb + c1) / (μa² + μb² + c1) · (2 cov + c2) / (var a + var b + c2), where c1 = (0.01 · peak)² and
    c2 = (0.03 · peak)². Wang et al., IEEE Trans Image Process 13:600 (2004).
    """

    def mean(values: Array) -> Array:
        return np.asarray(scipy.ndimage.uniform_filter(values, _SSIM_WINDOW, axes=(-2, -1)))

    a, b = image.astype(np.float64) / peak, truth.astype(np.float64) / peak
    mean_a, mean_b = mean(a), mean(b)
    squares = mean_a**2 + mean_b**2
    luminance = (2 * mean_a * mean_b + 0.01**2) / (squares + 0.01**2)
    structure = (2 * (mean(a * b) - mean_a * mean_b) + 0.03**2) / (mean(a * a + b * b) - squares + 0.03**2)
    return float(np.mean(luminance * structure))


def curve_errors(images: Array, truth: Array, labels: Array) -> dict[int, float]:
    """Per label: the largest gap between its mean in `images[frame]` and in the truth, over the truth's peak."""
    count = int(labels.max()) + 1
    areas, found, true = (
        np.array(
            [np.bincount(where.ravel(), values.ravel(), count) for where, values in zip(labels, frames, strict=True)]
        )
        for frames in (np.broadcast_to(1.0, labels.shape), images, truth)
    )
    gaps, peaks = (np.max(sums / np.maximum(areas, 1), axis=0) for sums in (np.abs(found - true), true))
    return {label: float(gaps[label] / peaks[label]) for label in range(1, count) if peaks[label] > 0}


def moving_nrmse(images: Array, truth: Array) -> float:
    """The NRMSE of `images[frame]` where the truth moves, since still tissue would hide a blurred heart.

    Those are the pixels whose deviation in time is at least a fifth of the largest. The scale is that of all pixels.
    """
    deviations = truth.std(axis=0)
    moving = deviations >= 0.2 * deviations.max()
    misfit = best_scale(images, truth) * images[:, moving].astype(np.float64) - truth[:, moving]
    return float(np.linalg.norm(misfit) / np.linalg.norm(truth[:, moving]))
