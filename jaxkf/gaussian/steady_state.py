"""The steady state of a Kalman filter, and how fast a fixed gain forgets its errors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..linalg.products import matmul, symmetrize
from .belief import Gaussian, Linearization, spread
from .conditioning import condition
from .update import Conditioned

_SQUARINGS = 40


def error_transition(F: Array, H: Array, gain: Float[Array, "n m"]) -> Float[Array, "n n"]:
    """(I - K H) F, which carries one step's estimation error into the next's."""
    return F - matmul(gain, matmul(H, F))


def log_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The logarithm of the spectral radius, by repeated squaring, which runs on any device."""

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        size = jnp.max(jnp.abs(power))
        power = power / jnp.where(size > 0, size, 1)
        return matmul(power, power), weight * jnp.log(size)

    weights = 0.5 ** jnp.arange(_SQUARINGS, dtype=matrix.dtype)
    return jnp.sum(lax.scan(square, lax.stop_gradient(matrix), weights)[1])


def _cycle(cov: Array, move: Linearization, sensor: Linearization) -> tuple[Array, Conditioned]:
    """The next predicted covariance, and the update on the way to it."""
    nothing = jnp.zeros_like(sensor.value)
    update = condition(Gaussian(move.value, cov), sensor, nothing, jnp.ones(len(nothing), bool))
    return spread(update.belief, move), update


def _leap(cov: Array, move: Linearization, sensor: Linearization) -> Array:
    """The predicted covariance very many steps later, by doubling.

    The doubling runs on the change from `cov`, whose equation has H cov Hᵀ + R where the usual
    one has R, so R may be singular.
    """
    later, update = _cycle(cov, move, sensor)
    identity = jnp.eye(len(cov), dtype=cov.dtype)
    closed = matmul(move.jacobian, identity - matmul(update.gain, sensor.jacobian))

    def double(carry: Any, _: None) -> Any:
        closed, information, change = carry
        damped = jnp.linalg.solve(
            identity + matmul(change, information), jnp.hstack([closed, change])
        )
        onward, kept = jnp.hsplit(damped, 2)
        return (
            matmul(closed, onward),
            symmetrize(information + matmul(closed.T, information, onward)),
            symmetrize(change + matmul(closed, kept, closed.T)),
        ), None

    start = closed, matmul(update.weight, sensor.jacobian), later - cov
    # Over more steps than this, rounding alone would make a neutral mode explode.
    doublings = 4 * jnp.finfo(cov.dtype).nmant // 5
    return cov + lax.scan(double, start, length=doublings)[0][2]


@jax.jit
def steady_gain(
    start: Float[Array, "n n"], move: Linearization, sensor: Linearization
) -> Float[Array, "n m"]:
    """The limit of the Kalman gain from the covariance `start`; not finite if there is none."""

    def approach(cov: Array, _: None) -> tuple[Array, None]:
        # Plain steps first shed a wide start, which the leap would have to subtract away.
        cov = lax.scan(lambda c, _: (_cycle(c, move, sensor)[0], None), cov, length=len(cov) + 1)[0]
        # The limit does not depend on where the leap starts, so neither do its derivatives.
        return _leap(lax.stop_gradient(cov), move, sensor), None

    return _cycle(lax.scan(approach, start, length=2)[0], move, sensor)[1].gain
