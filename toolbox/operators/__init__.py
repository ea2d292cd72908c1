"""Linear operators that compose with `@`, have an exact adjoint `.H`, and share the scale of a unitary FFT."""

from mrdnode.toolbox.operators.algebra import Diagonal, Identity, Operator
from mrdnode.toolbox.operators.dynamic import PerFrame, Subspace
from mrdnode.toolbox.operators.encoding import Fourier, Sampling, Sensitivities
from mrdnode.toolbox.operators.nufft import Nufft
from mrdnode.toolbox.operators.sparsity import FiniteDifferences, Wavelets

__all__ = [
    "Diagonal",
    "FiniteDifferences",
    "Fourier",
    "Identity",
    "Nufft",
    "Operator",
    "PerFrame",
    "Sampling",
    "Sensitivities",
    "Subspace",
    "Wavelets",
]
