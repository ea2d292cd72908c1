"""The rigid movement of a volume that makes its projections match some views."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal
from scipy.spatial.transform import Rotation

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.fusion.rays import Blur, Grid, footprints

_MOST_POINTS = 40_000  # ample for six unknowns, and it bounds the time
_BLURS_VOXELS = (3, 1.2)  # coarse to reach from afar, then fine to settle
_FURTHEST_MM = 30  # a coil allows no more; further off, one vessel may be taken for another
_STIFFNESS = 2e-3  # per voxel moved, so that what no view can see stays where it is


class Movement(NamedTuple):
    shift_mm: Array
    turn_deg: Array  # a rotation vector, about `pivot_mm`
    pivot_mm: Array

    def of(self, positions_mm: Array) -> Array:
        turn = Rotation.from_rotvec(self.turn_deg, degrees=True).as_matrix()
        return np.asarray((positions_mm - self.pivot_mm) @ turn.T + self.pivot_mm + self.shift_mm)

    def nudged(self, steps_mm: Array, reach_mm: float) -> "Movement":
        """With three small shifts added, and three small turns, as arcs at `reach_mm` from the pivot."""
        return Movement(
            self.shift_mm + steps_mm[:3], self.turn_deg + np.degrees(steps_mm[3:] / reach_mm), self.pivot_mm
        )


def without_blush(image: Array) -> Array:
    """A view `[y, x]` less all that is wider than a sixth of it, and so no vessel: a top-hat filter."""
    background = scipy.ndimage.grey_opening(scipy.ndimage.gaussian_filter(image, 1), max(max(image.shape) // 6, 9))
    return np.asarray(np.maximum(image - background, 0))


def register(
    positions_mm: Array, values: Array, views: Sequence[Grid], images: Sequence[Array], voxel_mm: float, move: bool
) -> tuple[Movement, float, float]:
    """Rigid 2D-3D registration: the movement, and the projections' correlation with `images` before and after it.

    The volume is `values[voxel]` at `positions_mm[voxel, (x, y, z)]`, and `images[view]` are `[y, x]`.
    Cross-correlation finds the shift roughly; least squares on blurred images then refines shift and turn. Unless
    `move`, it only measures.
    """
    some = np.random.default_rng(0).permutation(len(values))[:_MOST_POINTS]
    positions_mm, values = positions_mm[some], values[some]
    pivot_mm = positions_mm.mean(axis=0)
    reach_mm = max(float(np.sqrt(positions_mm.var(axis=0).sum())), voxel_mm)

    def movement(steps: Array) -> Movement:
        return Movement(np.zeros(3), np.zeros(3), pivot_mm).nudged(steps * voxel_mm, reach_mm)

    def projections(steps: Array) -> list[Array]:
        rays = (footprints(view, movement(steps).of(positions_mm)) for view in views)
        return [
            np.bincount(pixels.ravel(), (shares * values[:, None]).ravel(), image.size)
            for (pixels, shares), image in zip(rays, images, strict=True)
        ]

    def features(flat_images: Sequence[Array]) -> Array:
        return np.concatenate([_standardised(blur(image)) for blur, image in zip(blurs, flat_images, strict=True)])

    def misfit(steps: Array) -> Array:
        return np.concatenate([features(projections(steps)) - wanted, _STIFFNESS * steps])

    def slopes(steps: Array) -> Array:
        here = misfit(steps)
        return np.column_stack([(misfit(steps + 0.2 * unit) - here) / 0.2 for unit in np.eye(6)])

    best = still = np.zeros(6)
    if move:
        best = np.pad(_rough_shift_mm(projections(still), views, images) / voxel_mm, (0, 3))
    for blur_voxels in _BLURS_VOXELS:
        blurs = [Blur(view, blur_voxels * voxel_mm, coarse=True) for view in views]
        wanted = features([image.ravel() for image in images])
        if move:
            best = scipy.optimize.least_squares(misfit, best, slopes, ftol=1e-3, max_nfev=10).x
    before, after = (float(features(projections(steps)) @ wanted) / len(views) for steps in (still, best))
    return movement(best), before, after


def _standardised(image: Array) -> Array:
    """Compressed, since a vessel that is bright in one scan may be faint in the other."""
    compressed = np.tanh(image / (0.3 * image.max() or 1))
    compressed -= compressed.mean()
    return np.asarray(compressed / (np.linalg.norm(compressed) or 1))


def _rough_shift_mm(projections: Sequence[Array], views: Sequence[Grid], images: Sequence[Array]) -> Array:
    shifts_mm = []
    for projection, view, image in zip(projections, views, images, strict=True):
        agreement = scipy.signal.correlate(
            _standardised(image), _standardised(projection).reshape(image.shape), method="fft"
        )
        lags_mm = (np.argwhere(np.ones(agreement.shape)) - image.shape + 1)[:, ::-1] * view.voxel_mm[:2]
        near = np.linalg.norm(lags_mm, axis=1) <= _FURTHEST_MM
        shifts_mm.append(lags_mm[near][agreement.ravel()[near].argmax()] * projection.any())
    return np.asarray(
        np.linalg.lstsq(np.vstack([view.axes[:2] for view in views]), np.concatenate(shifts_mm), rcond=0.1)[0]
    )
