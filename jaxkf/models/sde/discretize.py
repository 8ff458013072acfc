"""The exact discrete form of a linear stochastic differential equation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...linalg import matmul, mirror, sandwich

# Full accuracy up to 1e5 time constants in one step, and stable up to 1e10.
_DOUBLINGS = 32


class Discrete(NamedTuple):
    """dx = (A x + b) dt + noise, over one step: x → `transition` x + `response` b + noise."""

    transition: Float[Array, "n n"]
    response: Float[Array, "n n"]
    noise: Float[Array, "n n"]


@jax.jit
def discretize(
    slope: Float[Array, "n n"], intensity: Float[Array, "n n"], dt: Float[Array, ""]
) -> Discrete:
    """Take a Taylor series over a tiny part of `dt`, and double that part until it is the whole.

    Van Loan's block exponential overflows for a stable system and a long step; doubling does
    not. Carrying exp(At) - I, and averages in place of integrals, keeps every digit however
    short the first part is. So its length can be fixed, with no norm and no choice of units.
    """
    identity = jnp.eye(len(slope), dtype=slope.dtype)
    small = slope * (dt * 2.0**-_DOUBLINGS)

    def spread(matrix: Array) -> Array:
        half = matmul(small, matrix)
        return half + half.T

    def double(parts: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, ...], None]:
        change, response, noise = parts
        return (
            2 * change + matmul(change, change),
            response + matmul(change, response) / 2,
            (noise + sandwich(identity + change, noise)) / 2,
        ), None

    response = identity + matmul(small, identity / 2 + small / 6)
    noise = mirror(intensity + spread(intensity / 2 + spread(intensity) / 6))
    first = matmul(small, response), response, noise
    change, response, noise = lax.scan(double, first, length=_DOUBLINGS)[0]  # type: ignore[arg-type]
    return Discrete(identity + change, response * dt, noise * dt)
