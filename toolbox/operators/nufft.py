"""The non-uniform Fourier transform as an operator."""

import math
from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import toeplitz
from mrdnode.toolbox.operators.algebra import Operator
from mrdnode.toolbox.operators.axes import image_axes, named
from mrdnode.toolbox.operators.kaiser_bessel import KaiserBesselPlan

# Spokes that reach the corners of k-space end at 0.71. Radians end at 3.14, and matrix units further out still.
_FURTHEST_CYCLES_PER_PIXEL = 0.75


class Nufft(Operator):
    """`data = Σ image · exp(-2πi k·r) / √pixels`, from `[coil, z, y, x]` to `[readout, coil, sample]`.

    `trajectory[readout, sample, (kx, ky[, kz])]` is in cycles per pixel, and `r` counts from pixel `N // 2` of `shape`,
    which is `(z, y, x)`. Frequencies beyond ±0.5 wrap around; far beyond, they are refused unless `wrap` is set.
    By Kaiser-Bessel gridding: Beatty et al., IEEE TMI 24:799 (2005).
    """

    def __init__(self, trajectory: Array, shape: Sequence[int], *, wrap: bool = False) -> None:
        image, trajectory = image_axes(shape), np.asarray(trajectory)
        columns = 2 if shape[0] == 1 else 3
        if trajectory.ndim != 3 or not columns <= trajectory.shape[2] <= 3:
            raise ValueError(
                f"an image of {tuple(shape)} needs a trajectory [readout, sample, axis={columns}], "
                f"not an array of shape {trajectory.shape}"
            )
        self.trajectory, self.shape = trajectory[..., :columns], tuple(shape)
        if not wrap and (furthest := np.abs(self.trajectory).max(initial=0)) > _FURTHEST_CYCLES_PER_PIXEL:
            raise ValueError(f"the trajectory reaches {furthest:.3g}; in cycles per pixel, k-space ends at 0.5")
        self._plan = KaiserBesselPlan(self.trajectory, self.shape[-columns:])
        self._scale = np.float32(math.prod(shape) ** -0.5)
        readouts, samples = trajectory.shape[:2]
        super().__init__(named(coil=None) + image, named(readout=readouts, coil=None, sample=samples))

    def forward(self, coil_images: Array) -> Array:
        data = self._plan.forward(coil_images.reshape(-1, *self._plan.shape))
        data *= self._scale
        return data

    def adjoint(self, data: Array, weights: Array | None = None) -> Array:
        """Real `weights[readout, sample]` multiply the data at no cost."""
        scaled = np.broadcast_to(self._scale if weights is None else weights * self._scale, self.trajectory.shape[:2])
        return self._plan.adjoint(data, scaled).reshape(-1, *self.shape)

    def fast_normal(self, weights: Array | None) -> Operator | None:
        if (shared := sample_weights(weights)) is None:
            return None
        if toeplitz.pays(self.trajectory, self.shape, components=1):
            return _ToeplitzNormal(self, shared)
        return _GriddedNormal(self, shared)


def sample_weights(weights: Array | None) -> Array | None:
    """Weights of the data as `[readout, sample]`, if they are real and the same for all coils."""
    if weights is None:
        return np.ones((1, 1), np.float32)
    return weights[:, 0] if weights.shape[1] == 1 and not np.iscomplexobj(weights) else None


class _GriddedNormal(Operator):
    """There and back, with the weights applied inside the gridding kernel."""

    def __init__(self, nufft: Nufft, weights: Array) -> None:
        super().__init__(nufft.takes, nufft.takes)
        self._nufft, self._weights = nufft, weights

    def forward(self, coil_images: Array) -> Array:
        return self._nufft.adjoint(self._nufft.forward(coil_images), self._weights)

    adjoint = forward


class _ToeplitzNormal(Operator):
    def __init__(self, nufft: Nufft, weights: Array) -> None:
        super().__init__(nufft.takes, nufft.takes)
        self._convolution = toeplitz.Toeplitz(nufft.trajectory, nufft.shape, weights, np.ones((1, 1)))

    def forward(self, coil_images: Array) -> Array:
        return np.asarray(self._convolution(coil_images[None])[0])

    adjoint = forward
