"""Density weights: the volume of k-space that each sample stands for, in (cycles per pixel)^dimensions."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.special

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators.kaiser_bessel import KaiserBesselPlan
from mrdnode.toolbox.trajectories.spokes import Spokes, as_spokes

_ITERATIONS, _MOMENTUM = 20, 0.8  # Together, enough for the crowded start of a spiral to settle.
_KERNEL_NARROWING = 1.2  # A narrower kernel follows the steep density near the centre more closely.
_RAMP_CORRECTED_STEPS = 16  # Further out, the corrected ramp is |k| to within a part in a thousand.
_SAME_DIRECTION = 1e-4  # In radians: above single precision's rounding, and far below any angle between spokes.
_LEAST_MISS_STEPS = 0.005  # A miss of one sample costs about a third of the image, so less than this cannot be seen.
_BLEND_RAD = 0.03  # Misses are averaged over this angle, since rays that lie closer cross each other far out.


def density_weights(trajectory: Array, shape: Sequence[int], signed: bool = False) -> Array:
    """Weights `[readout, sample]`: in closed form for spokes and stacks of them, else by iteration.

    `signed` weights are also right for spokes that miss the centre, as they do when the axes' gradient delays differ.
    A few are then negative, which suits gridding but not a least-squares fit.
    """
    if len(shape) == 3 and np.ptp(trajectory[..., 2], axis=1).max() < 0.01 / shape[0]:
        planes = np.round(trajectory[:, 0, 2] * shape[0] * 50) / (shape[0] * 50)
        if len(np.unique(planes)) <= min(2 * shape[0], len(planes) // 2):
            return _stack_weights(trajectory, planes, shape, signed)
    spokes = as_spokes(trajectory)
    if spokes is None or (len(shape) == 3 and np.linalg.matrix_rank(spokes.directions, 1e-3) < 3):
        return iterative_weights(trajectory, shape)
    return radial_weights(spokes, signed)


def iterative_weights(trajectory: Array, shape: Sequence[int]) -> Array:
    """The fixed point of `w ← w / (w ⊛ kernel)`, at which the weighted samples have unit density everywhere.

    Pipe and Menon, MRM 41:179 (1999).
    """
    nufft = KaiserBesselPlan(trajectory, [round(size * _KERNEL_NARROWING) for size in shape])
    step = np.ones(trajectory.shape[:2], np.float32)
    weights = step / nufft.sampling_density(step)
    for _ in range(_ITERATIONS):
        # Without momentum the crowded start of a spiral takes several times as many steps to settle.
        step **= _MOMENTUM
        step /= nufft.sampling_density(weights * step)
        weights *= step
    return weights


def spiral_weights(trajectory: Array) -> Array:
    """Of a 2D spiral: `|k · g|`, where g leads to the next sample. Hoge et al., MRM 38:117 (1997)."""
    steps = np.pad(np.diff(trajectory, axis=1), ((0, 0), (0, 1), (0, 0)), mode="edge")
    rings = np.abs(np.sum(trajectory * steps, axis=2))
    return np.asarray(rings * covered_area(trajectory) / (rings.sum() or 1), np.float32)


def covered_area(trajectory: Array) -> float:
    """The share of the kx-ky plane that lies within the trajectory's widest circle: π/4 if that reaches the edge."""
    return min(float(np.pi * np.sum(trajectory[..., :2] ** 2, axis=2).max()), 1)


def radial_weights(spokes: Spokes, signed: bool = False) -> Array:
    """Each half of a spoke takes the directions nearest to it, among the halves that reach as far."""
    radii, steps = spokes.radii, spokes.steps[:, None]
    reach = np.stack([radii[:, -1], -radii[:, 0]])
    rays = np.stack([spokes.directions, -spokes.directions])
    planar = rays.shape[2] == 2
    share_out = _arc_shares if planar else _solid_angle_shares
    present = reach > np.minimum(2 * steps.T, 0.5 * reach[::-1])
    inner = _shares(rays, present, share_out)
    shares = _along_spokes(inner, radii, steps)
    misses = signed and present.all() and np.abs(spokes.misses / spokes.steps).max() > _LEAST_MISS_STEPS
    correction = _off_centre_correction(spokes, inner) if misses else np.float32(0)
    short = present & (reach < 0.9 * reach[::-1])
    if short.any():
        outer = np.where(short, inner, _shares(rays, present & ~short, share_out))
        beyond = np.abs(radii) > np.median(reach[short]) + steps / 2
        shares = np.where(beyond, _along_spokes(outer, radii, steps), shares)
        correction = correction * ~beyond
    if not spokes.evenly_sampled:
        return np.asarray(shares * np.abs(radii ** (1 if planar else 2) * np.gradient(radii, axis=1)), np.float32)
    steps = steps.astype(np.float32)
    weights = shares * steps * (steps * _ramp(np.abs(radii) / steps) if planar else radii**2)
    return np.asarray(weights + correction, np.float32)


def _off_centre_correction(spokes: Spokes, shares: Array) -> Array:
    """What to add to the weights of 2D spokes that miss the centre, given `shares[half, view]` in radians.

    Two rays that miss it by m₁ and m₂ lie `r Δθ + m₂ - m₁` apart at radius r. Each ray also leaves an area of
    `m² Δθ / 2` uncovered at the centre. The step at r = 0 and that spike are band-limited, as the ramp is.
    """
    steps = spokes.steps[:, None]
    rays = np.concatenate([spokes.directions, -spokes.directions])
    order = np.argsort(np.arctan2(rays[:, 1], rays[:, 0]))
    widths, misses = shares.ravel()[order], np.concatenate([spokes.misses, -spokes.misses])[order]
    borders, integral = (np.cumsum(np.append(0, each)) for each in (widths, widths * misses))
    # Opposite halves cancel, so the integral is periodic.
    before, after = (np.interp(borders + side * _BLEND_RAD, borders, integral, period=borders[-1]) for side in (-1, 1))
    widening = np.empty(len(rays))
    widening[order] = np.diff(after - before) / (2 * _BLEND_RAD)
    places = spokes.radii / steps
    sides = 2 / np.pi * scipy.special.sici(np.pi * places)[0]
    uncovered = (shares[0] * spokes.misses**2)[:, None] * np.sinc(places)
    return np.asarray(widening[: len(steps), None] * steps * sides + uncovered)


def _along_spokes(shares: Array, radii: Array, steps: Array) -> Array:
    forward, backward = shares[..., None].astype(np.float32)
    sides = np.where(radii > 0, forward, backward)
    return np.asarray(np.where(np.abs(radii) < steps / 4, (forward + backward) / 2, sides))


def _ramp(steps: Array) -> Array:
    """|k| for a profile of finite length. Plain |k| would lower the whole image by a constant."""
    near = steps < _RAMP_CORRECTED_STEPS
    phase = np.pi * steps[near]
    steps[near] = 2 / np.pi**2 * (phase * scipy.special.sici(phase)[0] + np.cos(phase))
    return steps


def _shares(rays: Array, chosen: Array, share_out: Callable[[Array], Array]) -> Array:
    """Rays that were acquired more than once split their share evenly."""
    keys = np.round(rays[chosen] / _SAME_DIRECTION).astype(np.int64) @ (2**20) ** np.arange(rays.shape[2])
    _, first, which, repeats = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    shares = np.zeros(chosen.shape)
    shares[chosen] = (share_out(rays[chosen][first]) / repeats)[which]
    return shares


def _arc_shares(rays: Array) -> Array:
    angles = np.arctan2(rays[:, 1], rays[:, 0])
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles[order[0]] + 2 * np.pi)
    if len(rays) >= 8:
        # A sector that was never sampled, as with partial echoes over half a turn, is not its borders' to fill.
        gaps[gaps > np.pi / 2] = np.median(gaps)
    shares = np.empty(len(rays))
    shares[order] = (gaps + np.roll(gaps, 1)) / 2
    return shares


def _solid_angle_shares(rays: Array) -> Array:
    from scipy.spatial import SphericalVoronoi

    if len(rays) < 4 or np.linalg.matrix_rank(rays - rays[0], 1e-3) < 3:
        return np.full(len(rays), 4 * np.pi / len(rays))
    areas = SphericalVoronoi(rays, threshold=1e-9).calculate_areas()
    return np.asarray(np.minimum(areas, 8 * np.median(areas)))


def _stack_weights(trajectory: Array, planes: Array, shape: Sequence[int], signed: bool) -> Array:
    levels = np.unique(planes)
    thickness = np.gradient(levels) if len(levels) > 1 else np.array([1 / shape[0]])
    weights = np.empty(trajectory.shape[:2], np.float32)
    known: dict[bytes, Array] = {}
    for level, share in zip(levels, thickness, strict=True):
        plane = trajectory[planes == level, :, :2]
        if (key := plane.tobytes()) not in known:
            known = {key: density_weights(plane, shape[1:], signed)}
        weights[planes == level] = known[key] * share
    return weights
