"""Models, the step they are told about, and learnable values."""

from .base import AbstractModel
from .linear import LinearModel
from .nonlinear.model import Model
from .step import Step

__all__ = ["AbstractModel", "LinearModel", "Model", "Step"]
