"""The log density of what was seen, under a method's density or else the model's."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler.calls.snapshot import call_user
from ...linalg import ldl, matmul, only_where
from ...models import AbstractModel, Step
from ...models.checks import check_function
from ...models.densities.base import Density
from ...models.densities.distributions import log_prob
from ...models.densities.student import StudentT, penalty
from ..weighted_points import LOG_ZERO

LogDensity = Density | Callable[[Array, Array, Step], Any]


def checked_density(given: Any) -> LogDensity | None:
    if isinstance(given, type) and issubclass(given, Density):
        raise TypeError(f"`log_density` must be an instance: write {given.__name__}(...)")
    if isinstance(given, StudentT):
        raise TypeError("StudentT needs the model's `R`: give it to the model, as its `density`")
    if given is None or isinstance(given, Density):
        return given
    return check_function("log_density", given, ("y", "x", "step"))


def of_seen(
    density: Any,
    model: AbstractModel,
    y: Float[Array, " m"],
    seen: Bool[Array, " m"],
    typical: Float[Array, " n"],
    step: Step,
) -> Callable[[Float[Array, " n"]], Float[Array, ""]]:
    """The log density of the seen components, as a function of the state.

    What is masked afterward must still have finite derivatives, so it gets a value that is
    possible in the `typical` state.
    """
    is_models = density is None
    density = model.density if is_models else density
    if isinstance(density, StudentT):

        def of_student(x: Array) -> Array:
            both = seen[:, None] & seen[None, :]
            scale = ldl(
                jnp.where(both, model.observation_noise(step, x), np.eye(len(seen), dtype=x.dtype))
            )
            miss = jnp.where(seen, model.observation_difference(y, model.observe(x, step)), 0)
            count = jnp.sum(seen.astype(x.dtype))
            cost = penalty(density, matmul(miss, scale.inverse(), miss), count, len(seen))
            return -(cost + jnp.sum(jnp.log(scale.pivots)) + count * math.log(2 * math.pi)) / 2

        return of_student
    if isinstance(density, Density):
        possible, ready = density.is_possible(y), density.for_components(len(y), y.dtype)

        def of_ready(x: Array) -> Array:
            signal = jnp.where(seen, model.observe(x, step), 0)
            terms = ready.log_probability(jnp.where(possible, y, 0), signal)
            return jnp.where(possible.all(), jnp.sum(jnp.where(seen, terms, 0)), LOG_ZERO)

        return of_ready

    def at(y: Array, x: Array) -> Array:
        if is_models:
            return log_prob(density, y, x, step)
        return jnp.asarray(call_user(density, y, x, step), x.dtype)

    shape = jax.eval_shape(at, y, jax.ShapeDtypeStruct((model.state_size,), y.dtype)).shape
    if shape not in (y.shape, ()):
        raise ValueError(
            f"a log density must return one number, or one for each of the {len(y)} observed "
            f"components; it returned shape {shape}"
        )

    def within_support() -> Array:
        x = lax.stop_gradient(typical)
        found = jnp.full_like(y, 1 / max(len(y), 2))  # for shares, and within the unit interval
        for tried in (jnp.ones_like(y), model.observe(x, step)):
            found = jnp.where(at(tried, x) > LOG_ZERO, tried, found)
        return jnp.where(seen, y, lax.stop_gradient(found))

    filled = only_where(~seen.all(), within_support, y)
    if shape == y.shape:
        return lambda x: jnp.sum(jnp.where(seen, at(filled, x), 0))
    # Only the function itself can leave a component out of a joint density.
    with_gaps = jnp.where(seen | ~seen.any(), filled, jnp.nan)
    return lambda x: jnp.where(seen.any(), at(with_gaps, x), 0)
