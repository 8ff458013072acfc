"""The weight W that stands for R⁻¹ in a regularised Kalman-Bucy gain."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...linalg import diagonal_matrix, ldl, matmul, reciprocal, sandwich

NAMES = ("shift", "tikhonov")


class Weighting(NamedTuple):
    """W in a form that needs no inverse: the `used` components of `mix @ y` have this `noise`."""

    mix: Float[Array, "m m"]
    noise: Float[Array, "m m"]
    used: Bool[Array, " m"]

    def matrix(self) -> Float[Array, "m m"]:
        noise = jnp.where(self.used[:, None] & self.used[None, :], self.noise, 0)
        return sandwich(self.mix.T, ldl(noise).inverse())


def weighting(
    regularizer: str, alpha: Float[Array, ""], noise: Float[Array, "m m"], seen: Bool[Array, " m"]
) -> Weighting:
    """The weighting of the seen components of an observation whose R is `noise`."""
    identity = jnp.eye(len(noise), dtype=noise.dtype)
    if regularizer == "shift":
        return Weighting(identity, noise + alpha * identity, seen)
    # With R = U D Uᵀ, R (R² + αI)⁻¹ = U (Uᵀ R U + α D⁻¹)⁻¹ Uᵀ over the positive pivots. R² itself
    # would round α away.
    noise = jnp.where(seen[:, None] & seen[None, :], noise, 0)
    unit, pivots = ldl(noise)
    mixed = matmul(unit.T, noise, unit) + diagonal_matrix(alpha * reciprocal(pivots))
    return Weighting(unit.T, mixed, pivots > 0)


def faults(regularizer: str, alpha: Array, noise: Float[Array, "m m"]) -> tuple[Array, Array]:
    """Whether W does not exist, and whether it is zero."""
    alpha, noise = lax.stop_gradient((alpha, noise))
    singular = (alpha == 0) & jnp.any(ldl(noise).pivots <= 0)
    return singular, jnp.all(noise == 0) & np.bool_(regularizer == "tikhonov")


def explain(singular: bool, zero: bool) -> None:
    if zero:
        raise ValueError(
            'the "tikhonov" weight R (R² + αI)⁻¹ is zero where R = 0, so the filter would ignore '
            'every observation: use kf.KalmanBucy(alpha=..., regularizer="shift") with alpha > 0'
        )
    if singular:
        raise ValueError(
            "`R` is singular, so the classical Kalman-Bucy gain P Hᵀ R⁻¹ does not exist: use "
            'kf.KalmanBucy(alpha=..., regularizer="shift") with alpha > 0, about the intensity '
            "of the noise that the data really have"
        )
