"""Which readouts of a frame measure the same place in k-space."""

import numpy as np
import scipy.spatial

from mrdnode.core import Frame, Scan
from mrdnode.core.standard import Array
from mrdnode.toolbox.harmonic.amplitudes import Line


def repeated_lines(frame: Frame, scan: Scan) -> list[Line]:
    if frame.trajectory is None:
        encoding = scan.encoding(frame.encoding_number)
        steps, sizes = ("kspace_encode_step_2", "kspace_encode_step_1"), encoding.encoded.shape[:2]
        keys = np.column_stack(
            [
                (frame.idx[step].astype(int) - encoding.limits[step].centre_or(size // 2)) / size * (size > 1)
                for step, size in zip(steps, sizes, strict=True)
            ]
        )
    else:
        keys = np.round(frame.trajectory[:, [0, -1]].reshape(len(frame), -1), 4) + 0.0
    places, labels = np.unique(keys, axis=0, return_inverse=True)
    radii = np.linalg.norm(places, axis=1) * (frame.trajectory is None)
    return list(map(Line, _rows_by_label(labels.ravel()), radii))


def neighbouring_spokes(trajectory: Array, passes: float) -> list[Line]:
    """Spokes that never repeat, in bundles of about `passes` that point nearly the same way."""
    ends = trajectory[:, -1]
    centres = np.random.default_rng(0).permutation(ends)[: max(round(len(ends) / passes), 1)]
    return [Line(rows, 0.0) for rows in _rows_by_label(scipy.spatial.KDTree(centres).query(ends)[1])]


def _rows_by_label(labels: Array) -> list[Array]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
