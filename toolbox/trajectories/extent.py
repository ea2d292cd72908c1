"""How far the tissue reaches, from the profiles of spokes. Oversampled spokes see beyond the field of view."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.hypr.stack import is_stack
from mrdnode.toolbox.trajectories.spokes import as_spokes
from mrdnode.toolbox.trajectories.views import Views

_MOST_SPOKES = 64  # Their strips already enclose the tissue to within a few percent.
_REACH, _LEAST_REACH = 64, 12  # Samples on either side of the centre. They make up for the noise, and still show edges.
_LEVEL = 0.02  # Of a profile's peak. Fainter tissue leaves no streak that can be seen.
_OVER_NOISE = 8  # In power. One coil's noise passes this at one point in 3000.
_CELLS = {2: 96, 3: 32}  # Across twice the field of view.
_MOST_VOXELS = 2**22  # A volume may grow eightfold; this bounds the memory that a model of it takes.
_SPARE = 1.04  # Blurring widens a profile about this much, which is no reason for a larger matrix.


def enclosing_shape(views: Views, shape: Sequence[int], noise_variance: float) -> tuple[int, ...]:
    """`shape`, enlarged up to twofold at the same pixel size so that it holds all tissue that the spokes see.

    A spoke's profile is a projection, so the tissue lies in the strip where that is not empty, and in all such strips.
    For other trajectories, which cannot tell, and where it would be too large, it is `shape`.
    A stack of stars is enlarged only in its plane.
    """
    if (strips := _strips(central_plane(views, shape[0]), noise_variance)) is None:
        return tuple(shape)
    directions, starts_px, ends_px = strips
    dimensions = directions.shape[1]
    sizes, cells = np.array(shape[::-1]), _CELLS[dimensions]
    axes = [centred_range(cells) * 2 * size / cells for size in sizes[:dimensions]]
    places = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, dimensions)
    for direction, start, end in zip(directions, starts_px, ends_px, strict=True):
        along = places @ direction
        places = places[(start <= along) & (along <= end)]
    for axis, width in enumerate(2 * np.abs(places).max(axis=0, initial=0)):
        if width > _SPARE * sizes[axis]:
            sizes[axis] = min(8 * scipy.fft.next_fast_len(int(_SPARE * width / 8) + 1), 2 * sizes[axis])
    return tuple(sizes[::-1].tolist() if sizes.prod() <= _MOST_VOXELS else shape)


def central_plane(views: Views, depth: int) -> Views:
    """Of a stack of stars; other views are left as they are."""
    trajectory, data = views
    if not is_stack(trajectory, depth):
        return views
    central = trajectory[:, 0, 2] == trajectory[np.abs(trajectory[:, 0, 2]).argmin(), 0, 2]
    return Views(trajectory[central, :, :2], data[central])


def _strips(views: Views, noise_variance: float) -> tuple[Array, Array, Array] | None:
    """Directions `[spoke, axis]`, and where along each the profile starts and ends, in pixels."""
    chosen = np.random.default_rng(0).permutation(len(views.data))[:_MOST_SPOKES]
    spokes = as_spokes(views.trajectory[chosen])
    if spokes is None or not spokes.evenly_sampled:
        return None
    centres = np.abs(spokes.radii).argmin(axis=1)
    reach = min(_REACH, int(centres.min()), views.data.shape[2] - int(centres.max()))
    if reach < _LEAST_REACH:
        return None
    offsets = np.arange(-reach, reach)
    taper = np.cos(np.pi / 2 * offsets / reach) ** 2
    samples = np.take_along_axis(views.data[chosen], (centres[:, None] + offsets)[:, None], axis=2) * taper
    profiles = np.fft.fftshift(scipy.fft.ifft(samples, norm="forward"), axes=2)
    noise = noise_variance * np.sum(taper**2)
    coils = samples.shape[1]
    power = np.sum(np.abs(profiles) ** 2, axis=1) - coils * noise
    filled = power > np.maximum(_LEVEL**2 * power.max(axis=1, keepdims=True), _OVER_NOISE * coils**0.5 * noise)
    if not (seen := filled.any(axis=1)).any():
        return None
    pixel = 1 / (2 * reach * spokes.steps)
    starts, ends = (filled.argmax(axis=1) - reach) * pixel, (reach - 1 - filled[:, ::-1].argmax(axis=1)) * pixel
    return spokes.directions[seen], starts[seen], ends[seen]
