"""Mixtures of Gaussians: collapsing one, and drawing a path backward through a switching model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...data.timeline import Instant, Timeline
from ...errors import Status
from ...gaussian import Conditioned, Gaussian, Linearization, condition
from ...gaussian.rounding import initial_rounding
from ...linalg import Factor, diagonal, epsilon, ldl, matmul
from ...linalg.factors import triangularize
from ...linalg.guards import with_value
from ...models import AbstractModel
from .. import weighted_points
from ..charts import charted, charted_map, uncharted
from ..weighted_points import LOG_ZERO


class Mixture(NamedTuple):
    beliefs: Gaussian  # with a leading axis of modes
    log_probabilities: Float[Array, " K"]


# The linearised move, under the mode with this index, of a belief into a step.
Move = Callable[[int, Gaussian, Instant], Linearization]


def log_probabilities(shares: Float[Array, "*rows K"]) -> Float[Array, "*rows K"]:
    """The logarithms of each row over its sum; NaN if an optimiser has made a share negative."""
    shares = shares / jnp.sum(shares, -1, keepdims=True)
    return jnp.where(shares == 0, LOG_ZERO, jnp.log(jnp.where(shares == 0, 1, shares)))


def stack(trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def squared(belief: Gaussian) -> Gaussian:
    """With a diffuse column for each state, since the modes' directions may add up to that many."""
    if belief.diffuse is None:
        return belief
    n, d = belief.diffuse.shape
    return belief._replace(diffuse=jnp.pad(belief.diffuse, [(0, 0), (0, n - d)]))


def diffuse_factor(matrix: Float[Array, "n n"]) -> Factor:
    """A factor without the pivots that are rounding error, which would count as infinite."""
    return ldl(matrix, epsilon(matrix) ** -0.2 * diagonal(matrix))


def diffuse_rank(beliefs: Gaussian) -> Int[Array, " K"]:
    assert beliefs.diffuse is not None
    return jnp.sum(beliefs.diffuse.any(1).astype(jnp.int32), -1)


def collapse(model: AbstractModel, beliefs: Gaussian, weights: Float[Array, " K"]) -> Gaussian:
    """The Gaussian with the mixture's mean and covariance."""
    means = weighted_points.of_states(model, beliefs.mean, weights)
    if model.state_quaternions:
        toward = beliefs._replace(mean=-means.deviations)
        beliefs = jax.vmap(lambda each: uncharted(model.states, each, means.mean))(toward)
    cov = means.cov + jnp.sum(weights[:, None, None] * beliefs.cov, 0)
    diffuse = None
    if beliefs.diffuse is not None:
        each = jax.vmap(matmul)(beliefs.diffuse, beliefs.diffuse.mT)
        diffuse = diffuse_factor(jnp.sum(weights[:, None, None] * each, 0)).root()
    if beliefs.factor is None:
        return Gaussian(means.mean, cov, None, diffuse)
    factor = triangularize(
        jnp.hstack([*beliefs.factor.unit, means.deviations.T]),
        jnp.concatenate([(weights[:, None] * beliefs.factor.pivots).ravel(), weights]),
        diagonal(cov),
    )
    return Gaussian(means.mean, with_value(factor.matrix(), cov), factor, diffuse)


def mixed(model: AbstractModel, beliefs: Gaussian, weights: Float[Array, " K"]) -> Gaussian:
    """`collapse` for a belief that is filtered on, and so keeps its record of errors."""
    assert beliefs.rounding is not None
    belief = collapse(model, beliefs, weights)
    errors = beliefs.rounding.drift, beliefs.misfit
    drift, misfit = jax.tree.map(lambda each: matmul(lax.stop_gradient(weights), each), errors)
    return belief._replace(
        rounding=initial_rounding(belief.cov)._replace(drift=drift), misfit=misfit
    )


def evidence(log_likelihood: Array, status: Array) -> Array:
    """A mode under which the data cannot happen is ruled out, and is no failure of the run."""
    return jnp.where(status == Status.IMPOSSIBLE_OBSERVATION.value, LOG_ZERO, log_likelihood)


def _given_next(
    move: Move, mode: int, following: Instant, beliefs: Gaussian, later: Array
) -> Conditioned:
    """Each belief, given that the next state is `later` and was reached under `mode`."""

    def one(belief: Gaussian) -> Conditioned:
        linear, space = move(mode, belief, following), following.model.states
        residual = space.difference(later, linear.value)
        seen = jnp.ones(len(residual), bool)
        given = condition(charted(space, belief), charted_map(space, linear), residual, seen)
        return given._replace(belief=uncharted(space, given.belief, belief.mean))

    return jax.vmap(one)(beliefs)


def _origins(given: Conditioned, log_priors: Array) -> Array:
    """The log probability of each earlier mode. If none fits the state, the state tells nothing."""
    fits = evidence(given.log_likelihood, given.status)
    logs = jnp.where(jnp.any(fits + log_priors > LOG_ZERO / 2), fits + log_priors, log_priors)
    return weighted_points.normalized(logs)


def sample(
    timeline: Timeline, filtered: Mixture, log_transition: Array, move: Move, key: PRNGKeyArray
) -> Float[Array, "T n"]:
    """Draw each mode and state given the next ones."""
    modes, means = range(len(log_transition)), filtered.beliefs.mean

    def step(carry: Any, now: Instant, following: Instant, row: Any) -> Any:
        (mode, later), (here, gumbels, normals) = carry, row
        each = [_given_next(move, j, following, here.beliefs, later) for j in modes]
        given = pick(stack(each), mode)
        beliefs, logs = jax.tree.map(
            lambda end, inner: jnp.where(now.step.index == timeline.length - 1, end, inner),
            here,
            Mixture(
                given.belief, _origins(given, here.log_probabilities + log_transition[:, mode])
            ),
        )
        mode = jnp.argmax(logs + gumbels).astype(jnp.int32)
        error = matmul(ldl(beliefs.cov[mode]).root(), normals)
        if beliefs.diffuse is not None:  # What the data leave unknown has no distribution.
            error = jnp.where(beliefs.diffuse[mode].any(1), jnp.nan, error)
        x = now.model.states.add(beliefs.mean[mode], error)
        return (mode, x), x

    mode_key, state_key = jax.random.split(key)
    gumbels = jax.random.gumbel(mode_key, means.shape[:2], means.dtype)
    normals = jax.random.normal(state_key, (len(means), timeline.model.error_size), means.dtype)
    rows = filtered, gumbels, normals
    return timeline.scan(step, (jnp.int32(0), means[-1, 0]), rows, reverse=True)[1]
