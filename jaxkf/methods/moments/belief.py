"""What the moment filter carries, and how weighted nodes are kept a valid distribution."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...linalg import diagonal, epsilon, ldl, matmul, mirror, reciprocal, safe_sqrt
from ...linalg.factors import ROUNDING
from ...linalg.products import invert_unit
from .closures import Closure

# The share of the second moments, in any direction, that negative weights may cancel.
CANCELLATION = 0.9
# Probability that may be left out, where the model is undefined, without a report.
NEGLIGIBLE = 1e-3


class Fallback(enum.IntEnum):
    """The bits of `extras["fallback"]`."""

    NOT_A_DENSITY = 1
    LIKELIHOOD_WIDENED = 2
    NODES_DROPPED = 4
    NO_FIXED_POINT = 8
    BEYOND_THE_NODES = 16

    def when(self, holds: Bool[Array, ""]) -> Int[Array, ""]:
        return jnp.where(holds, np.int32(self), np.int32(0))


class Belief(NamedTuple):
    """Nodes at `mean + offsets`, with `weights`.

    Before an update they stand for the density of mean + root z, where z has the closure's
    density with these `coefficients`. The update moves them to the posterior.
    """

    mean: Float[Array, " n"]
    offsets: Float[Array, "N n"]
    weights: Float[Array, " N"]
    root: Float[Array, "n n"]
    coefficients: Float[Array, " K"]
    fallback: Int[Array, ""]


class Frame(NamedTuple):
    """x = mean + root z and z = whiten (x - mean). Where `live` is 0, z has no effect on x."""

    mean: Float[Array, " n"]
    root: Float[Array, "n n"]
    whiten: Float[Array, "n n"]
    live: Float[Array, " n"]


def frame_of(mean: Array, cov: Array, axes: tuple[int, ...] | None = None) -> Frame:
    """The Cholesky frame, with the coordinates taken in the sequence `axes`."""
    picks: Any = np.eye(len(mean), dtype=mean.dtype)[list(axes or range(len(mean)))]
    # A spread below the rounding of the mean cannot be told from none.
    sizes = jnp.abs(diagonal(cov)) + epsilon(mean) / ROUNDING * mean**2
    factor = ldl(matmul(picks, cov, picks.T), matmul(picks, sizes))
    whiten = reciprocal(safe_sqrt(factor.pivots))[:, None] * invert_unit(factor.unit)
    live = (factor.pivots > 0).astype(mean.dtype)
    return Frame(mean, matmul(picks.T, factor.root()), matmul(whiten, picks), live)


def weighted(closure: Closure, frame: Frame, coefficients: Array, fallback: Array) -> Belief:
    """The belief in which z has the closure's density with these coefficients."""
    nodes, weights = closure.rule.cast(frame.mean.dtype)
    values, logs = closure.factor(coefficients, closure.rule.nodes[:, : closure.size])
    weights = values * jnp.exp(jnp.log(weights) + logs)
    offsets = matmul(nodes, frame.root.T)
    return Belief(frame.mean, offsets, weights, frame.root, coefficients, fallback)


def close(closure: Closure, frame: Frame, moments: Array, guess: Array, fallback: Array) -> Belief:
    """The belief in which z has these Hermite moments."""
    coefficients, missed = closure.fit(moments, guess)
    return weighted(closure, frame, coefficients, fallback | Fallback.NOT_A_DENSITY.when(missed))


def centred(points: Float[Array, "N n"], weights: Float[Array, " N"]) -> tuple[Array, Array, Array]:
    """The mean, the deviations from it and the covariance, for weights that sum to 1."""
    mean = matmul(weights, points)
    deviations = points - mean[None, :]
    return mean, deviations, mirror(matmul(deviations.T * weights[None, :], deviations))


def tamed(closure: Closure, points: Array, weights: Array) -> tuple[Array, Int[Array, ""]]:
    """Weights under which the points have positive mass and a valid covariance.

    Negative weights stay as they are if they cancel little of the second moments. Beyond that
    they shrink, continuously, and where they dominate they change sign.
    """
    if not closure.signed:
        return weights, jnp.int32(0)
    sizes, negative = jnp.abs(weights), jnp.maximum(-weights, 0)
    _, deviations, cov = centred(points, sizes / jnp.sum(sizes))
    distances = jnp.sum(matmul(deviations, ldl(cov).inverse()) * deviations, axis=1)
    # In the frame where |weights| have unit second moments, a trace bounds every eigenvalue.
    share = 2 * matmul(negative, 1 + distances) / jnp.sum(sizes)
    kept = CANCELLATION / jnp.maximum(share, CANCELLATION)
    return sizes - 2 * kept * negative, Fallback.NOT_A_DENSITY.when(share > CANCELLATION)


def _finite(values: Any) -> Bool[Array, " N"]:
    squares = [jnp.sum(leaf.reshape(len(leaf), -1) ** 2, 1) for leaf in jax.tree.leaves(values)]
    return jnp.isfinite(sum(squares))


def where_defined(
    function: Callable[[Array], Any],
    points: Float[Array, "N n"],
    weights: Float[Array, " N"],
    sound: Callable[[Any, Array], Bool[Array, " N"]] | None = None,
) -> tuple[Any, Bool[Array, " N"], Int[Array, ""]]:
    """`function` at each node, where it is defined, and the heaviest node at which it is.

    Nodes reach far into the tails, such as below zero for a logarithm. That heaviest node stands
    in for such nodes, so that no NaN gets into a derivative.
    """
    trial = lax.stop_gradient(jax.vmap(function)(lax.stop_gradient(points)))
    defined = _finite(trial)
    best = jnp.argmax(jnp.where(defined, weights, -np.inf))
    if sound is not None:
        defined &= sound(trial, best)
    points = jnp.where(defined[:, None], points, points[best][None, :])
    return jax.vmap(function)(points), defined, best


def without(weights: Array, defined: Bool[Array, " N"]) -> tuple[Array, Int[Array, ""]]:
    lost = jnp.sum(jnp.where(defined, 0, jnp.abs(weights)))
    return jnp.where(defined, weights, 0), Fallback.NODES_DROPPED.when(lost > NEGLIGIBLE)
