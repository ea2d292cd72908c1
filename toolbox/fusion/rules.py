"""2D series multiplied into a static volume (US 8,620,404), on the voxels of its vessels.

A rule takes `images[view]` as `[pixel, frame]`, and gives `[voxel, frame]`.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.csgraph

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.coils.channels import divided
from mrdnode.toolbox.fusion.rays import Blur, Grid, Sparse, replication

Direct = Literal["one-view", "square-root", "minimum", "normalised"]

_LEAST_LEVEL, _TISSUE_SHARE = 0.1, 0.15
_GUARD = 0.02
_SEGMENT_VOXELS = 3
_SMOOTHING = 0.5


class Vessels:
    """The voxels above `threshold` times the peak, with their neighbours. By default, those above the tissue."""

    def __init__(self, volume: Array, grid: Grid, threshold: float | None) -> None:
        peak = float(volume.max())
        level = (_LEAST_LEVEL if threshold is None else threshold) * peak
        tissue = volume[volume > 0.03 * peak]
        if threshold is None and tissue.size > _TISSUE_SHARE * volume.size:
            middle = np.median(tissue)
            level = float(np.clip(middle + 5 * np.median(np.abs(tissue - middle)), level, 0.5 * peak))
        self.mask = scipy.ndimage.binary_dilation(volume > level)
        self.indices, self.values = np.argwhere(self.mask), volume[self.mask].astype(np.float32)
        self.cells = np.flatnonzero(self.mask)
        self.positions_mm = grid.positions_mm(self.indices)

    def volume(self, values: Array) -> Array:
        volume = np.zeros(self.mask.shape, np.float32)
        volume.ravel()[self.cells] = values
        return volume

    def neighbours(self) -> tuple[Array, Array]:
        """Pairs of voxels that share a face."""
        pairs = []
        for axis, stride in enumerate(np.array(self.mask.strides) // self.mask.itemsize):
            found = np.minimum(np.searchsorted(self.cells, self.cells + stride), len(self.cells) - 1)
            touching = (self.cells[found] == self.cells + stride) & (self.indices[found, axis] > self.indices[:, axis])
            pairs.append([np.flatnonzero(touching), found[touching]])
        first, second = np.hstack(pairs)
        return first, second


class Multiplication:
    """Convolve, replicate along the rays, multiply. A view has no say over voxels that it does not see."""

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
            weights *= divided(gains, self._masses) ** 1.8
            weights += _SMOOTHING * (self._around @ weights - weights)
        return np.asarray(self._spread @ weights)


def _mean(bonds: Sparse) -> Sparse:
    """The operator that averages each node with those that it is bound to."""
    bonds = bonds + scipy.sparse.diags_array(0.2 * bonds.sum(axis=1) + 1e-20)
    return Sparse(bonds.multiply(1 / bonds.sum(axis=1)[:, None]), dtype=np.float32)


class Arrival:
    """The mean time of each voxel's rise, which needs no frame to be kept."""

    def __init__(self, voxels: int) -> None:
        self._peaks, self._rises, self._moments = np.zeros((3, voxels))
        self._latest_s: float | None = None

    def add(self, values: Array, time_s: float) -> None:
        if self._latest_s is not None:
            rises = np.maximum(values - self._peaks, 0)
            self._rises += rises
            self._moments += rises * (self._latest_s + time_s) / 2
        self._peaks, self._latest_s = np.maximum(self._peaks, values), time_s

    def result(self) -> tuple[Array, Array]:
        """Times in s, and by how much each voxel rose."""
        return divided(self._moments, self._rises), self._rises
