"""Taking inflation back from the states that an update did not narrow.

Only the update checks inflation, so a state that it leaves alone would widen without bound. Such a
state is held to the spread that it had before both. One that is itself observed needs no such
bound, since its update grows with its spread.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import reciprocal, safe_sqrt
from .members import Spread

# A state counts as observed as its squared correlation with some component rises from this to 1.
_CLOSE = 0.9
# Comparing each state with each component may cost this many passes over the members.
_MOST_PASSES = 8


def _observed(states: Spread, expected: Spread, taper: Float[Array, "m n+m"] | None) -> Any:
    """How far each state is one of the seen components, from 0 to 1."""
    (count, size), width = states.deviations.shape, len(expected.mean)
    if taper is None and size * width > _MOST_PASSES * count * (size + width):
        return 0.0
    ours, theirs = (reciprocal(safe_sqrt(part.variances())) for part in (states, expected))
    squares = (states.cross(expected) * ours[:, None] * theirs[None, :]) ** 2
    closest = jnp.max(squares if taper is None else squares * taper[:, :size].T, 1)
    return jnp.maximum(closest - _CLOSE, 0) / (1 - _CLOSE)


def kept(
    factor: Array, inflated: Spread, expected: Spread, after: Spread, taper: Array | None
) -> Float[Array, " n"]:
    """What to multiply the updated deviations by, where 1 / `factor` undoes the inflation.

    The limits lie evenly about that, or a perturbed update's noise would make a spread drift.
    """
    needed = safe_sqrt(inflated.variances()) * reciprocal(safe_sqrt(after.variances())) / factor
    low, high = jnp.where(factor < 1, 1, factor**-2), jnp.where(factor < 1, factor**-2, 1)
    needed = jnp.clip(needed, low, high)
    return needed + _observed(inflated, expected, taper) * (1 - needed)
