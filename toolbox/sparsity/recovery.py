"""The sparse images that fit the data, with thresholds that follow from the noise and from the images themselves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.solvers.linear import Linear, inner
from mrdnode.toolbox.solvers.proximal import fista
from mrdnode.toolbox.sparsity.shrinkage import WaveletShrinkage
from mrdnode.toolbox.sparsity.temporal import SeriesShrinkage

Progress = Callable[[int], None]  # is told the rounds so far

# Small thresholds fill the gaps in k-space slowly. So they begin as for this much noise, and halve at each stage.
_FIRST_NOISE = 0.05  # of the brightest pixel
_LEAST_NOISE = 2e-3  # of it. Coil maps are no better than this, however quiet the scan.
_MISFIT_AS_NOISE = 0.7  # The thresholds themselves leave some misfit, so that is not counted in full.
_STAGE_ROUNDS, _MOST_ROUNDS = 5, 200
# It has settled when a stage changes it by so little of its norm, or of the noise in a pixel.
_SETTLED, _SETTLED_IN_NOISE = 4e-3, 0.05


class Problem(NamedTuple):
    """Of images `[frame, ..., z, y, x]`."""

    normal: Linear  # `model.H @ model`, with a norm near 1
    right_side: Array  # `model.H(data)`
    misfit: Callable[[Array], float]  # the deviation of the data from the model of some images, in a complex sample
    start: Array  # one image, for every frame


class Recovered(NamedTuple):
    images: Array
    noise: float  # the deviation that set the thresholds, over the brightest pixel
    rounds: int
    converged: bool


def recover(problem: Problem, noise: float, peak: float, strength: float, progress: Progress) -> Recovered:
    """`noise` is the deviation of a complex sample, and `peak` about the brightest pixel."""
    if not peak:
        return Recovered(np.zeros_like(problem.right_side), 0, 0, True)
    unit, shape = np.float32(peak), problem.right_side.shape
    prior = WaveletShrinkage() if shape[0] == 1 else SeriesShrinkage()
    images = np.broadcast_to(problem.start / unit, shape).astype(np.complex64, order="C")
    steps = fista(problem.normal, problem.right_side / unit, prior, images)
    least = max(noise / peak, _LEAST_NOISE)
    assumed = max(_FIRST_NOISE, least)
    for rounds in range(_STAGE_ROUNDS, _MOST_ROUNDS + 1, _STAGE_ROUNDS):
        prior.adapt(images, assumed, strength)
        before = images
        for _ in range(_STAGE_ROUNDS):
            images = next(steps).image
        progress(rounds)
        # What the model cannot explain acts as noise too.
        wanted = max(least, _MISFIT_AS_NOISE * problem.misfit(images * unit) / peak) if assumed > least else least
        settled = max(_SETTLED**2 * inner(images, images), (_SETTLED_IN_NOISE * assumed) ** 2 * images.size)
        if wanted > 0.9 * assumed and inner(images - before, images - before) <= settled:
            return Recovered(images * unit, assumed, rounds, True)
        assumed = float(np.clip(wanted, assumed / 2, assumed))
    return Recovered(images * unit, assumed, _MOST_ROUNDS, False)
