"""Keeping a component that is not seen out of the gradient, even where it has no derivative.

Masking it is not enough, since reverse mode multiplies its infinite slope by zero. So where that
would happen, the derivatives are taken a rounding error away, where those of a range or a bearing
exist again.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...gaussian import Gaussian, Linearization
from ...linalg import diagonal, epsilon, only_where, with_value
from ...models import AbstractModel, LinearModel, Step
from ...models.space import linearized


def linearized_where_seen(
    model: AbstractModel,
    linearize: Callable[[Gaussian], Linearization],
    belief: Gaussian,
    seen: Bool[Array, " m"],
) -> Linearization:
    """`linearize(belief)`, where an undefined unseen component has no slope, and NaN for noise."""
    if isinstance(model, LinearModel):
        return linearize(belief)
    linearize = jax.jit(linearize)  # traced once for both calls
    linear = lax.stop_gradient(linearize(belief))
    value = model.observations.charted(linear.value)
    undefined = ~seen & ~jnp.isfinite(value + jnp.sum(linear.jacobian, 1))
    nearby = _nudged(model, belief, undefined.any())
    linear = with_value(linear, linearize(belief._replace(mean=nearby)))
    return Linearization(
        linear.value,
        jnp.where(undefined[:, None], 0, linear.jacobian),
        jnp.where(undefined[:, None] | undefined[None, :], jnp.nan, linear.noise),
    )


def off_singular_point(
    model: AbstractModel, belief: Gaussian, seen: Bool[Array, " m"], step: Step
) -> Gaussian:
    """The same for sigma points, whose results need no derivative although their gradients do."""
    if isinstance(model, LinearModel):
        return belief
    try:
        x, spaces = lax.stop_gradient(belief.mean), (model.states, model.observations)
        slopes = linearized(lambda x: model.observe(x, step), x, *spaces)[1]
    except (TypeError, ValueError, NotImplementedError):
        return belief
    undefined = jnp.any(~seen & ~jnp.isfinite(jnp.sum(slopes, 1)))
    return belief._replace(mean=_nudged(model, belief, undefined))


def _nudged(model: AbstractModel, belief: Gaussian, wanted: Array) -> Float[Array, " n"]:
    def nudge() -> Array:
        mean, variances = lax.stop_gradient((belief.mean, diagonal(belief.cov)))
        sizes = model.states.magnitudes(model.states.charted(mean)) + jnp.sqrt(jnp.abs(variances))
        # Unequal steps also part two states that are equal.
        steps = (epsilon(mean) * (2 + 2 * np.arange(len(sizes)))).astype(mean.dtype)
        return steps * jnp.where(sizes > 0, sizes, 1)

    nothing = jnp.zeros(len(belief.cov), belief.mean.dtype)
    return model.states.nudged(belief.mean, only_where(wanted, nudge, nothing))
