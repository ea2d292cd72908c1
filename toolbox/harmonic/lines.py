"""Which readouts measure the same place in k-space."""

import numpy as np
import scipy.spatial

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.harmonic.amplitudes import Line


def neighbouring_spokes(trajectory: Array, passes: float) -> list[Line]:
    """Spokes that never repeat, in bundles of about `passes` that point nearly the same way."""
    ends = trajectory[:, -1]
    centres = np.random.default_rng(0).permutation(ends)[: max(round(len(ends) / passes), 1)]
    return [Line(rows, 0.0) for rows in rows_by_label(scipy.spatial.KDTree(centres).query(ends)[1])]


def rows_by_label(labels: Array) -> list[Array]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
