"""2D series multiplied into a static volume (US 8,620,404), on the voxels of its vessels.

A rule takes `images[view]` as `[pixel, frame]`, and gives `[voxel, frame]`.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.fusion.rays import Blur, Grid, Sparse, replication
from mrdnode.toolbox.fusion.vessels import Vessels

Direct = Literal["one-view", "square-root", "minimum", "normalised"]

_GUARD = 0.02  # of a projection's peak; a ratio of fainter pixels is mostly noise
_SEGMENT_VOXELS = 3  # about a vessel's width, so that a segment seldom spans two vessels
_SMOOTHING = 0.5  # a whole step towards the neighbours' mean would make alternate segments swing
_OVER_RELAXATION = 1.8  # nearly halves the iterations; from 2 on, they diverge


class Multiplication:
    """Convolve each view, replicate it along its rays to Pᵢ, and multiply it into the volume V (US 8,620,404, fig. 3).

    `one-view` is V P₁, `square-root` the geometric mean of √(V Pᵢ), and `minimum` the least √(V Pᵢ). `normalised` is
    not in the patent: the geometric mean of V Pᵢ / Qᵢ, where Qᵢ is V's own projection, treated like Pᵢ. A view has no
    say over voxels that it does not see.
    """

    def __init__(self, vessels: Vessels, views: Sequence[Grid], blur_mm: float, rule: Direct) -> None:
        views = views[: 1 if rule == "one-view" else None]
        self._values, self._rule = vessels.values[:, None], rule
        self._rays = [replication(view, vessels.positions_mm) for view in views]
        self._blurs = [Blur(view, blur_mm) for view in views]
        self._seen = np.array([rays.sum(axis=1) > 0 for rays in self._rays])[..., None]
        own = (blur(rays.T @ self._values) for blur, rays in zip(self._blurs, self._rays, strict=True))
        self._own = [np.maximum(projection, _GUARD * projection.max()) for projection in own]

    def __call__(self, images: Sequence[Array]) -> Array:
        blurred = [np.maximum(blur(image), 0) for blur, image in zip(self._blurs, images, strict=False)]
        if self._rule == "normalised":
            blurred = list(map(divided, blurred, self._own))
        products = np.array([self._values * (rays @ image) for rays, image in zip(self._rays, blurred, strict=True)])
        products = np.sqrt(products) if self._rule in ("square-root", "minimum") else products
        counts = self._seen.sum(axis=0, dtype=np.float32)
        if self._rule == "minimum":
            return np.where(counts, products.min(axis=0, where=self._seen, initial=np.inf), 0)
        return np.asarray(np.prod(products ** divided(self._seen, counts), axis=0) * (counts > 0), np.float32)


class Iteration:
    """Weights short segments of the vessels until their projections match every view.

    By expectation maximisation (Shepp and Vardi, IEEE TMI 1:113, 1982): `w ← w · Aᵀ(P / A w) / Aᵀ1`, where A projects
    the weighted volume into the blurred views P.

    Two views leave much open. That a segment fills as one, and like those that it touches, settles most of it.
    """

    def __init__(self, vessels: Vessels, views: Sequence[Grid], blur_mm: float, iterations: int) -> None:
        first, second = vessels.neighbours()
        cells, count = vessels.indices // _SEGMENT_VOXELS, len(vessels.values)
        within = (cells[first] == cells[second]).all(axis=1)
        joints = Sparse((np.ones(within.sum()), (first[within], second[within])), (count, count))
        segments = scipy.sparse.csgraph.connected_components(joints, directed=False)[1]
        members = Sparse((np.ones(count, np.float32), (np.arange(count), segments)))
        # Dim voxels lie between vessels as often as within one, so they bind little.
        bonds = Sparse(
            ((vessels.values[first] * vessels.values[second] / vessels.values.max() ** 2) ** 2, (first, second)),
            (count, count),
        )
        bonds = bonds + bonds.T
        self._around = _mean(members.T @ bonds @ members)
        self._spread = (_mean(bonds) @ members).multiply(vessels.values[:, None]).tocsr()
        self._blurs = [Blur(view, blur_mm, coarse=True) for view in views]
        self._forward = [
            Sparse(blur(replication(view, vessels.positions_mm).T @ self._spread))
            for blur, view in zip(self._blurs, views, strict=True)
        ]
        self._backward = [forward.T.tocsr() for forward in self._forward]
        self._masses = np.sum([backward.sum(axis=1) for backward in self._backward], axis=0)[:, None]
        self._iterations = iterations

    def __call__(self, images: Sequence[Array]) -> Array:
        measured = [np.maximum(blur(image), 0) for blur, image in zip(self._blurs, images, strict=True)]
        floor = _GUARD * np.max([image.max(axis=0) for image in measured], axis=0) + 1e-30
        level = divided(np.vstack(measured).sum(axis=0), self._masses.sum())
        weights = ((self._masses > 0) * level).astype(np.float32)
        for _ in range(self._iterations):
            parts = zip(self._forward, self._backward, measured, strict=True)
            gains = np.sum(
                [back @ ((image + floor) / (forward @ weights + floor)) for forward, back, image in parts], 0
            )
            weights *= divided(gains, self._masses) ** _OVER_RELAXATION
            weights += _SMOOTHING * (self._around @ weights - weights)
        return np.asarray(self._spread @ weights)


def _mean(bonds: Sparse) -> Sparse:
    """The operator that averages each node with those that it is bound to."""
    bonds = bonds + scipy.sparse.diags_array(0.2 * bonds.sum(axis=1) + 1e-20)
    return Sparse(bonds.multiply(1 / bonds.sum(axis=1)[:, None]), dtype=np.float32)
