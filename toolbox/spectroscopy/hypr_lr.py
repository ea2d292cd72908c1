"""Complex HYPR LR along echo time: Johnson et al., MRM 59:456 (2008). Signals are `[echo, z, y, x]`."""

import math

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.threads import for_each

_COMPONENTS = 20  # Principal ones; those after them hold only noise.
_BLUR_PX = 1.2  # It takes four fifths off the noise, and the composite gives the edges back.
_NEIGHBOURHOOD_PX = 3  # The fewest pixels whose mean power tells detail from noise.
_PIXELS_AT_ONCE = 2**14


def constrained(signals: Array) -> Array:
    """`composite · blur(signal) / blur(composite)`, in place, with the composite of all bands. Detail that this would
    remove from a strong component stays, as far as it stands above the noise."""
    flat = signals.reshape(len(signals), -1)
    scale = np.abs(signals[0]).max() or 1
    parts = (flat[:, start : start + _PIXELS_AT_ONCE] / scale for start in range(0, flat.shape[1], _PIXELS_AT_ONCE))
    courses = np.linalg.eigh(np.sum([part @ part.conj().T for part in parts], axis=0))[1][:, : -_COMPONENTS - 1 : -1]
    components = (courses.conj().T @ flat / scale).reshape(-1, *signals.shape[1:])
    noises = [_noise_power(image) for image in components]
    # Each band counts by its SNR, and only by what is not noise in it.
    shares = [
        max(1 - noise / (np.mean(np.abs(image) ** 2) + 1e-30), 0) ** 2
        for image, noise in zip(components, noises, strict=True)
    ]
    cleaned = [
        _blur(image) + _significant(image - _blur(image), noise)
        for image, noise in zip(components, noises, strict=True)
    ]
    composite = np.sqrt(
        np.sum([share * np.abs(image) ** 2 for share, image in zip(shares, cleaned, strict=True)], axis=0)
    )
    blurred = _blur(composite)
    weights = divided(composite, np.maximum(blurred, 0.1 * blurred.max())).astype(np.float32)
    kept = np.stack(
        [_significant(image - weights * _blur(image), noise) for image, noise in zip(components, noises, strict=True)]
    )
    kept *= np.minimum(divided(blurred, 0.1 * blurred.max()), 1)

    def weigh(echo: int) -> None:
        signals[echo] = weights * _blur(signals[echo]) + np.tensordot(courses[echo] * scale, kept, 1)

    for_each(weigh, range(len(signals)))
    return signals


def _blur(image: Array) -> Array:
    return np.asarray(scipy.ndimage.gaussian_filter(image, [_BLUR_PX * (size > 4) for size in image.shape], truncate=3))


def _noise_power(image: Array) -> float:
    """From the smaller of the differences between neighbours, which edges leave alone."""
    return float(np.percentile(np.abs(np.diff(image)) ** 2, 30)) / (-2 * math.log(0.7))


def _significant(detail: Array, noise_power: float) -> Array:
    power = scipy.ndimage.uniform_filter(np.abs(detail) ** 2, [min(_NEIGHBOURHOOD_PX, size) for size in detail.shape])
    return np.asarray(detail * np.clip(1 - noise_power / (power + 1e-30), 0, 1))
