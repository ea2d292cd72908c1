"""Frames of a T1 recovery from a few interleaved views of each, in a temporal subspace of recovery curves.

HYPR's frames are the composite times a positive weight, which a signal that passes through zero is not. This fit is
linear, so signs do not matter. Tamir et al., MRM 77:180 (2017).
"""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.sensitivities import walsh
from mrdnode.toolbox.operators import Sensitivities, Subspace
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views

_COMPONENTS = 4  # With fewer, T1 is biased at the ends of the range; with more, streaks grow.
_TISSUE_T1_MS = np.geomspace(150, 4000, 40)  # from contrast-filled blood to fluid
_MAPS_PX = 15  # Wide enough for the streaks of gridding to average out.
_BLUR_PX = 2.0  # Smoothing before the products weakens streaks further.
# More iterations or less damping mainly fit noise. These leave T1 within about 1% at 16 spokes a frame.
_ITERATIONS, _TOLERANCE, _DAMPING = 15, 1e-4, 0.02


def recovery_frames(frames: Sequence[Views], times_ms: Array, shape: Sequence[int], maps: Array | None) -> Array:
    """Complex images `[frame, z, y, x]`. Without `maps[coil, z, y, x]`, they are taken from the views."""
    decays = np.exp(-times_ms / _TISSUE_T1_MS[:, None])
    basis = np.linalg.svd(np.vstack([1 - decays, 1 - 2 * decays]), full_matrices=False)[2][:_COMPONENTS]
    views, numbers = Views.join(frames), np.repeat(np.arange(len(frames)), [len(frame.data) for frame in frames])
    gridder, subspace = Gridder(views.trajectory, shape), Subspace(basis, shape)
    if maps is None:
        # Each component is zero for some T1, but no tissue is missing from both of the first two.
        first, second = (
            scipy.ndimage.gaussian_filter(gridder(views.data * curve[numbers, None, None]), _BLUR_PX, axes=(2, 3))
            for curve in subspace.basis[:2]
        )
        maps = walsh(first, _MAPS_PX, second)
    model = subspace.seen_by(gridder.nufft @ Sensitivities(maps), numbers)
    return subspace(gridder.least_squares(model, views.data, _ITERATIONS, _TOLERANCE, _DAMPING / len(frames)))
