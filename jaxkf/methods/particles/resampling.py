"""Choosing particles in proportion to their weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

SCHEMES = ("systematic", "stratified", "multinomial")


def cumulative(weights: Float[Array, " N"]) -> Int[Array, " N"]:
    """Running totals of weights that sum to one, as integers.

    A parallel sum of floats is not monotone, and its rounding would revive weightless particles.
    """
    return jnp.cumsum(jnp.round(weights * 2.0**30).astype(np.int32), dtype=np.int32)


def draw(totals: Int[Array, " N"], key: PRNGKeyArray, count: int) -> Int[Array, " count"]:
    """Independent draws of an index."""
    marks = jax.random.randint(key, (count,), 0, totals[-1], np.int32)
    return jnp.searchsorted(totals, marks, side="right").astype(np.int32)


def ancestors(
    scheme: str, weights: Float[Array, " M"], key: PRNGKeyArray, count: int
) -> Int[Array, " count"]:
    """Indices, among which each appears `count` times its weight on average."""
    totals = cumulative(weights)
    if scheme == "multinomial":
        return draw(totals, key, count)
    # Stratum i has one mark, at i plus a uniform number. Counting the marks below each running
    # total takes linear time, where a search for each mark would not.
    edges = totals.astype(weights.dtype) * (count / totals[-1].astype(weights.dtype))
    strata = jnp.minimum(edges.astype(np.int32), count - 1)
    if scheme == "systematic":
        uniforms = jax.random.uniform(key, (), weights.dtype)
    else:
        uniforms = jax.random.uniform(key, (count,), weights.dtype)[strata]
    below = strata + (uniforms < edges - strata.astype(weights.dtype)).astype(np.int32)
    below = jnp.where(totals == totals[-1], count, below)
    return jnp.cumsum(jnp.zeros(count, np.int32).at[below].add(1, mode="drop"), dtype=np.int32)
