"""Averages of one Cartesian image that differ in phase. k-space is `[average, coil, z, y, x]`.

Motion under diffusion gradients, or a drifting field, gives each average a smooth phase of its own, so that their
complex mean cancels. Taking magnitudes first would avoid that, but raise the noise floor.
"""

import numpy as np
import scipy

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.fourier import to_image, to_kspace

_AXES = (-3, -2, -1)
_STRONG_SHARE = 0.01  # of the samples: the centre of k-space, where the signal stands clear of the noise
_MOST_LOSS = 0.01  # of the signal's power; less is not worth an estimate that adds noise of its own
_CONSISTENCY_ROUNDS = 3  # Synthesised lines still count a little, which lowers the noise.
_SMOOTHING_PX = 2.0  # Wide enough not to follow the noise, and narrow enough for a pulsating brain stem.


def cancel(averages: Array, most_loss: float = _MOST_LOSS) -> bool:
    """Whether repeats `[average, coil, sample]` of the same samples differ by more than their noise explains."""
    power = np.mean(np.abs(averages) ** 2, axis=(0, 1))
    scatter = np.mean(np.var(averages, axis=0, ddof=1), axis=0)
    order = np.argsort(power)
    order = order[power[order] > 0]
    if len(order) < 2:
        return False
    strong, noise = order[-max(round(_STRONG_SHARE * len(order)), 1) :], np.median(scatter[order])
    return bool(scatter[strong].mean() > 3 * noise + most_loss * power[strong].mean())


def aligned_mean(kspaces: Array, measured: Array) -> Array:
    """The mean `[coil, z, y, x]`, with each average's smooth phase against the others taken out.

    None may have aliasing. Where they `measured[average, z, y]` different lines and synthesised the rest, the mean is
    then drawn towards the measured ones, through those phases.
    """
    scale = np.abs(kspaces).max() or 1
    images = to_image(kspaces / scale, _AXES)
    mean = images[0]
    for _ in range(2):  # The mean of the first round is a less noisy reference.
        turns = np.stack([_turn_onto(mean, image) for image in images])[:, None]
        mean = np.mean(images * turns, axis=0)
    for _ in range(_CONSISTENCY_ROUNDS * bool((measured != measured[0]).any())):
        missed = to_kspace(images - mean * turns.conj(), _AXES) * measured[:, None, ..., None]
        mean += np.mean(to_image(missed, _AXES) * turns, axis=0)
    return np.asarray(to_kspace(mean, _AXES) * scale)


def _turn_onto(reference: Array, image: Array) -> Array:
    """Unit factors `[z, y, x]`. Smoothing would wash out a steep ramp, so the overall one is taken out first."""
    product = np.sum(reference * image.conj(), axis=0)
    ramp = np.ones(product.shape, np.complex64)
    for axis, places in enumerate(np.indices(product.shape, sparse=True)):
        ramp *= np.exp(1j * places * np.angle(np.vdot(np.roll(product, 1, axis), product)))
    smooth = scipy.ndimage.gaussian_filter(product * ramp.conj(), _SMOOTHING_PX, mode="constant")
    return np.asarray(ramp * np.exp(1j * np.angle(smooth)), np.complex64)
