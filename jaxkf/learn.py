"""Mark the values that `fit` and `tune` may move. A mark keeps its value valid under any step."""

from .models.learnable import Learnable, raws, values, with_raws
from .models.learnable.entries import entries
from .models.learnable.marking import bounded, covariance, diagonal, free, positive

__all__ = [
    "Learnable",
    "bounded",
    "covariance",
    "diagonal",
    "entries",
    "free",
    "positive",
    "raws",
    "values",
    "with_raws",
]
