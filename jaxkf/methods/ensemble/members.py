"""An ensemble's moments, and the coordinates of its deviations."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg import matmul, symmetrize
from ...models import AbstractModel
from ..weighted_points import centred


class Spread(NamedTuple):
    """Members as their mean and their deviations from it."""

    mean: Float[Array, " n"]
    deviations: Float[Array, "N n"]

    def cross(self, other: "Spread") -> Float[Array, "n m"]:
        return matmul(self.deviations.T, other.deviations) / (len(self.deviations) - 1)

    def cov(self) -> Float[Array, "n n"]:
        return symmetrize(self.cross(self))

    def variances(self) -> Float[Array, " n"]:
        return jnp.sum(self.deviations**2, 0) / (len(self.deviations) - 1)


def _equal_weights(points: Array) -> Float[Array, " N"]:
    return jnp.full(len(points), 1 / len(points), points.dtype)


def of_states(model: AbstractModel, points: Float[Array, "N n"]) -> Spread:
    return Spread(*centred(model.states, points, _equal_weights(points)))


def of_observations(model: AbstractModel, points: Float[Array, "N m"]) -> Spread:
    return Spread(*centred(model.observations, points, _equal_weights(points)))


def basis(members: int, dtype: np.dtype) -> Float[np.ndarray, "N-1 N"]:
    """Orthonormal rows that each sum to zero, and so span all deviations from a mean.

    They are cosines, which share each coordinate among all the members and make none an outlier.
    """
    angles = np.outer(np.arange(1, members), np.arange(members) + 0.5) * math.pi / members
    return (math.sqrt(2 / members) * np.cos(angles)).astype(dtype)
