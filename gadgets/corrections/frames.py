"""Frames of either kind as samples on a trajectory, and where their pixels lie in the patient."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from mrdnode.core import Acquisitions, Frame, Image, Scan, Space
from mrdnode.core.encoding import STEPS
from mrdnode.core.standard import Array
from mrdnode.formats.images.series import patient_affine
from mrdnode.gadgets.common.placement import centre_of
from mrdnode.gadgets.common.views import tissue_extent, views_of
from mrdnode.toolbox.coils.calibration import noise_variance, nyquist_radius
from mrdnode.toolbox.coils.sensitivities import unit_length
from mrdnode.toolbox.corrections.samples import Samples
from mrdnode.toolbox.trajectories.gridding import Gridder

_COPIES = 8  # of the coil images, in a solver
_LEAST_COVERAGE = 0.7
_FAR_ENOUGH_CYCLES = 40  # per field of view; `nyquist_radius` looks little further


def samples_of(frame: Frame, scan: Scan) -> Samples:
    """With the sign in space of the images that the chain will make."""
    if frame.trajectory is None:
        return _of_lines(frame, scan)
    recon, views = scan.encoding(frame.encoding_number).recon, views_of(frame, scan)
    shape = tissue_extent(views, recon.shape, noise_variance(views), scan)
    scan.limits.require_coils(frame.data.shape[1], shape, "reconSpace.matrixSize", copies=_COPIES)
    weights = np.minimum(Gridder(views.trajectory, shape).weights, 1) * _acquired(frame)
    return Samples(views.trajectory, frame.data, weights, shape, recon.voxel_mm)


def _of_lines(frame: Frame, scan: Scan) -> Samples:
    sampling, (readouts, coils, length) = scan.sampling(frame.encoding_number), frame.data.shape
    encoded, centre = sampling.encoding.encoded, centre_of(frame, scan)
    z, y = (frame.idx[step].astype(int) - middle for step, middle in zip(STEPS, centre, strict=True))
    x = np.arange(length) - frame.headers["center_sample"][:, None].astype(int)
    # Some headers count only the acquired lines of a partial Fourier scan.
    depth, height = (
        max(size, -2 * each.min(), 2 * each.max()) for size, each in zip(encoded.shape, (z, y), strict=False)
    )
    shape = (int(depth) if np.ptp(z) else 1, int(height), length)
    scan.limits.require_coils(coils, shape, "encodedSpace.matrixSize and the lines' counters", copies=_COPIES)
    columns = np.broadcast_arrays(x / length, y[:, None] / height, z[:, None] / depth)
    trajectory = np.stack(columns[: 3 if shape[0] > 1 else 2], axis=2).astype(np.float32)
    _, line, hits = np.unique(np.stack([z, y], axis=1), axis=0, return_inverse=True, return_counts=True)
    weights = (_acquired(frame) / hits[line.reshape(readouts, 1)]).astype(np.float32)
    voxel_mm = (encoded.fov_mm[0] / shape[0], encoded.fov_mm[1] / shape[1], encoded.voxel_mm[2])
    return Samples(-trajectory if sampling.mirrored else trajectory, frame.data, weights, shape, voxel_mm)


def _acquired(block: Acquisitions) -> Array:
    """`[readout, sample]`, false for padding."""
    numbers, headers = np.arange(block.data.shape[2]), block.headers[:, None]
    return np.asarray((numbers >= headers["discard_pre"]) & (numbers[::-1] >= headers["discard_post"]))


def space_of(samples: Samples) -> Space:
    return Space(samples.shape, tuple(np.multiply(samples.shape, samples.voxel_mm).tolist()))


def affine_of(frame: Frame, space: Space) -> Array:
    """From the voxel (x, y, z, 1) of a space around the frame's position, to the patient's mm."""
    return patient_affine(Image.from_readouts(np.zeros(space.shape, np.float32), frame.headers, space))


def indices_in(affine: Array, of_grid: Array, shape: Sequence[int]) -> Array:
    """`[(z, y, x), *shape]`: where each pixel of a grid lies in the array that has `affine`."""
    to_array = np.linalg.solve(affine, of_grid)
    pixels = np.indices(shape).reshape(3, -1)[::-1]
    return np.asarray((to_array[:3, :3] @ pixels + to_array[:3, 3:])[::-1].reshape(3, *shape))


def interpolated(volume: Array, indices: Array) -> Array:
    return np.asarray(scipy.ndimage.map_coordinates(volume, indices, order=1, mode="nearest"))


def maps_of(frame: Frame, samples: Samples, scan: Scan) -> Array | None:
    """Those of `coil_maps`, on the grid of the samples."""
    if frame.maps is None:
        return None
    recon = scan.encoding(frame.encoding_number).recon
    indices = indices_in(affine_of(frame, recon), affine_of(frame, space_of(samples)), samples.shape)
    return unit_length(np.stack([interpolated(each, indices) for each in frame.maps]))


def is_undersampled(frame: Frame, samples: Samples) -> bool:
    """Within the inner half of k-space, which partial Fourier leaves nearly whole."""
    dimensions, size = samples.trajectory.shape[2], max(samples.shape)
    if frame.trajectory is not None:
        cycles = samples.trajectory * np.array(samples.shape[::-1][:dimensions])
        return nyquist_radius(cycles / size, size) * size < min(size / 4, _FAR_ENOUGH_CYCLES)
    ball = math.prod(samples.shape) * 0.25**dimensions * (math.pi if dimensions == 2 else 4 * math.pi / 3)
    return bool(samples.weights[np.linalg.norm(samples.trajectory, axis=2) < 0.25].sum() < _LEAST_COVERAGE * ball)
