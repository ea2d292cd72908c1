"""Conjugate gradients, and the sums that solvers share."""

import math
from collections.abc import Callable

import numpy as np

from mrdnode.toolbox.arrays import Array

Linear = Callable[[Array], Array]


def conjugate_gradients(normal: Linear, right_side: Array, iterations: int = 30, tolerance: float = 1e-6) -> Array:
    """Solve `normal(x) = right_side` from zero, for `iterations` or until the residual has shrunk by `tolerance`.

    `normal` is self-adjoint and not negative, as `model.H @ model` is. Hestenes and Stiefel, J Res NBS 49:409 (1952).
    """
    residual, scale = normalised(right_side)
    solution, direction = np.zeros_like(residual), residual.copy()
    start = power = inner(residual, residual)
    for _ in range(iterations):
        if power <= tolerance**2 * start:
            break
        applied = applied_to(normal, direction)
        if (curvature := inner(direction, applied)) <= 0:
            if power == start:
                raise ValueError("the operator is not positive; give the normal operator, model.H @ model")
            break  # Only rounding errors are left, in directions that the data do not see.
        solution += power / curvature * direction
        residual -= power / curvature * applied
        power, before = inner(residual, residual), power
        direction = residual + power / before * direction
    return np.asarray(solution * scale)


def normalised(right_side: Array) -> tuple[Array, float]:
    """With a peak of 1, which keeps squares within single precision; and the peak that it had."""
    scale = float(np.abs(right_side).max()) or 1.0
    if not math.isfinite(scale):
        raise ValueError("the right side is not finite")
    return np.asarray(right_side / scale, np.result_type(right_side, np.complex64)), scale


def applied_to(normal: Linear, array: Array) -> Array:
    if (result := normal(array)).shape != array.shape:
        raise ValueError(f"the operator turns {array.shape} into {result.shape}; give the normal one, model.H @ model")
    return result


def inner(first: Array, second: Array) -> float:
    """The real part of the inner product. That of BLAS would change in its last bits with the number of threads."""
    return float(np.sum((first.conj() * second).real, dtype=np.float64))


def largest_eigenvalue(normal: Linear, shape: tuple[int, ...], iterations: int) -> float:
    """By power iteration, and so from below."""
    vector = np.random.default_rng(0).standard_normal(shape, np.float32).astype(np.complex64)
    length = math.sqrt(inner(vector, vector))
    for _ in range(iterations):
        vector = applied_to(normal, vector / length)
        if not (length := math.sqrt(inner(vector, vector))):
            break
    return length
