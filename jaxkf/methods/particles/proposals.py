"""Moves that look at the observation. Each gives a new state, and log(transition / proposal)."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...compiler.calls.snapshot import call_user
from ...linalg import ldl, matmul
from ...linalg.products import invert_unit
from ...models import AbstractModel, Step
from ...models.space import Space, linearized
from .transition import log_transition
from .weights import seen_noise

Proposed = tuple[Float[Array, " n"], Float[Array, ""]]


def gaussian(
    model: AbstractModel,
    draw: Callable[[Array], Array],
    y: Float[Array, " m"],
    seen: Bool[Array, " m"],
    step: Step,
    normals: Float[Array, " k"],
) -> Proposed:
    """The Kalman update of the standard normal numbers z that `draw` turns into a state.

    With y ≈ h(draw(0)) + J z, their precision is I + Jᵀ R⁻¹ J. For a linear model this is the
    locally optimal proposal (Doucet, Godsill and Andrieu, 2000). The weight needs only the density
    of z, so it is exact for a singular Q, noisy inputs and an SDE alike.
    """
    zero = jnp.zeros_like(normals)
    expected, slopes = linearized(
        lambda z: model.observe(draw(z), step), zero, Space(), model.observations
    )
    miss = jnp.where(seen, model.observation_difference(y, expected), 0)
    slopes = jnp.where(seen[:, None], slopes, 0)
    x = draw(zero) if model.depends_on_state("R") else None
    weighed = matmul(slopes.T, seen_noise(model.observation_noise(step, x), seen).inverse())
    precision = ldl(jnp.eye(len(zero), dtype=zero.dtype) + matmul(weighed, slopes))
    pivots = jnp.maximum(precision.pivots, 1)  # which they are, but for rounding
    root = invert_unit(precision.unit).T / jnp.sqrt(pivots)[None, :]
    z = matmul(root, matmul(matmul(weighed, miss), root) + normals)
    return model.wrap_state(draw(z)), jnp.sum(normals**2 - z**2 - jnp.log(pivots)) / 2


def _drawn(proposal: Any, x: Array, y: Array, seen: Array, step: Step, key: Any) -> Proposed:
    distribution = proposal(x, y, seen, step)
    if not (hasattr(distribution, "log_prob") and hasattr(distribution, "sample")):
        raise TypeError(
            "`proposal` must return an object with log_prob(value) and sample(key), such as a "
            f"distribution of NumPyro's; it returned a {type(distribution).__name__}"
        )
    value = jnp.asarray(distribution.sample(key))
    if value.size != len(x) or math.prod(value.shape[:-1]) != 1:
        raise ValueError(f"`proposal` must give samples of shape {x.shape}, got {value.shape}")
    return value.reshape(-1).astype(x.dtype), jnp.sum(distribution.log_prob(value)).astype(x.dtype)


def own(
    proposal: Any,
    model: AbstractModel,
    x: Float[Array, " n"],
    y: Float[Array, " m"],
    seen: Bool[Array, " m"],
    step: Step,
    key: PRNGKeyArray,
) -> Proposed:
    """A draw from a user's distribution for the state after `x`."""
    later, log_proposal = call_user(_drawn, proposal, x, y, seen, step, key)
    return model.wrap_state(later), log_transition(model, x, later, step)[0] - log_proposal
