"""Highly constrained backprojection: a frame is its composite, weighted by what the frame's views saw.

Each function gives one frame `[z, y, x]`, on the scale of the composite C. A view's profile P is its Fourier transform
along the readout, and Pc is the composite's profile at the same angle. `guard` is the least denominator, as a fraction
of its peak.
"""

import math

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import divided, root_sum_of_squares
from mrdnode.toolbox.hypr.composite import Composite
from mrdnode.toolbox.hypr.projection import Projector, pixel_positions
from mrdnode.toolbox.trajectories.density import density_weights
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.spokes import as_spokes
from mrdnode.toolbox.trajectories.views import Views

_LEAST_GAIN = 1e-3  # of the low-pass filter; about the error of gridding


def has_profiles(trajectory: Array) -> bool:
    """Whether the Fourier transform of each view is a projection."""
    spokes = as_spokes(trajectory)
    return spokes is not None and spokes.evenly_sampled


def projector_of(frame: Views, positions: Array) -> Projector:
    spokes = as_spokes(frame.trajectory)
    if spokes is None:
        raise ValueError("the views are not spokes")
    return Projector(spokes, positions)


def _profiles(frame: Views, composite: Composite) -> tuple[Projector, Array, Array]:
    """The magnitudes `[view, bin, 1]` of the frame's profiles, and of the composite's through the same coils."""
    support = composite.support
    projector = projector_of(frame, pixel_positions(support))
    values = (composite.magnitude[support] * composite.maps[:, support]).T / math.sqrt(support.size)
    measured, expected = (
        root_sum_of_squares(projector.profiles(samples), axis=2)[..., None]
        for samples in (frame.data.swapaxes(1, 2), projector.forward(values))
    )
    return projector, measured, expected


def _weighted(composite: Composite, weights: Array) -> Array:
    frame = composite.magnitude.copy()
    frame[composite.support] *= weights[:, 0]
    return frame


def original(frame: Views, composite: Composite, guard: float) -> Array:
    """`C · mean over views of backproject(P / Pc)`: US 7,865,227, equation 2, and Mistretta et al., MRM 55:30 (2006).

    Vessels that lie on one ray share its weight, so veins leak into arterial frames.
    """
    projector, measured, expected = _profiles(frame, composite)
    ratios = divided(measured, np.maximum(expected, guard * expected.max(axis=1, keepdims=True)))
    return _weighted(composite, projector.backproject(ratios) / len(ratios))


def wright_huang(frame: Views, composite: Composite, guard: float) -> Array:
    """`C · Σ backproject(P) / Σ backproject(Pc)`: quieter than `original`, with more crosstalk between vessels.

    Huang and Wright, MRM 58:316 (2007).
    """
    projector, *profiles = _profiles(frame, composite)
    measured, expected = map(projector.backproject, profiles)
    return _weighted(composite, divided(measured, np.maximum(expected, guard * expected.max(initial=0))))


def local(frame: Views, expected: Array, composite: Composite, guard: float, blur_px: float, keep_phase: bool) -> Array:
    """HYPR LR, `C · blur(frame) / blur(C on the frame's views)`, for any trajectory. Johnson et al., MRM 59:456 (2008).

    `expected[view, coil, sample]` is the composite sampled on the frame's views, so that both have the same streaks.
    `blur_px` is the Gaussian's full width at half height. With `keep_phase` the frame is complex, against C's phase.
    """
    both = Views(frame.trajectory, np.concatenate([frame.data, expected], axis=1))
    found, reference = np.split(_low_pass(both, composite.magnitude.shape, blur_px), 2)
    level = root_sum_of_squares(reference)
    floor = np.maximum(level, guard * level.max())
    if not keep_phase:
        return np.asarray(composite.magnitude * divided(root_sum_of_squares(found), floor))
    return np.asarray(composite.magnitude * divided((found * divided(reference, level).conj()).sum(axis=0), floor))


def unnormalised(frame: Views, composite: Composite, blur_px: float) -> Array:
    """`C / max(C) · blur(frame)`. It squares the composite's contrast, and so is not quantitative."""
    blurred = root_sum_of_squares(_low_pass(frame, composite.magnitude.shape, blur_px))
    return np.asarray(divided(composite.magnitude, composite.magnitude.max()) * blurred)


def _low_pass(frame: Views, shape: tuple[int, ...], blur_px: float) -> Array:
    """Coil images, from only the stretch of the readouts that the filter passes."""
    window = np.exp(-((np.pi * blur_px) ** 2) / math.log(16) * np.sum(frame.trajectory**2, axis=2))
    density = window * density_weights(frame.trajectory, shape[-frame.trajectory.shape[2] :])
    passed = window.max(axis=0) >= _LEAST_GAIN * window.max()
    return Gridder(frame.trajectory[:, passed], shape, density[:, passed])(frame.data[..., passed])
