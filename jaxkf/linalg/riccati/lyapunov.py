"""The covariance that a stable linear system settles to, with derivatives."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..products import matmul, symmetrize


def _summed(transition: Array, source: Array) -> Array:
    """Σ Fᵏ `source` Fᵏᵀ by doubling, or NaN if Fᵏ does not die out.

    Waiting for it to underflow takes five doublings more than a tolerance would, and needs no
    units. A root within eps^¾ of the unit circle counts as being on it.
    """
    limits = jnp.finfo(source.dtype)
    most = math.ceil(0.75 * limits.nmant + math.log2(-math.log(limits.tiny)))

    def lives(power: Array) -> Array:
        return ~jnp.all(jnp.abs(power) < limits.tiny)

    def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, total = carry
        return count + 1, matmul(power, power), total + matmul(power, total, power.T)

    start = jnp.int32(0), transition, source
    _, power, total = lax.while_loop(lambda c: (c[0] < most) & lives(c[1]), double, start)
    return jnp.where(lives(power), jnp.nan, total)


@jax.jit
def solve_discrete_lyapunov(
    transition: Float[Array, "n n"], source: Float[Array, "n n"]
) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """X = F X Fᵀ + `source`, and whether F is stable, without which X means nothing."""
    fixed = lax.stop_gradient(transition)
    total = lax.custom_linear_solve(
        lambda x: x - matmul(transition, x, transition.T),
        source,
        lambda _, given: _summed(fixed, given),
        lambda _, given: _summed(fixed.T, given),
    )
    return symmetrize(total), ~jnp.isnan(total).any()


def solve_continuous_lyapunov(
    slope: Float[Array, "n n"], source: Float[Array, "n n"]
) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """X with A X + X Aᵀ + `source` = 0, and whether A is stable, by a Cayley transform."""
    identity = jnp.eye(len(slope), dtype=slope.dtype)
    rate = jnp.exp(jnp.linalg.slogdet(lax.stop_gradient(slope))[1] / len(slope))
    inverse = jnp.linalg.inv(identity - slope / rate)
    return solve_discrete_lyapunov(
        2 * inverse - identity, 2 / rate * matmul(inverse, source, inverse.T)
    )
