"""Drawing from a model's `density` or `process_density`, and evaluating a user's own.

A user's is a function of (x, step) that returns an object with `log_prob(value)` and `sample(key)`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...compiler.calls.snapshot import call_user
from ..checks import check_function
from ..step import Step
from .base import Density
from .student import StudentT


def checked(name: str, given: Any) -> Any:
    if isinstance(given, type) and issubclass(given, Density | StudentT):
        raise TypeError(f"`{name}` must be an instance: write {given.__name__}(...)")
    if isinstance(given, Density) and name != "density":
        raise TypeError(f"`{name}` cannot be {type(given).__name__}, which is of observations")
    if hasattr(given, "log_prob"):
        raise TypeError(f"`{name}` must be a function of (x, step) that returns the distribution")
    return (
        given
        if given is None or isinstance(given, Density | StudentT)
        else check_function(name, given)
    )


def replaces_noise(density: Any) -> bool:
    """Whether the density does without the model's `R` or `Q`."""
    return density is not None and not isinstance(density, StudentT)


def _ask(function: Any, member: str, argument: Any, x: Array, step: Step) -> Array:
    distribution = function(x, step)
    if not (hasattr(distribution, "log_prob") and hasattr(distribution, "sample")):
        raise TypeError(
            "a model's density must return an object with log_prob(value) and sample(key), such "
            f"as a distribution of NumPyro's; it returned a {type(distribution).__name__}"
        )
    drawn = jax.eval_shape(lambda: distribution.sample(jax.random.key(0)))
    if member == "sample" or not jnp.issubdtype(drawn.dtype, jnp.integer):
        return jnp.asarray(getattr(distribution, member)(argument), x.dtype)
    # A discrete distribution may use its value as an index.
    found = jnp.asarray(distribution.log_prob(argument.astype(drawn.dtype)), x.dtype)
    is_whole = argument == jnp.round(argument)
    return jnp.where(is_whole if found.shape == argument.shape else is_whole.all(), found, -jnp.inf)


def log_prob(function: Any, value: Array, x: Float[Array, " n"], step: Step) -> Array:
    """One number, or one for each component of `value`."""
    return call_user(_ask, function, "log_prob", value, x, step)


def _sample(name: str, function: Any, size: int, x: Array, step: Step, key: Any) -> Array:
    value = call_user(_ask, function, "sample", key, x, step)
    if value.size != size:
        raise ValueError(f"`{name}` must give samples of shape ({size},), got shape {value.shape}")
    return value.reshape(size)


def sample_move(model: Any, x: Array, step: Step, key: PRNGKeyArray) -> Float[Array, " n"]:
    """The next state, from the model's `process_density`."""
    density = model.process_density
    if isinstance(density, StudentT):
        return model.states.add(
            model.move(x, step), density.draw(key, model.process_noise(step, x))
        )
    return _sample("process_density", density, len(x), x, step, key)


def sample_observation(model: Any, x: Array, step: Step, key: PRNGKeyArray) -> Float[Array, " m"]:
    """An observation of `x`, whatever the model's `density`."""
    density, size = model.density, model.observation_size(step)
    if density is None:
        normals = jax.random.normal(key, (model.innovation_size(step),), x.dtype)
        return model.draw_observation(x, step, normals)
    if isinstance(density, Density):
        # Whole numbers have no derivatives.
        density, signal = jax.lax.stop_gradient((density, model.observe(x, step)))
        return density.for_components(size, x.dtype).draw(key, signal[None])[0]
    if isinstance(density, StudentT):
        noise = density.draw(key, model.observation_noise(step, x))
        return model.observations.add(model.observe(x, step), noise)
    return _sample("density", density, size, x, step, key)
