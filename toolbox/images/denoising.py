"""Denoising of one plane `[y, x]`, real or complex, by its own similar patches. The plane wraps around at its edges."""

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from mrdnode.toolbox.arrays import Array

_PATCH_PX = 5
_MOST_PATCHES = 50  # in a group: twice the pixels of a patch, which is enough for their covariance
_MOST_STRIDE_PX = 3  # Between the patches that start a group. They then overlap, and no blocks show.
_FLAT = 1.1  # times the noise variance


def non_local_means(plane: Array, noise: float, radius_px: int) -> Array:
    """Each pixel is the mean of those nearby, weighted by `exp(-mean |patch - their patch|² / noise²)`.

    Buades, Coll and Morel, CVPR 2:60 (2005).
    """
    total, weights = np.zeros_like(plane), np.zeros(plane.shape, plane.real.dtype)
    for shift in np.ndindex(2 * radius_px, 2 * radius_px):
        other = np.roll(plane, radius_px - np.array(shift), (0, 1))
        distances = scipy.ndimage.uniform_filter(np.abs(plane - other) ** 2, _PATCH_PX, mode="wrap")
        weight = np.exp(-np.maximum(distances, 0) / noise**2)
        total += weight * other
        weights += weight
    return np.asarray(total / weights, plane.dtype)


def non_local_bayes(plane: Array, noise: float, window_px: int) -> Array:
    """Like patches form a group of mean m and covariance C, and each becomes `m + C (C + noise²)⁻¹ (patch - m)`.

    A pixel is the mean of all its estimates. Lebrun, Buades and Morel, SIAM J Imaging Sci 6:1665 (2013).
    """
    height, width = plane.shape
    places = np.pad(np.arange(plane.size).reshape(plane.shape), _PATCH_PX // 2, mode="wrap")
    places = sliding_window_view(places, (_PATCH_PX, _PATCH_PX)).reshape(height, width, -1)  # of each patch's pixels
    half, flat = window_px // 2, plane.ravel()
    stride, (dy, dx) = min(half, _MOST_STRIDE_PX), np.mgrid[-half:half, -half:half].reshape(2, -1)
    columns = np.arange(0, width, stride)
    total, counts = np.zeros(plane.size, np.result_type(plane, float)), np.zeros(plane.size)
    for y in range(0, height, stride):
        groups = places[(y + dy) % height, (columns[:, None] + dx) % width]  # [group, patch, pixel]
        if groups.shape[1] > _MOST_PATCHES:
            distances = np.sum(np.abs(flat[groups] - flat[places[y, columns]][:, None]) ** 2, axis=2)
            distances[:, (dy == 0) & (dx == 0)] = -1  # Among equals too, so that no pixel is left without an estimate.
            nearest = np.argpartition(distances, _MOST_PATCHES, axis=1)[:, :_MOST_PATCHES]
            groups = np.take_along_axis(groups, nearest[..., None], axis=1)
        np.add.at(total, groups.ravel(), _filtered(flat[groups].astype(total.dtype), noise).ravel())
        np.add.at(counts, groups.ravel(), 1.0)
    return np.asarray(total / counts, plane.dtype).reshape(plane.shape)


def _filtered(groups: Array, noise: float) -> Array:
    """Of `groups[group, patch, pixel]`. One whose patches' variances sum to no more than the noise's is made flat."""
    count, mean = groups.shape[1], groups.mean(axis=1, keepdims=True)
    rest = groups - mean
    # C (C + noise²)⁻¹ = 1 - noise² (C + noise²)⁻¹
    covariance = rest.swapaxes(1, 2) @ rest.conj() / (count - 1)
    removed = noise**2 * np.linalg.solve(covariance + noise**2 * np.eye(groups.shape[2]), rest.swapaxes(1, 2))
    is_flat = groups.var(axis=2, ddof=1).sum(axis=1) * count / (count - 1) < _FLAT * noise**2
    return np.where(is_flat[:, None, None], mean.mean(axis=2, keepdims=True), groups - removed.swapaxes(1, 2))
