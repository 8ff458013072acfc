"""Whether a filter's estimates are affine in its observations, and through which of its state."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..data.timeline import MOVE, Instant, Timeline
from ..inference.forward import forward
from ..inference.step import filter_step
from ..linalg import epsilon
from ..linalg.affine import AFFINE, CONSTANT, dependence
from ..methods.protocol import Method
from .one_run import simulate_one

# How far the test strays, in differences between two runs: far enough to meet an outlier gate.
_STRIDES = (1.0, 100.0)


def advance(
    method: Method, now: Instant, following: Instant, state: Any, y: Array, seen: bool = True
) -> tuple[Any, Array, Array]:
    """The state before the next update, the estimate, and its status."""
    new = filter_step(method, state, now, y, jnp.full(y.shape, seen), onward=following)
    return new.state, new.estimate.mean, new.estimate.status


class Structure(NamedTuple):
    moving: list[bool]  # for each leaf of the state, whether the observations move it
    is_affine: bool  # proved, whatever the values of the model and the method


def structure(method: Method, timeline: Timeline, state: Any, y: Array) -> Structure:
    """What the trace of a prepared method's step shows."""
    now, following = timeline.at(0), timeline.at(0, MOVE)
    after = dependence(lambda *args: advance(method, now, following, *args)[:2], state, y)
    leaves = jax.tree.leaves(state)
    degrees = [CONSTANT] * len(leaves)
    while True:
        *reached, estimate = after([*degrees, AFFINE])
        grown = list(map(max, degrees, reached))
        if grown == degrees:
            pairs = zip(degrees, leaves, strict=True)
            moving = [degree > CONSTANT and eqx.is_inexact_array(leaf) for degree, leaf in pairs]
            return Structure(moving, estimate <= AFFINE)
        degrees = grown


def acts_affine(method: Method, timeline: Timeline, world: Timeline) -> Bool[Array, ""]:
    """A test on data, for a filter that is affine only by cancellation, as sigma points are."""
    keys = jax.random.split(jax.random.key(0))
    base, other = jax.vmap(lambda key: simulate_one(world, key, None, False).observations)(keys)

    def estimates(ys: Array) -> tuple[Array, Array]:
        _, history, health = forward(method, timeline, ys, "complete")
        return history.estimates.mean, health.status

    def run(stride: Array) -> Any:
        ys = base + stride * (other - base)
        return jax.jvp(estimates, (ys,), (other - base,), has_aux=True)

    strides = jnp.array([0, *_STRIDES], base.dtype)
    means, slopes, status = jax.vmap(run)(strides)
    misses = jnp.abs(means - means[:1] - strides[:, None, None] * slopes[:1]).max(1)
    # A run that breaks down is reported for its own cause.
    return (status[0] != 0) | jnp.all(misses <= epsilon(base) ** 0.4 * jnp.abs(means).max(1))
