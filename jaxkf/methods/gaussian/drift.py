"""How far rounding has carried a float32 mean off.

A state that is large beside its change in one step is rounded the same way step after step. The
filter takes that for a real change, and so a level near 1e5 gives a wrong rate. The drift e is the
filter's response to an error of that size in every move,

    e ← F e + ε x / 4    and    e ← (I - K H) e,

with no error for a state that the move leaves alone. A correction that is too small to change a
state at all is added as well. Float64 has digits to spare, and does without.
"""

from typing import TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler.tracing import traced_once
from ...gaussian import Gaussian, Linearization
from ...gaussian.rounding import Digits
from ...linalg import diagonal, epsilon, matmul, safe_sqrt
from ...models import AbstractModel, Step

_DOUBTFUL, _LOST = 0.05, 0.5  # standard deviations
# A state that the data no longer inform has a deviation that may fall below any rounding.
_INFORMED = 1e-5


def _is_followed(drift: Array | None) -> TypeGuard[Array]:
    return drift is not None and drift.dtype == np.float32


def after_move(
    drift: Array | None, model: AbstractModel, belief: Gaussian, move: Linearization, step: Step
) -> Float[Array, " n"] | None:
    if not _is_followed(drift):
        return drift
    space = model.states
    mean, cov, value, jacobian = lax.stop_gradient((*belief[:2], *move[:2]))
    # Near zero a move shows even if rounding hides it at the mean.
    near_zero = space.uncharted(safe_sqrt(diagonal(cov)), mean)
    points = near_zero, lax.stop_gradient(model.move(near_zero, step)), mean, value
    return _moved(drift, jacobian, *map(space.charted, points))


@traced_once
def _moved(drift: Array, jacobian: Array, near: Array, moved: Array, x: Array, new: Array) -> Array:
    is_still = (moved == near) & (new == x)
    return matmul(jacobian, drift) + jnp.where(is_still, 0, epsilon(x) / 4 * new)


def after_update(
    drift: Array | None,
    beliefs: tuple[Gaussian, Gaussian],
    gain: Float[Array, "n m"],
    jacobian: Float[Array, "m n"],
    innovation: Float[Array, " m"],
    seen: Bool[Array, " m"],
    digits: Digits,
) -> tuple[Float[Array, " n"] | None, Digits]:
    """The drift, and `digits` with the verdict on it. `beliefs` are those before and after."""
    if not _is_followed(drift):
        return drift, digits
    (x, P), (new_x, new_P) = (belief[:2] for belief in beliefs)
    given = lax.stop_gradient((drift, x, P, new_x, new_P, gain, jacobian, innovation))
    drift, doubtful, lost = _updated(*given, seen)
    return drift, Digits(digits.doubtful | doubtful, digits.lost | lost)


@traced_once
def _updated(*given: Array) -> tuple[Array, ...]:
    drift, x, P, new_x, new_P, gain, jacobian, innovation, seen = given
    correction = matmul(gain, jnp.where(seen, innovation, 0))
    is_swallowed = (new_x == x) & (jnp.abs(correction) <= epsilon(x) * jnp.abs(x))
    drift -= matmul(gain, jnp.where(seen, matmul(jacobian, drift), 0))
    drift -= jnp.where(is_swallowed, correction, 0)
    before, variances = diagonal(P), diagonal(new_P)
    # What a sensor without noise fixes is as exact as the observation.
    counts = (variances < (1 - _INFORMED) * before) & (variances > _INFORMED * before)
    squares = jnp.where(counts, drift * drift, -jnp.inf)
    return drift, *(jnp.any(squares > limit**2 * variances) for limit in (_DOUBTFUL, _LOST))
