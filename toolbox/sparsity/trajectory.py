"""Compressed sensing of one frame or a series, on any trajectory."""

import math
from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import Diagonal, Nufft, Operator, Sensitivities
from mrdnode.toolbox.sparsity.recovery import Problem, Progress, Recovered, recover
from mrdnode.toolbox.threads import in_parallel
from mrdnode.toolbox.trajectories.gridding import Gridder
from mrdnode.toolbox.trajectories.views import Views


def solve(
    frames: Sequence[Views], maps: Array, start: Array, noise_variance: float, strength: float, progress: Progress
) -> tuple[Recovered, Array]:
    """The images `[frame, z, y, x]`, and the data that they would give on all the frames' views.

    `start` is a first image for all frames. `maps[coil, z, y, x]` should hold its phase.
    """
    coils, views = Sensitivities(maps), Views.join(frames)
    # Where readouts are far apart, a sample stands for more of k-space than the one cell that it can speak for.
    weights = np.minimum(Gridder(views.trajectory, start.shape).weights * len(frames), 1)
    weightings = [Diagonal(each[:, None]) for each in np.split(weights, np.cumsum([len(f.data) for f in frames])[:-1])]
    models = [Nufft(frame.trajectory, start.shape, wrap=True) @ coils for frame in frames]
    backs = [model.H @ weighting for model, weighting in zip(models, weightings, strict=True)]
    normals = [back @ model for back, model in zip(backs, models, strict=True)]

    def each(operators: Sequence[Operator], arrays: Sequence[Array] | Array) -> list[Array]:
        if len(operators) == 1:
            return [operators[0](arrays[0])]  # It has the threads to itself.
        return in_parallel(lambda at: operators[at](arrays[at]), range(len(operators)))

    def misfit(images: Array) -> float:
        powers = np.mean(np.abs(np.concatenate(each(models, images)) - views.data) ** 2, axis=1, dtype=float)
        return math.sqrt(np.average(powers, weights=weights))

    right_side = np.stack(each(backs, [frame.data for frame in frames]))
    problem = Problem(lambda images: np.stack(each(normals, images)), right_side, misfit, start)
    found = recover(problem, math.sqrt(noise_variance), float(np.abs(start).max()), strength, progress)
    return found, np.concatenate(each(models, found.images))
