"""The harmonic model's images from views that never repeat, as a fit in a temporal subspace."""

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.sensitivities import walsh
from mrdnode.toolbox.operators import Sensitivities, Subspace
from mrdnode.toolbox.trajectories.gridding import Gridder

_DAMPING = 3e-3  # Of the strongest pair. Weaker ones get more, since their images are mostly streaks and noise.


def harmonic_images(
    gridder: Gridder, data: Array, basis: Array, powers: Array, maps: Array | None = None, iterations: int = 10
) -> Array:
    """Coil-combined images of a constant and of each column of `basis[view, column]`, damped by the pairs' powers."""
    columns = np.column_stack([np.ones(len(basis)), basis])
    lengths = np.linalg.norm(columns, axis=0)
    damping = np.array([0, *np.repeat(_DAMPING * np.sqrt(powers.max(initial=0) / powers), 2)])
    encoding = gridder.nufft @ Sensitivities(walsh(gridder(data)) if maps is None else maps)
    model = Subspace((columns / lengths).T, gridder.shape).seen_by(encoding, np.arange(len(basis)))
    # Each view is a frame, and has only its share of the weights.
    images = gridder.least_squares(model, data, iterations, 1e-3, damping / len(basis))
    return np.asarray(images / lengths[:, None, None, None], np.complex64)
