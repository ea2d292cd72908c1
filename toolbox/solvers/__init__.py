"""Solvers that take any operators. Each gets the normal equations: `model.H @ model` and `model.H(data)`."""

from mrdnode.toolbox.solvers.linear import conjugate_gradients
from mrdnode.toolbox.solvers.proximal import L1, proximal_gradient

__all__ = ["L1", "conjugate_gradients", "proximal_gradient"]
