"""Unit quaternions, for a model's `f` and `h`: Hamilton's, with the scalar first."""

from .models.quaternion import conjugate, exp, log, matrix, multiply, rotate

__all__ = ["conjugate", "exp", "log", "matrix", "multiply", "rotate"]
