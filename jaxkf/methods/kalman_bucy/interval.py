"""One interval of the Kalman-Bucy equations, and the smoother built on it.

Each substep moves halfway, takes in the signal, and moves on (Strang's splitting). Taking in the
signal is an ordinary update with the noise W⁻¹/dt, which solves dP/dt = -P Hᵀ W H P exactly and so
is stable however large W is.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ...gaussian import Conditioned, Gaussian, Linearization, condition, propagate
from ...linalg import matmul
from ...models import Step
from ...models.sde.model import SDEModel
from ...models.sde.substep import Substep, repeat
from ..rts_smoother import given_next
from .regularizers import Weighting


class Interval(NamedTuple):
    """The belief at the interval's end; and at its middle, what was expected of the signal."""

    after: Gaussian
    expected: Gaussian
    linear: Linearization
    innovation: Float[Array, " m"]


def weighed(
    belief: Gaussian, jacobian: Array, residual: Array, weights: Weighting, dt: Any
) -> Conditioned:
    """Condition on a residual that has the weight W dt."""
    mixed = matmul(weights.mix, residual)
    linear = Linearization(jnp.zeros_like(mixed), matmul(weights.mix, jacobian), weights.noise / dt)
    return condition(belief, linear, mixed, weights.used)


def _moved(belief: Gaussian, substep: Substep) -> Gaussian:
    """Any components beyond the model's states stay as they are."""
    n = substep.model.state_size
    move, still = substep.linearize(belief.mean[:n]), belief.mean[n:]
    if len(still):
        identity = jnp.eye(len(still), dtype=still.dtype)
        move = Linearization(
            jnp.concatenate([move.value, still]),
            block_diag(move.jacobian, identity),
            block_diag(move.noise, 0 * identity),
        )
    return propagate(belief, move)


def cross_interval(
    model: SDEModel,
    belief: Gaussian,
    y: Float[Array, " m"],
    seen: Bool[Array, " m"],
    step: Step,
    weights: Weighting,
) -> Interval:
    """Solve the equations over the interval that ends at `step`, with the signal held at `y`."""
    n, count = model.state_size, model.substeps
    dt, first = model.averaging_time(step) / count, model.substep(step, 2 * count)

    def half(belief: Gaussian, index: Any) -> Gaussian:
        return _moved(belief, dataclasses.replace(first, index=index))

    # h is linearised before y is looked at. A gain that depended on y's own noise would give
    # Stratonovich's integral in place of Itô's, and a bias that no refinement removes.
    expected = repeat(half, belief, count)
    linear = model.linearize_observation(expected.mean[:n], first.at(count))
    innovation = model.wrap_observation(y - linear.value)
    residual = jnp.where(seen, innovation, 0)
    jacobian = jnp.pad(linear.jacobian, ((0, 0), (0, len(belief.mean) - n)))
    jacobian = jnp.where(seen[:, None], jacobian, 0)
    if count == 1:
        after = half(weighed(expected, jacobian, residual, weights, dt).belief, 1)
        return Interval(after, expected, linear, innovation)

    def whole(belief: Gaussian, index: Array) -> Gaussian:
        belief = half(belief, 2 * index)
        left = residual - matmul(jacobian, belief.mean - expected.mean)
        return half(weighed(belief, jacobian, left, weights, dt).belief, 2 * index + 1)

    return Interval(repeat(whole, belief, count), expected, linear, innovation)


def look_back(
    model: SDEModel, belief: Gaussian, y: Array, seen: Array, step: Step, weights: Weighting
) -> tuple[Array, Array, Array, Array]:
    """The means of an interval's end and start given `y`, then the start's gain and covariance
    given the end. The signal depends on the path between them, so a copy of the start rides along.
    """
    n = model.state_size
    twice = Gaussian(jnp.tile(belief.mean, 2), jnp.tile(belief.cov, (2, 2)))
    joint = cross_interval(model, twice, y, seen, step, weights).after
    end = Linearization(joint.mean[:n], jnp.eye(n, 2 * n, dtype=y.dtype), 0 * belief.cov)
    given = given_next(joint, end)
    return joint.mean[:n], joint.mean[n:], given.gain[n:], given.belief.cov[n:, n:]
