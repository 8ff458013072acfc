"""Small-matrix kernels, square-root factors and Gaussian conditioning."""

from .diffuse import condition, with_infinities
from .factors import Factor, ldl
from .gaussian import Conditioned, Gaussian, Linearization, joseph, propagate, spread, status_if
from .guards import epsilon, only_where, reciprocal, safe_sqrt, with_value
from .products import diagonal, diagonal_matrix, matmul, mirror, sandwich, symmetrize

__all__ = [
    "Conditioned",
    "Factor",
    "Gaussian",
    "Linearization",
    "condition",
    "diagonal",
    "diagonal_matrix",
    "epsilon",
    "joseph",
    "ldl",
    "matmul",
    "mirror",
    "propagate",
    "only_where",
    "reciprocal",
    "safe_sqrt",
    "sandwich",
    "spread",
    "status_if",
    "symmetrize",
    "with_infinities",
    "with_value",
]
