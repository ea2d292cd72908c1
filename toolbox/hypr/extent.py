"""Where a radial scan has tissue. The readout is wider than the image, so arms outside the field of view count too."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.special

from mrdnode.toolbox.arrays import Array, centred_range, resize_centred
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.coils.sensitivities import resampled
from mrdnode.toolbox.hypr.weighting import has_profiles
from mrdnode.toolbox.operators import Nufft
from mrdnode.toolbox.trajectories.spokes import was_interpolated
from mrdnode.toolbox.trajectories.views import Views

_COARSE_PX = 4  # At this resolution a composite has few streaks even far out, and faint tissue stands above the noise.
_FAINTEST, _FAINTEST_OUTSIDE = 0.02, 0.15  # Of the peak. What changes during the scan throws streaks outwards.
_LEAST_REACH = 8  # samples on either side of the centre, for a profile with some detail
_NOISE_MARGIN = 1.25  # over √coils, which is two and a half deviations of a root sum of squares of noise
_NOISE_CHANCE = 1e-4  # that noise alone lifts a point of a profile over the floor


def tissue_mask(views: Views, density: Array, shape: Sequence[int], noise_variance: float) -> Array:
    """`[z, y, x]` on a matrix that holds all the tissue: `shape`, or up to twice as large around the same centre.

    `density[view, sample]` compensates for the sampling density, on any scale.
    """
    wide = [size if size == 1 else 2 * size for size in shape]
    image, noise = _coarse_image(views, density, wide, noise_variance)
    axes = (centred_range(cells) * size / cells for cells, size in zip(image.shape, wide, strict=True))
    places = np.meshgrid(*axes, indexing="ij")
    inside = np.all([np.abs(at) <= size / 2 for at, size in zip(places, shape, strict=True)], axis=0)
    step = np.median(np.linalg.norm(views.trajectory[:, 1] - views.trajectory[:, 0], axis=1))
    outside = ~inside & (np.linalg.norm(places, axis=0) * step < 0.45)  # At 0.5 the profiles wrap around.
    peak = image[inside].max()
    body = inside & (image > max(noise, _FAINTEST * peak))
    limbs = outside & (image > max(noise, _FAINTEST_OUTSIDE * peak))
    mask = resampled((body | scipy.ndimage.binary_dilation(limbs)).astype(np.float32), wide) > 0.3
    if not limbs.any():
        return resize_centred(mask, shape)
    reach = np.abs(np.argwhere(mask) - np.array(wide) // 2).max(axis=0)
    return resize_centred(mask, np.clip(2 * reach + 2, shape, wide).tolist())


def _coarse_image(views: Views, density: Array, wide: Sequence[int], noise_variance: float) -> tuple[Array, float]:
    """A magnitude image over `wide` pixels from the centre of k-space, and a level that its noise seldom reaches."""
    coarse = [-(-size // _COARSE_PX) for size in wide]
    k = views.trajectory * (np.array(wide) / coarse)[::-1][: views.trajectory.shape[2]].astype(np.float32)
    taper = np.cos(np.pi * np.minimum(np.linalg.norm(k, axis=2), 0.5)) ** 2
    near = taper.max(axis=0) > 1e-6
    weights = (density * taper)[:, near].astype(np.float32)
    image = root_sum_of_squares(Nufft(k[:, near], coarse, wrap=True).adjoint(views.data[..., near], weights))
    deviation = np.sqrt(noise_variance * np.sum(weights.astype(float) ** 2) / image.size)
    return image, float(deviation * (np.sqrt(views.data.shape[1]) + _NOISE_MARGIN))


def folded_share(views: Views, noise_variance: float) -> float:
    """The height of the profiles where they wrap around, over their peak: tissue beyond what the readout covers.

    It is that of the worst tenth of the views, less the noise; and 0 unless they are spokes through the centre.
    """
    centre = int(np.linalg.norm(views.trajectory, axis=2).mean(axis=0).argmin())
    reach = min(centre, views.data.shape[2] - centre)
    if reach < _LEAST_REACH or not has_profiles(views.trajectory) or not views.data.any():
        return 0
    scale = float(np.abs(views.data).max())
    data = views.data[..., centre - reach : centre + reach : 2 if was_interpolated(views.data) else 1] / scale
    taper = np.hanning(data.shape[2])
    powers = np.sum(np.abs(np.fft.fft(data * taper)) ** 2, axis=1)
    # Noise summed over the coils has a gamma distribution. Where coils share noise, the emptiest points tell more.
    noise = noise_variance / scale**2 * np.sum(taper**2) * scipy.special.gammainccinv(data.shape[1], _NOISE_CHANCE)
    floor = max(noise, 2 * np.percentile(powers, 5))
    ends = np.percentile(powers[:, powers.shape[1] // 2], 90)
    return float(np.sqrt(max(ends - floor, 0) / np.median(powers.max(axis=1))))
