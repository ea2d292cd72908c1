"""SPIRiT: the missing lines that make k-space most consistent with a kernel from its own centre.

k-space is `[coil, z, y, x]`, and masks of lines `[z, y]`. Lustig and Pauly, MRM 64:457 (2010).
"""

import math
from typing import NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array, centred_range
from mrdnode.toolbox.cartesian.spirit_kernel import Inconsistency, in_image
from mrdnode.toolbox.fourier import to_image, to_kspace
from mrdnode.toolbox.operators import Diagonal, FiniteDifferences, Fourier, Operator
from mrdnode.toolbox.solvers import conjugate_gradients
from mrdnode.toolbox.solvers.linear import Linear, inner
from mrdnode.toolbox.threads import in_parallel

_DAMPING, _DAMPING_IF_SPARSE = 0.5, 0.1  # of noise over signal power
_VARIATION = 0.35  # of the noise's deviation
_ALONG_TIME = 1.5  # Frames are more alike than neighbouring pixels, so their differences count so many times.
_TRIAL_ROUNDS = 100
_TRIAL_NOISE_GAIN = 4  # in variance, that a sound trial may show
_RINGS = 24  # of k-space, in each of which the signal's power is measured
_TOLERANCE = 1e-3  # of the linear solution's residual
_STAGE_ROUNDS, _FIRST_ROUNDS = 8, 24
_SETTLED = 3e-3  # the change in a stage, over the images' norm


class Filled(NamedTuple):
    kspace: Array  # [frame, coil, z, y, x]
    rounds: int
    converged: bool
    inconsistent: float  # ‖(I - G) x‖²
    noise_gain: float  # what noise of variance 1 in the acquired samples can add to that


def fill(kspace: Array, lines: Array, kernel: Array, noise: float, sparse: bool, rounds: int) -> Filled:
    """Frames `kspace[frame, coil, z, y, x]` with all their lines, of which `lines[frame, z, y]` stay as acquired.

    Minimises `‖(I - G) x‖² + Σ_k (noise² / power(k)) |x(k)|²`, which keeps a sample small where the signal is weak
    (Wiener). If `sparse`, the total variation of all coils together is added, in space and along the frames, with a
    weight in proportion to `noise`. That is solved by reweighted least squares. A volume is solved by readout position.
    """
    kspace = kspace / np.float32(noise)  # From here on the noise is 1, whatever the scanner's scale.
    if kspace.shape[2] == 1:
        planes = [_plane(kspace, lines, kernel, sparse, rounds)]
        filled = planes[0].kspace
    else:
        hybrid, kernels = to_image(kspace, [4]), in_image(kernel, -1, kspace.shape[4])
        positions = [np.s_[..., x : x + 1] for x in range(kspace.shape[4])]
        planes = in_parallel(lambda at: _plane(hybrid[at], lines, kernels[at], sparse, rounds), positions)
        filled = to_kspace(np.concatenate([plane.kspace for plane in planes], axis=4), [4])
    return Filled(
        filled * np.float32(noise),
        max(plane.rounds for plane in planes),
        all(plane.converged for plane in planes),
        sum(plane.inconsistent for plane in planes) * noise**2,
        sum(plane.noise_gain for plane in planes),
    )


def _plane(kspace: Array, lines: Array, kernel: Array, sparse: bool, rounds: int) -> Filled:
    missing, shape = ~lines[:, None, :, :, None], kspace.shape
    inconsistency = Inconsistency(kernel, shape[2:])
    damping = (_DAMPING_IF_SPARSE if sparse else _DAMPING) / _signal_power(kspace, lines)
    fourier, done = Fourier(shape[2:]), 0

    def images_of(kspace: Array) -> Array:
        return fourier.H(kspace.reshape(-1, *shape[2:])).reshape(shape)

    def improved(kspace: Array, penalty: Linear, most: int, tolerance: float) -> Array:
        def gradient(kspace: Array) -> Array:
            nonlocal done
            done += 1
            seen = fourier(penalty(images_of(kspace)).reshape(-1, *shape[2:])).reshape(shape)
            return np.asarray(missing * (seen + damping * kspace))

        return np.asarray(kspace - conjugate_gradients(gradient, gradient(kspace), most - 1, tolerance))

    if len(kspace) > 1:  # A missing line starts as its mean over the frames that have it.
        kspace = kspace + missing * (kspace.sum(axis=0) / np.maximum((~missing).sum(axis=0), 1).astype(np.float32))
    kspace = improved(kspace, inconsistency, min(_FIRST_ROUNDS, rounds) if sparse else rounds, _TOLERANCE)
    converged = done < rounds and not sparse
    while sparse and not converged and done < rounds:
        penalty = inconsistency + _variation(images_of(kspace))
        kspace, before = improved(kspace, penalty, _STAGE_ROUNDS, 0), kspace
        converged = inner(kspace - before, kspace - before) <= _SETTLED**2 * inner(kspace, kspace)
    images, acquired = images_of(kspace), int(lines.sum()) * shape[4]
    return Filled(kspace, done, converged, inner(images, inconsistency(images)), inconsistency.noise_gain * acquired)


def _signal_power(kspace: Array, lines: Array) -> Array:
    """`[z, y, x]`: of all coils together, as the acquired samples at that distance from the centre have it."""
    axes = np.meshgrid(*(centred_range(size) / size for size in kspace.shape[2:]), indexing="ij", sparse=True)
    radii = np.sqrt(sum(axis**2 for axis in axes))
    rings = (np.sqrt(radii / radii.max()) * _RINGS).astype(int)
    powers = np.sum(np.abs(kspace) ** 2, axis=1)
    sampled = lines[..., None] & (powers > 0)
    members = np.broadcast_to(rings, powers.shape)[sampled]
    counts, totals = (np.bincount(members, weights, _RINGS + 1) for weights in (None, powers[sampled]))
    if not (seen := np.flatnonzero(counts)).size:
        return np.ones(rings.shape, np.float32)
    means = np.interp(np.arange(_RINGS + 1), seen, totals[seen] / counts[seen])
    return np.asarray(np.maximum(means - kspace.shape[1], 0.1 * means)[rings], np.float32)


def _variation(images: Array) -> Operator:
    """The normal operator of the parabola that touches the total variation at `images`."""
    terms = [(FiniteDifferences(images.shape), 1.0)]
    terms += [(FiniteDifferences(images.shape, axes=[0]), _ALONG_TIME)] * (len(images) > 1)
    normals = []
    for differences, factor in terms:
        sizes = np.sqrt(np.sum(np.abs(differences(images)) ** 2, axis=(0, 2), keepdims=True) + 1)
        normals.append(differences.H @ Diagonal(factor * _VARIATION / (2 * sizes)) @ differences)
    return sum(normals[1:], normals[0])


def trial_error(reference: Array, known: Array, lines: Array, kernel: Array, noise: float, sparse: bool) -> float:
    """The relative error with which a block `reference`, on its `known` lines, comes back from `lines` alone.

    The solver converges on something however little the coils can tell, and a scan that skips lines at the centre of
    k-space then loses much of its signal.
    """
    if (given := lines | ~known).all():
        return 0.0
    found = fill((reference * given[..., None])[None], given[None], kernel, noise, sparse, _TRIAL_ROUNDS).kspace[0]
    beyond_noise = inner(found - reference, found - reference) - _TRIAL_NOISE_GAIN * reference.size * noise**2
    return math.sqrt(max(beyond_noise, 0) / (inner(reference, reference) or 1))


def covered(lines: Array) -> Array:
    """`[z, y]`: the box around `lines[frame, z, y]`. It stops short of an edge only where partial Fourier does."""
    sides = []
    for others in ((0, 2), (0, 1)):
        acquired = lines.any(axis=others)
        at, side = np.flatnonzero(acquired), np.ones_like(acquired)
        widest_gap = np.diff(at).max(initial=1)
        side[: at[0]] = at[0] < widest_gap
        side[at[-1] + 1 :] = len(side) - 1 - at[-1] < widest_gap
        sides.append(side)
    return np.outer(*sides)
