"""The values that `fit` and `tune` may move: the kinds of mark, and how a value is marked."""

from .kinds import (
    MARK_IN_PARAMS,
    Bounded,
    Covariance,
    Diagonal,
    Free,
    Learnable,
    Positive,
    is_learnable,
    marks,
    raws,
    resolved,
    values,
    with_flat_raws,
    with_raws,
)
from .ties import tied

__all__ = [
    "MARK_IN_PARAMS",
    "Bounded",
    "Covariance",
    "Diagonal",
    "Free",
    "Learnable",
    "Positive",
    "is_learnable",
    "marks",
    "raws",
    "resolved",
    "tied",
    "values",
    "with_flat_raws",
    "with_raws",
]
