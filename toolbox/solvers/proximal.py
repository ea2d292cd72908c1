"""Least squares with penalties that are not smooth, such as total variation."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import Operator
from mrdnode.toolbox.solvers.linear import Linear, inner, largest_eigenvalue, normalised

_POWER_ITERATIONS = 6  # A rough start will do: the step is shortened whenever it proves too long.
_STEP_MARGIN = 1.1
_DUAL_ROUNDS = 4  # Few are needed, since each iteration goes on from the last one's.
_ROUNDING = 1e-5  # Relative changes under this say nothing of the curvature in single precision.


@dataclass(frozen=True)
class L1:
    """The penalty `weight · Σ |transform(x)|`. The weight is in the units of the image.

    If `joint`, the magnitude is taken over the first axis too, which makes total variation isotropic.
    """

    transform: Operator
    weight: float
    joint: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.weight < math.inf:
            raise ValueError(f"a penalty's weight must be finite and not negative, not {self.weight}")

    def clipped(self, coefficients: Array, limit: float) -> Array:
        """What soft thresholding at `limit` would take away. Another norm needs only to replace this."""
        sizes = np.linalg.norm(coefficients, axis=0) if self.joint else np.abs(coefficients)
        return np.asarray(coefficients * (limit / np.maximum(sizes, max(limit, 1e-30))))


def proximal_gradient(
    normal: Linear, right_side: Array, *penalties: L1, iterations: int = 100, tolerance: float = 1e-5
) -> Array:
    """Minimise `½ ‖model(x) - data‖² + Σ penalties`, given `model.H @ model` and `model.H(data)`.

    Stops after `iterations`, or when a step changes `x` by less than `tolerance` of its norm. This is FISTA (Beck and
    Teboulle, IEEE TIP 18:2419, 2009), with the restarts of O'Donoghue and Candès, Found Comput Math 15:715 (2015).
    """
    target, scale = normalised(right_side)
    curvature = _STEP_MARGIN * largest_eigenvalue(normal, target.shape, _POWER_ITERATIONS)
    if not curvature:
        raise ValueError("the operator gives only zeros")
    scale /= curvature  # With the operator divided by this too, the image is near 1 and the step is 1.
    denoise = _Denoiser(penalties, target)
    steps = fista(
        lambda image: normal(image) / curvature, target, lambda image, step: denoise(image, step / (curvature * scale))
    )
    image = np.zeros_like(target)
    for image, change in islice(steps, iterations):  # noqa: B007
        if change <= tolerance:
            break
    return np.asarray(image * scale)


class Step(NamedTuple):
    image: Array
    change: float  # over the image's norm


def fista(
    normal: Linear, target: Array, shrink: Callable[[Array, float], Array], start: Array | None = None
) -> Iterator[Step]:
    """The iterations, without end. `normal` has a norm near 1, and `shrink(image, step)` is the proximal map."""
    # `normal` is linear, so its value at the point ahead follows from those at the images: one call an iteration.
    image = ahead = np.zeros_like(target) if start is None else start
    seen = seen_ahead = image if start is None else normal(start)
    step, pace = 1.0, 1.0
    while True:
        new = shrink(ahead - step * (seen_ahead - target), step)
        seen_new, move = normal(new), new - ahead
        moved, size = inner(move, move), inner(new, new)
        if moved > _ROUNDING**2 * size and (bend := inner(move, seen_new - seen_ahead) / moved) * step > 1:
            step = 1 / (_STEP_MARGIN * bend)
            continue
        change = new - image
        yield Step(new, math.sqrt(max(moved, inner(change, change)) / (size or 1)))
        if inner(move, change) < 0:
            pace = 1.0
        pace, before = (1 + math.sqrt(1 + 4 * pace**2)) / 2, pace
        momentum = (before - 1) / pace
        ahead, seen_ahead = new + momentum * change, seen_new + momentum * (seen_new - seen)
        image, seen = new, seen_new


class _Denoiser:
    """The proximal map of a sum of penalties, by ascent on the dual of each in turn. Exact at once for one penalty on
    a unitary transform, where it is soft thresholding."""

    def __init__(self, penalties: Sequence[L1], like: Array) -> None:
        self._penalties = penalties
        self._duals = [np.zeros_like(penalty.transform(like)) for penalty in penalties]
        self._removed = [np.zeros_like(like) for _ in penalties]
        # The ascent converges with up to twice this step, so an estimate from below is safe.
        self._steps = [
            1 / (largest_eigenvalue(transform.H @ transform, like.shape, _POWER_ITERATIONS) or 1)
            for transform in (penalty.transform for penalty in penalties)
        ]
        self._rounds = 1 if len(penalties) == 1 and penalties[0].transform.unitary else _DUAL_ROUNDS

    def __call__(self, noisy: Array, strength: float) -> Array:
        """The image that minimises `½ ‖x - noisy‖² + strength · Σ penalties`."""
        image = noisy - sum(self._removed)
        for _ in range(self._rounds):
            for at, penalty in enumerate(self._penalties):
                ascended = self._duals[at] + self._steps[at] * penalty.transform(image)
                self._duals[at] = penalty.clipped(ascended, strength * float(penalty.weight))
                removed = penalty.transform.H(self._duals[at])
                image += self._removed[at] - removed
                self._removed[at] = removed
        return np.asarray(image)
