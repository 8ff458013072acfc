"""Small-matrix kernels and square-root factors."""

from .factors import Factor, ldl
from .guards import epsilon, only_where, reciprocal, safe_sqrt, status_if, with_value
from .products import diagonal, diagonal_matrix, matmul, mirror, sandwich, symmetrize

__all__ = [
    "Factor",
    "diagonal",
    "diagonal_matrix",
    "epsilon",
    "ldl",
    "matmul",
    "mirror",
    "only_where",
    "reciprocal",
    "safe_sqrt",
    "sandwich",
    "status_if",
    "symmetrize",
    "with_value",
]
