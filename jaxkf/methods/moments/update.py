"""Bayes's rule by quadrature, on nodes that follow the posterior.

The nodes start on the Kalman posterior of a linear fit to h. Their weights then hold only what
that leaves out, the prior's factor g and the fit's error, so a linear Gaussian model is exact
however sharp its sensor is. Each further pass lays the nodes over the posterior found so far.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...errors import Status
from ...gaussian import Gaussian, condition
from ...linalg import diagonal, ldl, matmul
from ...models import AbstractModel, Step
from ..protocol import Estimate
from .belief import Belief, Fallback, centred, tamed, where_defined
from .closures import Closure
from .sensor import read, reweigh

PASSES = 3
# The share of its covariance that a pass hands to the next, which so cannot shrink to a point.
INERTIA = 0.02
# The variance below which an angle has a peak: half that of one spread evenly over a turn.
PEAKED = 1.6
# The most deviations of the nodes by which a posterior at their edge may be pulled back. Three
# nodes reach only 1.73, and ordinary steps come near their edge.
PULLED_BACK = 1.7


class _Pass(NamedTuple):
    """Nodes with the weights `weights` exp(`level`), and where the next nodes should lie.

    That place is given in u, in which the fit's posterior is a standard normal.
    """

    offsets: Float[Array, "N n"]
    weights: Float[Array, " N"]
    level: Float[Array, ""]
    fallback: Array
    drowned: Bool[Array, ""]
    at_edge: Float[Array, ""]  # from 0 to 1, as the weight gathers on the outermost nodes
    centre: Float[Array, " n"]
    cov: Float[Array, "n n"]


def _in_one_turn(model: AbstractModel, offsets: Array, weights: Array) -> Float[Array, "N n"]:
    """Offsets in which an angle's peaks, where they lie whole turns apart, are one peak."""
    if not model.state_angles:
        return offsets
    fixed, weights = lax.stop_gradient((offsets, weights))
    middle = jnp.arctan2(matmul(weights, jnp.sin(fixed)), matmul(weights, jnp.cos(fixed)))
    turns = model.wrap_state(fixed - middle[None, :]) - (fixed - middle[None, :])
    wide, narrow = (diagonal(centred(points, weights)[2]) for points in (fixed, fixed + turns))
    # An angle that is merely uncertain keeps its spread, which may exceed a turn.
    return offsets + jnp.where((narrow < jnp.minimum(0.8 * wide, PEAKED))[None, :], turns, 0)


def correct(
    closure: Closure,
    model: AbstractModel,
    belief: Belief,
    y: Float[Array, " m"],
    seen: Bool[Array, " m"],
    step: Step,
) -> tuple[Belief, Estimate]:
    """The posterior, and its Gaussian summary. Its `fallback` covers the move before it too."""
    nodes, base = closure.rule.cast(y.dtype)
    reach = float(closure.rule.nodes.max())
    white = Gaussian(jnp.zeros_like(belief.mean), jnp.eye(model.state_size, dtype=y.dtype))
    sensor = read(closure, model, belief, y, seen, step)
    kalman = condition(white, sensor.fit, sensor.surprise, seen)
    root = ldl(kalman.belief.cov).root()

    def residual(x: Array) -> Array:
        return jnp.where(seen, model.wrap_observation(y - model.observe(x, step)), 0)

    def weigh(last: _Pass, row: None) -> tuple[_Pass, None]:
        factor = ldl(last.cov)
        u = last.centre[None, :] + matmul(nodes, factor.root().T)
        z = kalman.belief.mean[None, :] + matmul(u, root.T)
        offsets, widened, drowned = matmul(z, belief.root.T), jnp.int32(0), jnp.bool_(False)
        signs, logs = closure.factor(belief.coefficients, z[:, : closure.size])
        logs += jnp.log(base) + (jnp.sum(nodes**2 - u**2, 1) + jnp.sum(jnp.log(factor.pivots))) / 2
        if sensor.noise is not None:
            residuals, defined, _ = where_defined(residual, belief.mean[None, :] + offsets, base)
            logs, widened, drowned = reweigh(
                closure, sensor, z, residuals, jnp.where(defined, logs, -jnp.inf)
            )
        level = lax.stop_gradient(jnp.max(logs))
        weights = signs * jnp.exp(logs - level)
        shares = jnp.abs(weights) / jnp.sum(jnp.abs(weights))
        centre, _, cov = centred(u, shares)
        # A posterior at the edge may lie beyond it: the nodes move there, and keep their spread.
        at_edge = jnp.clip(5 * jnp.sum(matmul(shares, nodes) ** 2) / reach**2 - 3, 0, 1)
        cov += jnp.maximum(INERTIA, at_edge) * (last.cov - cov)
        return _Pass(offsets, weights, level, widened, drowned, at_edge, centre, cov), None

    zero = jnp.zeros((), y.dtype)
    first = _Pass(nodes, base, zero, jnp.int32(0), jnp.bool_(False), zero, white.mean, white.cov)
    found = lax.scan(weigh, first, length=PASSES)[0]
    weights, clipped = tamed(closure, found.offsets, found.weights)
    total = jnp.sum(weights)
    weights = weights / total + found.at_edge * (base - weights / total)
    lost = Fallback.BEYOND_THE_NODES.when(found.at_edge > 0)
    shift, offsets, cov = centred(_in_one_turn(model, found.offsets, weights), weights)
    after = belief._replace(
        mean=model.wrap_state(belief.mean + shift),
        offsets=offsets,
        weights=weights,
        fallback=belief.fallback | sensor.fallback | found.fallback | clipped | lost,
    )
    log_likelihood = jnp.where(seen.any(), kalman.log_likelihood + found.level + jnp.log(total), 0)
    is_far = found.drowned | (found.at_edge * reach > PULLED_BACK)
    status = jnp.where(is_far, np.int32(Status.BEYOND_THE_NODES), kalman.status)
    return after, Estimate(
        after.mean, cov, log_likelihood, sensor.innovation, sensor.innovation_cov, status
    )
