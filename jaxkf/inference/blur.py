"""Whether float32 is too coarse for one step's numbers, whatever the method."""

import contextlib
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..compiler.tracing import directly
from ..data.timeline import Instant
from ..linalg import epsilon
from ..methods.protocol import Estimate
from .outputs import variances_of

_BLURRED = 0.25  # of the innovation's standard deviation
_OUTLYING = 1000  # rounding errors
# For a method that does not follow its own drift: a last digit beside the state's deviation, and
# beside the innovation's.
_COARSE_STATE, _COARSE_DATA = 1 / 64, 1e-3


def _effect_of_rounding(now: Instant, x: Array) -> Any:
    """The change in a predicted observation if the step's time and inputs change in proportion."""
    model, step = now
    data, rest = eqx.partition(lax.stop_gradient((step.t, step.u)), eqx.is_inexact_array)

    def predicted(data: Any) -> Array:
        t, u = eqx.combine(data, rest)
        there = dataclasses.replace(step, t=t, u=u)
        return model.observations.charted(model.observe(model.move(x, there), there))

    def uneven(value: Array) -> Array:
        """Two inputs are not rounded alike, and their difference must show it."""
        return value * np.cos(2.4 * np.arange(value.size, dtype=value.dtype)).reshape(value.shape)

    # A filter that takes no derivatives may be given a function that has none.
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        return jax.jvp(predicted, (data,), (jax.tree.map(uneven, data),))[1]
    return 0


def is_blurred(now: Instant, y: Array, seen: Array, estimate: Estimate) -> Bool[Array, ""] | None:
    """Whether rounding `y`, the time or the inputs moves an innovation by much of its deviation."""
    spread = variances_of(estimate.innovation_variances, estimate.innovation_cov)
    if y.dtype != np.float32 or spread is None:
        return None
    x, y, spread = lax.stop_gradient((estimate.mean, y, spread))
    effect, eps = _effect_of_rounding(now, x), epsilon(y)
    with directly():

        def exceeds(errors: Array, share: float, variances: Array, where: Any = True) -> Array:
            return jnp.any(where & (variances > 0) & (errors * errors > share**2 * variances))

        digit = eps * jnp.abs(now.model.observations.charted(y))
        error = (digit + eps * jnp.abs(effect)) / 2
        if estimate.innovation is not None:
            # An outlier is rounded coarsely too, but that is nothing beside its own size.
            misses = jnp.abs(lax.stop_gradient(estimate.innovation))
            error = jnp.where(misses > _OUTLYING * error, 0, error)
        found = exceeds(error, _BLURRED, spread, seen)
        variances = variances_of(estimate.variances, estimate.cov)
        if estimate.digits is None and variances is not None:
            is_coarse = exceeds(eps * now.model.states.charted(x), _COARSE_STATE, variances)
            found |= is_coarse & exceeds(digit, _COARSE_DATA, spread, seen)
        return found
