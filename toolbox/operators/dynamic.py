"""Operators for a series of images: a model for each frame, and a temporal subspace."""

from collections.abc import Sequence

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators import toeplitz
from mrdnode.toolbox.operators.algebra import Diagonal, Operator, factors_of
from mrdnode.toolbox.operators.axes import agree, image_axes, named, worded
from mrdnode.toolbox.operators.nufft import Nufft, sample_weights
from mrdnode.toolbox.threads import in_parallel


class PerFrame(Operator):
    """Applies `operators[frame]` to each frame of an array `[frame, ...]`. They must all have the same shapes."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        if not operators:
            raise ValueError("expected an operator for each frame, and got none")
        first, frames = operators[0], named(frame=len(operators))
        for number, other in enumerate(operators):
            if not (agree(first.takes, other.takes) and agree(first.gives, other.gives)):
                raise ValueError(f"frame 0 has {first}, but frame {number} has {other}")
        super().__init__(frames + first.takes, frames + first.gives)
        self._operators = list(operators)

    def forward(self, series: Array) -> Array:
        return np.stack(in_parallel(lambda at: self._operators[at].forward(series[at]), range(len(series))))

    def adjoint(self, series: Array) -> Array:
        return np.stack(in_parallel(lambda at: self._operators[at].adjoint(series[at]), range(len(series))))

    def fast_normal(self, weights: Array | None) -> Operator:
        if weights is None:
            return PerFrame([operator.H @ operator for operator in self._operators])
        each = np.broadcast_to(weights, (len(self._operators), *weights.shape[1:]))
        return PerFrame([one.H @ Diagonal(own) @ one for one, own in zip(self._operators, each, strict=True)])


class Subspace(Operator):
    """A temporal subspace: `series[frame] = Σ basis[component, frame] · images[component]`, for images of `shape`.

    Liang, ISBI 2007:988. With orthonormal rows in `basis`, the adjoint projects a series onto the subspace.
    """

    def __init__(self, basis: Array, shape: Sequence[int]) -> None:
        if np.ndim(basis) != 2:
            raise ValueError(f"expected a basis [component, frame], not an array of shape {np.shape(basis)}")
        self.basis, image = np.asarray(basis, np.complex64), image_axes(shape)
        super().__init__(named(component=len(basis)) + image, named(frame=self.basis.shape[1]) + image)

    def forward(self, images: Array) -> Array:
        return np.tensordot(self.basis.T, images, 1)

    def adjoint(self, series: Array) -> Array:
        return np.tensordot(self.basis.conj(), series, 1)

    def seen_by(self, encoding: Operator, frames: Array) -> Operator:
        """From the components to the data, when readout `r` of `encoding` measures frame `frames[r]` of the series.

        The series is never formed, so the cost goes with the components, even if each readout is a frame of its own.
        """
        frames, count = np.asarray(frames), self.basis.shape[1]
        if not agree(encoding.takes, self.takes[1:]):
            raise ValueError(f"the components are {worded(self.takes[1:])}, which does not fit {encoding}")
        if frames.shape != (encoding.gives[0].size,) or frames.min() < 0 or frames.max() >= count:
            raise ValueError(f"expected a frame from 0 to {count - 1} for each of {worded(encoding.gives[:1])}")
        return _EncodedSubspace(self.basis[:, frames], encoding)


class _EncodedSubspace(Operator):
    """`data[readout] = Σ basis[component, readout] · encoding(images[component])[readout]`"""

    def __init__(self, basis: Array, encoding: Operator) -> None:
        super().__init__(named(component=len(basis)) + encoding.takes, encoding.gives)
        self._basis, self._encoding = basis, encoding
        self._factors = basis.reshape(*basis.shape, *[1] * (len(encoding.gives) - 1))

    def forward(self, images: Array) -> Array:
        total = self._encoding.forward(images[0])
        total *= self._factors[0]
        for image, factor in zip(images[1:], self._factors[1:], strict=True):
            part = self._encoding.forward(image)
            part *= factor
            total += part
        return total

    def adjoint(self, data: Array) -> Array:
        return np.stack([self._encoding.adjoint(data * factor.conj()) for factor in self._factors])

    def fast_normal(self, weights: Array | None) -> Operator | None:
        nufft, *inner = factors_of(self._encoding)
        if not isinstance(nufft, Nufft) or (shared := sample_weights(weights)) is None:
            return None
        if not toeplitz.pays(nufft.trajectory, nufft.shape, len(self._basis)):
            return None
        return _SubspaceNormal(self, toeplitz.Toeplitz(nufft.trajectory, nufft.shape, shared, self._basis), inner)

    @property
    def name(self) -> str:
        return f"Subspace.seen_by({self._encoding.name})"


class _SubspaceNormal(Operator):
    """`inner` are the factors of the encoding that act before its NUFFT, such as the sensitivities."""

    def __init__(self, model: Operator, convolution: toeplitz.Toeplitz, inner: Sequence[Operator]) -> None:
        super().__init__(model.takes, model.takes)
        self._convolution, self._inner = convolution, inner

    def forward(self, images: Array) -> Array:
        for factor in reversed(self._inner):
            images = np.stack([factor.forward(image) for image in images])
        images = self._convolution(images)
        for factor in self._inner:
            images = np.stack([factor.adjoint(image) for image in images])
        return images

    adjoint = forward
