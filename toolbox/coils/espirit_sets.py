"""ESPIRiT with a second set of maps where the object folds over. Uecker et al., MRM 71:990 (2014)."""

from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils import sensitivities
from mrdnode.toolbox.coils.channels import root_sum_of_squares
from mrdnode.toolbox.coils.sensitivities import combine, referenced, strongest_mode, unit_length

_SECOND_SET = (0.85, 0.95)  # The second eigenvalue at which that set begins, and at which it counts in full.
_LEAST_FOLDED = 0.01  # of the image's power; less is noise, or the corners of the field of view


def espirit_sets(acs: Array, shape: Sequence[int]) -> Array:
    """`[set, coil, z, y, x]` on a coarse matrix, from `acs[coil, kz, ky, kx]`. The first holds the object's phase."""
    coarse = sensitivities.espirit_matrix(shape)
    low = sensitivities.low_resolution(acs, coarse)
    values, vectors = sensitivities.espirit_modes(acs, coarse)
    first, second = vectors[-1], vectors[-2]
    share = np.interp(values[-2], _SECOND_SET, (0, 1)).astype(np.float32)
    power = root_sum_of_squares(low / (np.abs(low).max() or 1)) ** 2
    if np.sum(share * power) <= _LEAST_FOLDED * power.sum():
        return unit_length(first * combine(low, first))[None]
    # Where both eigenvalues are 1, their vectors are any two of a plane. The image's own direction makes them smooth.
    along_first, along_second = unit_length(np.stack([combine(low, first), share * combine(low, second)]))
    across = share * (second * along_first.conj() - first * along_second.conj())
    return np.stack([first * along_first + second * along_second, referenced(across, strongest_mode(across))])
