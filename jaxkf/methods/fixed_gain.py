"""What the methods with a fixed gain need to know about a model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg import epsilon
from ..linalg.affine import UNKNOWN, dependence
from ..linalg.riccati import error_transition, log_radius
from ..models import AbstractModel, Step


def never_changes(function: Callable[[Array, Step], Any], x: Array, step: Step) -> bool:
    """Whether `function(x, step)` is provably the same at every state and step."""

    def at(x: Array, changing: dict[str, Any]) -> Any:
        return function(x, dataclasses.replace(step, **changing))

    args = x, {"index": step.index, "t": step.t, "dt": step.dt, "u": step.u}
    return not any(dependence(at, *args)([UNKNOWN] * len(jax.tree.leaves(args))))


def growth(model: AbstractModel, step: Step, gain: Float[Array, "n m"]) -> Float[Array, ""] | None:
    """The logarithm of the error's growth in a step, zero if it is within rounding of zero.

    None unless the model is linear and time-invariant: only then does one step decide it.
    """

    def transition(x: Array, step: Step) -> Array:
        F, H = model.linearize_move(x, step).jacobian, model.linearize_observation(x, step).jacobian
        return error_transition(F, H, gain)

    x = model.prior()[0]
    if not never_changes(transition, x, step):
        return None
    rate = log_radius(transition(x, step))
    # Rounding moves a double eigenvalue by the root of epsilon.
    return jnp.where(jnp.abs(rate) > 4 * epsilon(gain) ** 0.5, rate, 0)
