"""The harmonic model's images from views that never repeat, as a fit in a temporal subspace."""

from typing import NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.sensitivities import walsh
from mrdnode.toolbox.operators import Sensitivities, Subspace
from mrdnode.toolbox.trajectories.gridding import Gridder

_DAMPING = 3e-3  # Of the strongest pair. Weaker ones get more, since their images are mostly streaks and noise.
_ITERATIONS = 10  # With density weights the images change little after that.


class SubspaceFit(NamedTuple):
    images: Array  # [1 + column, z, y, x], with the constant first
    residuals: Array  # [view, coil, sample]: the data less the model
    changes: Array  # likewise, the data less the constant image alone


def harmonic_images(
    gridder: Gridder, data: Array, basis: Array, powers: Array, maps: Array | None = None
) -> SubspaceFit:
    """Coil-combined images of a constant and of each column of `basis[view, column]`, damped by the pairs' powers.

    Minimises Σ weights · |Nufft(maps · Σₘ basis[view, m] xₘ) − data|² + Σₘ dampingₘ ‖xₘ‖².
    """
    columns = np.column_stack([np.ones(len(basis)), basis])
    lengths = np.linalg.norm(columns, axis=0)
    damping = np.array([0, *np.repeat(_DAMPING * np.sqrt(powers.max(initial=0) / powers), 2)])
    encoding = gridder.nufft @ Sensitivities(walsh(gridder(data)) if maps is None else maps)
    model = Subspace((columns / lengths).T, gridder.shape).seen_by(encoding, np.arange(len(basis)))
    # Each view is a frame, and has only its share of the weights.
    scaled = gridder.least_squares(model, data, _ITERATIONS, 1e-3, damping / len(basis))
    images = np.asarray(scaled / lengths[:, None, None, None], np.complex64)
    return SubspaceFit(images, data - model(scaled), data - encoding(images[0]))
