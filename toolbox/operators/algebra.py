"""What every operator can do: be called, transposed, multiplied, scaled and added."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Number

import numpy as np

from mrdnode.toolbox.arrays import Array
from mrdnode.toolbox.operators.axes import Axes, agree, carried, merged, named, unnamed, worded


class Operator(ABC):
    """A linear map between complex64 arrays. A subclass states its axes, and writes `forward` and `adjoint`.

    Those two get arrays that are already checked. They leave their argument as it is, and return a new array.
    """

    unitary = False
    __array_ufunc__ = None  # So that NumPy leaves `np.float32(2) * operator` to us.

    def __init__(self, takes: Axes | dict[str, int | None], gives: Axes | dict[str, int | None]) -> None:
        self.takes, self.gives = (named(**axes) if isinstance(axes, dict) else axes for axes in (takes, gives))

    @abstractmethod
    def forward(self, array: Array, /) -> Array: ...

    @abstractmethod
    def adjoint(self, array: Array, /) -> Array: ...

    def fast_normal(self, weights: Array | None) -> "Operator | None":
        """`self.H @ Diagonal(weights) @ self`, if there is a quicker way than one after the other."""
        return None

    @property
    def H(self) -> "Operator":
        """The adjoint, or conjugate transpose."""
        return Adjoint(self)

    @property
    def name(self) -> str:
        return type(self).__name__

    def __call__(self, array: Array) -> Array:
        if not agree(self.takes, unnamed(np.shape(array))):
            raise ValueError(f"{self.name} takes {worded(self.takes)}, not an array of shape {np.shape(array)}")
        return self.forward(np.asarray(array, np.complex64))

    def __matmul__(self, inner: "Operator") -> "Operator":
        if not isinstance(inner, Operator):
            raise TypeError(f"@ joins two operators; to apply {self.name} to an array, call it")
        return Product([*factors_of(self), *factors_of(inner)], [*_steps_of(self), *_steps_of(inner)])

    def __mul__(self, factor: complex) -> "Operator":
        if not isinstance(factor, Number):
            raise TypeError(f"* scales {self.name} by a number; use @ to compose, and Diagonal for an array of weights")
        return _Scale(factor, self.gives) @ self

    __rmul__ = __mul__

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            raise TypeError(f"+ adds two operators; to damp {self.name}, add a multiple of Identity")
        return _Sum(self, other)

    def __neg__(self) -> "Operator":
        return -1 * self

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other

    def __repr__(self) -> str:
        return f"<{self.name}: {worded(self.takes)} to {worded(self.gives)}>"


class Identity(Operator):
    """Leaves arrays of `shape` as they are. `normal + damping * Identity(shape)` is Tikhonov's regularisation."""

    unitary = True

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(unnamed(shape), unnamed(shape))

    def forward(self, array: Array) -> Array:
        return array.copy()

    adjoint = forward


class Diagonal(Operator):
    """Multiplies by `weights`, which have as many axes as the array; those of size 1 are broadcast.

    Density weights `[readout, sample]` for data `[readout, coil, sample]` are `Diagonal(weights[:, None])`.
    """

    def __init__(self, weights: Array) -> None:
        self.weights: Array = np.asarray(weights, np.complex64 if np.iscomplexobj(weights) else np.float32)
        axes = unnamed(None if size == 1 else size for size in self.weights.shape)
        super().__init__(axes, axes)

    def forward(self, array: Array) -> Array:
        return np.asarray(array * self.weights)

    def adjoint(self, array: Array) -> Array:
        return np.asarray(array * self.weights.conj())


class _Scale(Diagonal):
    def __init__(self, factor: complex, axes: Axes) -> None:
        super().__init__(np.full([1] * len(axes), factor))
        self.takes = self.gives = axes

    @property
    def name(self) -> str:
        return f"{self.weights.item():.3g}"


class Adjoint(Operator):
    def __init__(self, original: Operator) -> None:
        super().__init__(original.gives, original.takes)
        self.original, self.unitary = original, original.unitary

    def forward(self, array: Array) -> Array:
        return self.original.adjoint(array)

    def adjoint(self, array: Array) -> Array:
        return self.original.forward(array)

    @property
    def H(self) -> Operator:
        return self.original

    @property
    def name(self) -> str:
        return f"{self.original.name}.H"


class Product(Operator):
    """`factors` as they are written, so the last acts first. `steps` are what is run in their place: parts that have
    already found a fast form keep it, and its kernels."""

    def __init__(self, factors: Sequence[Operator], steps: Sequence[Operator]) -> None:
        gives, takes = factors[-1].gives, factors[0].takes
        for outer, inner in zip(factors[-2::-1], factors[:0:-1], strict=True):
            if not agree(outer.takes, gives):
                raise ValueError(f"{outer.name} takes {worded(outer.takes)}, but {inner.name} gives {worded(gives)}")
            gives = carried(gives, outer.takes, outer.gives)
        for inner in factors[1:]:
            takes = carried(takes, inner.gives, inner.takes)
        super().__init__(takes, gives)
        self.factors, self.unitary = list(factors), all(factor.unitary for factor in factors)
        self.steps = _with_fast_normals(steps)

    def forward(self, array: Array) -> Array:
        for step in reversed(self.steps):
            array = step.forward(array)
        return array

    def adjoint(self, array: Array) -> Array:
        for step in self.steps:
            array = step.adjoint(array)
        return array

    @property
    def H(self) -> Operator:
        return Product([factor.H for factor in self.factors[::-1]], [step.H for step in self.steps[::-1]])

    @property
    def name(self) -> str:
        return " @ ".join(factor.name for factor in self.factors)


class _Sum(Operator):
    def __init__(self, first: Operator, second: Operator) -> None:
        if not (agree(first.takes, second.takes) and agree(first.gives, second.gives)):
            raise ValueError(f"cannot add {first} and {second}")
        super().__init__(merged(first.takes, second.takes), merged(first.gives, second.gives))
        self._first, self._second = first, second

    def forward(self, array: Array) -> Array:
        return np.asarray(self._first.forward(array) + self._second.forward(array))

    def adjoint(self, array: Array) -> Array:
        return np.asarray(self._first.adjoint(array) + self._second.adjoint(array))

    @property
    def name(self) -> str:
        return f"({self._first.name} + {self._second.name})"


def factors_of(operator: Operator) -> list[Operator]:
    return operator.factors if isinstance(operator, Product) else [operator]


def _steps_of(operator: Operator) -> list[Operator]:
    return operator.steps if isinstance(operator, Product) else [operator]


def _with_fast_normals(factors: Sequence[Operator]) -> list[Operator]:
    """`factors`, with each run of `A.H`, any diagonals and `A` replaced by what `A` offers for it."""
    steps: list[Operator] = []
    for factor in factors:
        start, weights = len(steps) - 1, None
        while start >= 0 and (diagonal := _diagonal_of(steps[start])) is not None:
            start, weights = start - 1, diagonal if weights is None else weights * diagonal
        opener = steps[start] if start >= 0 else None
        if isinstance(opener, Adjoint) and opener.original is factor and (fast := factor.fast_normal(weights)):
            steps[start:] = [fast]
        else:
            steps.append(factor)
    return steps


def _diagonal_of(operator: Operator) -> Array | None:
    if isinstance(operator, Adjoint) and isinstance(operator.original, Diagonal):
        return operator.original.weights.conj()
    return operator.weights if isinstance(operator, Diagonal) else None
