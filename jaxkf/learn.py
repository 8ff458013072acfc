"""Mark the values that `fit` and `tune` may move. A mark keeps its value valid under any step."""

from .models.entries import entries
from .models.learnable import (
    Learnable,
    bounded,
    covariance,
    diagonal,
    free,
    positive,
    raws,
    values,
    with_raws,
)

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
