"""Fits a mask breath-hold to a contrast one, which never finds the patient in quite the same place.

    contrast[view] ≈ gain[frame] · exp(-2πi k·(shift + drift · time)) · mix @ mask[view]

The gain follows the R-R interval, over which the tissue recovers. The mix of coils stands for any smooth factor: the
coils stay where they are as the body moves, and the field changes with the depth of breath.

The contrast agent must not pull on the fit. So it is made on the edges of the profiles, where enhancing tissue is weak
and a vessel is a few outliers, by Gauss-Newton steps that are reweighted for the loss of Geman and McClure.
"""

import numpy as np
import scipy.fft

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.trajectories.views import Views

# A step for each, in cycles per pixel. The first finds the shift from afar; past the last, noise biases the gain.
_BANDS = (0.05, 0.05, 0.05, 0.1, 0.1, 0.2, 0.2, 0.2, 0.2, 0.2)
_MOST_VIEWS, _LEAST_VIEWS_A_FRAME = 400, 8  # They settle the few unknowns well; a volume has thousands.
_DAMPING = 1e-3  # of the mean curvature; it holds what the views leave open, such as the mix of a silent coil
_INLIER_PERCENTILE = 60  # of the bins: those outside the body, and the better part of those in it
_EDGE_PERCENTILE, _EMPTY_PERCENTILE = 90, 30  # of the mask's bins: about the shares of the skin, and of the air
_LEAST_EDGE_POWER = 10  # over the empty bins'; the noise of one coil alone reaches 6.5


def fit_mask(mask: Array, contrast: Views, frames: Array) -> tuple[Array, Array]:
    """The mask as the contrast scan would have seen it, and its shift `(x, y[, z])` in pixels, at mid-scan.

    `mask[view, coil, sample]` lies on the views of `contrast`, and `frames[view]` counts their frames from 0. A mask
    that shows nothing above its noise is returned as it is.
    """
    change = _Change(frames.max() + 1, mask.shape[1], contrast.trajectory.shape[2])
    before, (k, after), own_frames = _strongest(mask, contrast, frames)
    if not _has_edges(before, k):
        return mask, change.motion_px[0]
    nearest = np.linalg.norm(k, axis=2).min(axis=0)
    for band in _BANDS:
        if (near := nearest < band).any():
            change.improve(before[..., near], Views(k[:, near], after[..., near]), own_frames, band)
    return change.applied(mask, contrast.trajectory, frames), change.motion_px[0]


class _Change:
    """From one breath-hold to the other."""

    def __init__(self, frames: int, coils: int, axes: int) -> None:
        self.motion_px = np.zeros((2, axes), np.float32)  # the shift, and the drift over the whole scan
        self._gains, self._mix = np.ones(frames, np.complex64), np.eye(coils, dtype=np.complex64)
        self._times = ((np.arange(frames) + 0.5) / frames - 0.5).astype(np.float32)

    def applied(self, mask: Array, trajectory: Array, frames: Array) -> Array:
        shifts_px = self.motion_px[0] + self._times[frames, None] * self.motion_px[1]
        factors = self._gains[frames, None] * np.exp(-2j * np.pi * (trajectory @ shifts_px[..., None])[..., 0])
        return np.asarray(self._mix @ mask * factors[:, None], np.complex64)

    def improve(self, mask: Array, contrast: Views, frames: Array, band: float) -> None:
        """One step. The three kinds of unknowns are nearly orthogonal, so each is fitted to what the others leave."""
        k = contrast.trajectory
        model = self.applied(mask, k, frames)
        misfit = _edges(contrast.data - model, k, band)
        power = np.sum(np.abs(misfit) ** 2, axis=1, keepdims=True)
        trust = 1 / (1 + power / np.float32(np.percentile(power, _INLIER_PERCENTILE) + 1e-20))
        misfit *= trust

        slopes = [trust * _edges(model * (-2j * np.pi * axis[:, None]), k, band) for axis in np.moveaxis(k, 2, 0)]
        columns = np.reshape([slopes, slopes * self._times[frames, None, None]], (self.motion_px.size, -1))
        step = _damped((columns.conj() @ columns.T).real, (columns.conj() @ misfit.ravel()).real)
        self.motion_px += step.reshape(self.motion_px.shape)
        if band == _BANDS[0]:
            return  # Until the edges overlap, the best gain is zero.
        misfit -= (step @ columns).reshape(misfit.shape)

        edges = trust * _edges(model, k, band)
        products, powers = np.zeros((2, len(self._gains)), np.complex64)
        np.add.at(products, frames, np.sum(edges.conj() * misfit, axis=(1, 2)))
        np.add.at(powers, frames, np.sum(np.abs(edges) ** 2, axis=(1, 2)))
        growth = products / (powers + _DAMPING * powers.mean() + 1e-30)
        self._gains *= 1 + growth
        misfit -= growth[frames, None, None] * edges

        columns, left = (each.swapaxes(0, 1).reshape(len(self._mix), -1) for each in (edges, misfit))
        self._mix += _damped(columns.conj() @ columns.T, columns.conj() @ left.T).T @ self._mix


def _strongest(mask: Array, contrast: Views, frames: Array) -> tuple[Array, Views, Array]:
    """As many views from each frame, over the mask's peak. In a stack of stars they are the central partitions."""
    peaks, each = np.abs(mask).max(axis=(1, 2)), max(_MOST_VIEWS // (frames.max() + 1), _LEAST_VIEWS_A_FRAME)
    own = (np.flatnonzero(frames == frame) for frame in np.unique(frames))
    rows = np.concatenate([rows[np.argsort(-peaks[rows], kind="stable")[:each]] for rows in own])
    scale = peaks.max() or 1
    return mask[rows] / scale, Views(contrast.trajectory[rows], contrast.data[rows] / scale), frames[rows]


def _has_edges(data: Array, trajectory: Array) -> bool:
    powers = np.sum(np.abs(_edges(data, trajectory, _BANDS[-1])) ** 2, axis=1)
    empty, edge = np.percentile(powers, [_EMPTY_PERCENTILE, _EDGE_PERCENTILE])
    return bool(edge > _LEAST_EDGE_POWER * empty)


def _damped(normal: Array, right_side: Array) -> Array:
    ridge = _DAMPING * np.trace(normal).real / len(normal) + 1e-30
    return np.asarray(np.linalg.solve(normal + ridge * np.eye(len(normal)), right_side), right_side.dtype)


def _edges(data: Array, trajectory: Array, band: float) -> Array:
    """The derivatives `[view, coil, bin]` of the profiles, up to `band`. A ramp filter would smear a vessel's edges."""
    radii = np.linalg.norm(trajectory, axis=2)[:, None]
    sides = np.sign(trajectory @ (trajectory[:, -1] - trajectory[:, 0])[..., None]).swapaxes(1, 2)
    return np.asarray(scipy.fft.fft(data * (sides * radii * np.cos(np.pi / 2 * np.minimum(radii / band, 1)))))
