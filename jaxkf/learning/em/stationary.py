"""A stationary prior, which ties the first state to the move's matrices."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .equations import Layout, Values
from .noise import Correlated
from .posterior import Moments

_DOUBLINGS = 48  # as many as the filter takes before it calls a model unstable


class Pull(NamedTuple):
    """The slopes of the prior's expected log density by the move's coefficients and noise.

    Attributes:
        errors: How many errors of the move to weigh it as, so that variances stay positive.
    """

    coefficients: Float[np.ndarray, "p q"]
    noise: Float[np.ndarray, "p p"]
    errors: int


def _settled(matrix: np.ndarray, source: np.ndarray) -> np.ndarray:
    """X = `matrix` X `matrix`ᵀ + `source`, by doubling; for each of a stack, unlike SciPy's."""
    for _ in range(_DOUBLINGS):
        if not matrix.any():
            return source
        matrix, source = matrix @ matrix, source + matrix @ source @ matrix.mT
    raise np.linalg.LinAlgError


class Stationary:
    """The `prior` that the move into the first step settles to."""

    def __init__(self, layout: Layout, stated: Values, move: Values) -> None:
        self.layout, settles = layout, ~layout.diffuse
        self.both = np.outer(settles, settles)
        matrix, noise = (
            (rows if rows.ndim == 2 else layout.by_group(rows)[:, -1]) * self.both
            for rows in (move.matrix, move.noise.cov)
        )
        self.matrix, cov, mean = matrix, _settled(matrix, noise), stated.offset
        self.growth = np.zeros(matrix.shape)  # of the mean, by the offset
        if layout.model.m0 is None:
            self.growth = np.linalg.inv(np.eye(layout.size) - matrix) * self.both
            mean = layout.by_group(move.offset)[:, -1] @ self.growth.mT
        seen = np.broadcast_to(np.diagonal(cov, axis1=-2, axis2=-1) > 0, stated.noise.seen.shape)
        self.prior = Values(stated.matrix, mean, Correlated(cov, seen))

    def pull(self, first: Moments) -> Pull:
        layout, (_, mean, noise) = self.layout, self.prior
        precision, weighted = noise.information(np.eye(layout.size)), noise.weighted(first.error)
        unexplained = precision @ first.spread @ precision - precision
        of_noise = _settled(
            self.matrix.mT, (weighted.mT @ weighted + layout.copies * unexplained) / 2
        )
        of_offset = (weighted @ self.growth).mT
        of_matrix = 2 * of_noise @ self.matrix @ noise.cov + of_offset @ mean
        of_known = of_offset @ layout.by_group(layout.move.known)[:, -1]
        slopes = np.concatenate([of_matrix * self.both, of_known], 2).sum(0)
        return Pull(slopes, of_noise.sum(0), layout.groups * layout.copies * layout.size)
