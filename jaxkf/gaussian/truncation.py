"""A Gaussian that is restricted to bounds on its states.

The moments are found for one state after another, and the other states follow each by regression.
See Simon and Simon, "Constrained Kalman filtering via density function truncation" (2010).
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from ..compiler.tracing import directly
from ..linalg import (
    diagonal,
    diagonal_matrix,
    epsilon,
    ldl,
    matmul,
    only_where,
    reciprocal,
    safe_sqrt,
    sandwich,
)
from .belief import Gaussian, Linearization, propagate

Bounds = tuple[tuple[float, ...], tuple[float, ...]]
_REACH = 7.0  # deviations, beyond which a bound changes nothing
_PROPOSALS = 256  # for one draw of correlated states
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def bounded_states(bounds: Bounds | None) -> list[int]:
    return [] if bounds is None else np.flatnonzero(np.isfinite(bounds).any(0)).tolist()


def clipped(x: Float[Array, "*rows n"], bounds: Any) -> Float[Array, "*rows n"]:
    """The nearest point within the bounds. One that is on a bound keeps its derivative."""
    if bounds is None:
        return x
    low, high = (np.broadcast_to(np.asarray(side, x.dtype), x.shape) for side in bounds)
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def _standardized(mean: Array, variance: Array, peak: Array) -> tuple[Array, Array, Array]:
    """The deviation, its inverse, and by how many of them `peak` lies above `mean`."""
    deviation = safe_sqrt(variance)
    is_point = deviation <= epsilon(mean) * (jnp.abs(peak - mean) + jnp.abs(peak))
    inverse = reciprocal(jnp.where(is_point, 0, deviation))
    return deviation, inverse, (peak - mean) * inverse


def _moments(tilt: Array, below: Any, above: Any) -> tuple[Array, Array, Array]:
    """The mean, variance and log mass of exp(-tilt t - t² / 2) / √2π on [-below, above].

    The usual formulas cancel far in a tail and between close bounds. A quadrature does neither.
    """
    reach = _REACH**2 / (jnp.sqrt(tilt**2 + _REACH**2) + jnp.abs(tilt))
    below, above = (jnp.where(side < reach, side, reach) for side in (below, above))
    half = (above + below) / 2
    nodes = _NODES.astype(tilt.dtype)
    t = (above - below) / 2 + half * nodes
    weights = _WEIGHTS.astype(tilt.dtype) * jnp.exp(-t * (tilt + t / 2))
    total = jnp.sum(weights)
    first = jnp.sum(weights * nodes) / total
    second = jnp.sum(weights * (nodes - first) ** 2) / total
    log_mass = jnp.log(half * total) - math.log(2 * math.pi) / 2
    return (above - below) / 2 + half * first, half**2 * second, log_mass


def _marginal(mean: Array, variance: Array, low: float, high: float) -> tuple[Array, Array, Array]:
    """One state's truncated mean, the share of its variance that is left, and its log mass."""
    peak = clipped(mean, (low, high))
    deviation, inverse, tilt = _standardized(mean, variance, peak)
    below, above = (
        jnp.where(inverse > 0, sign * (side - peak) * inverse, _REACH)
        if math.isfinite(side)
        else _REACH
        for sign, side in ((-1, low), (1, high))
    )
    shift, share, log_mass = _moments(tilt, below, above)
    is_far = (below >= _REACH) & (above >= _REACH)
    return (
        jnp.where(is_far, peak, peak + deviation * shift),
        jnp.where(is_far, 1, share),
        jnp.where(is_far, 0, log_mass - tilt**2 / 2),
    )


def _anchored(mean: Array, variance: Array, low: float, high: float) -> tuple[Array, Array]:
    """A mean within the bounds, and the share of `variance` that goes with it.

    A mean beyond a bound is put on it. Once truncated there, both Gaussians have the same second
    moment about that bound. The new one follows at once when the state moves away from it.
    """
    peak = clipped(mean, (low, high))
    _, inverse, tilt = _standardized(mean, variance, peak)
    shift, share, _ = _moments(jnp.abs(tilt), 0.0, _REACH)
    return peak, jnp.where(peak == mean, 1, jnp.where(inverse > 0, shift**2 + share, 0))


def _share(variance: Array, whole: Array) -> Array:
    """1 for a state that is known exactly, whose covariances so keep their derivatives."""
    return jnp.where(whole > 0, variance * reciprocal(whole), 1)


def _mapped(belief: Gaussian, linear: Linearization) -> Gaussian:
    new = propagate(belief, linear)
    return belief._replace(mean=new.mean, cov=new.cov, factor=new.factor)


def _with_marginal(belief: Gaussian, i: int, mean: Array, share: Array) -> tuple[Gaussian, Array]:
    """State i with this mean and this share of its variance; and the map of the errors to that."""
    identity = np.eye(len(belief.mean), dtype=belief.mean.dtype)
    is_own = identity[i] > 0
    slopes = jnp.where(is_own, 1, belief.cov[:, i] * reciprocal(belief.cov[i, i]))
    means = jnp.where(is_own, mean, belief.mean + slopes * (mean - belief.mean[i]))
    column = identity[i] - slopes + safe_sqrt(share) * slopes
    jacobian = jnp.where(np.broadcast_to(is_own, identity.shape), column[:, None], identity)
    return _mapped(belief, Linearization(means, jacobian, jnp.zeros_like(jacobian))), jacobian


@directly()
def untruncated(
    belief: Gaussian,
    i: int,
    shape: tuple[Array, Array],
    push: tuple[Array, Array],
    sides: tuple[float, float],
) -> tuple[Gaussian, Float[Array, "n n"], Float[Array, "n n"]]:
    """`belief` with state i as it is before truncation, and the Jacobian and noise of that map.

    `shape` is that state's mean and variance, and `push` the part of each with which a move has
    just driven the state at its bounds. What they stop of that moves no other state, and takes the
    same share from this one's covariances as from its variance. The others follow all the rest.
    """

    def moments(mean: Array, variance: Array) -> tuple[Array, ...]:
        mean, whole = _anchored(mean, variance, *sides)
        within, share, _ = _marginal(mean, whole * variance, *sides)
        return mean, whole * variance, within, share * whole * variance

    mean, variance, *stopped = moments(*shape)
    calm = moments(shape[0] - push[0], clipped(shape[1] - push[1], (0, np.inf)))[2:]
    ratio = _share(stopped[1], calm[1] + push[1])
    kept = jnp.where(ratio < 1 + epsilon(ratio) ** 0.5, ratio, 1)
    is_own = np.arange(len(belief.mean)) == i
    stop = Linearization(
        belief.mean + jnp.where(is_own, stopped[0] - calm[0] - push[0], 0),
        diagonal_matrix(jnp.where(is_own, kept, 1)),
        diagonal_matrix(
            jnp.where(is_own, clipped(ratio - kept**2, (0, np.inf)) * belief.cov[i, i], 0)
        ),
    )
    belief = _mapped(belief, stop)
    free, jacobian = _with_marginal(belief, i, mean, _share(variance, belief.cov[i, i]))
    return free, matmul(jacobian, stop.jacobian), sandwich(jacobian, stop.noise)


class Truncation(NamedTuple):
    belief: Gaussian  # with the moments within the bounds
    log_mass: Float[Array, ""]
    jacobian: Float[Array, "n n"]  # from the errors before to those after
    # For each state, what `_anchored` has beyond the truncated mean and variance.
    shifts: Float[Array, " n"]
    excesses: Float[Array, " n"]


@directly()
def truncated(belief: Gaussian, bounds: Bounds | None) -> Truncation:
    nothing = jnp.zeros_like(belief.mean)
    shifts, excesses, log_mass = list(nothing), list(nothing), nothing[0]
    jacobian = jnp.eye(len(nothing), dtype=nothing.dtype)
    for i in bounded_states(bounds):
        assert bounds is not None
        given = belief.mean[i], belief.cov[i, i], bounds[0][i], bounds[1][i]
        (mean, share, term), (anchor, whole) = _marginal(*given), _anchored(*given)
        shifts[i], excesses[i] = anchor - mean, (whole - share) * given[1]
        belief, one = _with_marginal(belief, i, mean, share)
        log_mass, jacobian = log_mass + term, matmul(one, jacobian)
    # A later state may have drawn an earlier one out again.
    belief = belief._replace(mean=clipped(belief.mean, bounds))
    return Truncation(belief, log_mass, jacobian, jnp.stack(shifts), jnp.stack(excesses))


def _in_turn(mean: Array, root: Array, normals: Array, bounds: Bounds) -> tuple[Array, Array]:
    """`mean + root @ normals`, with each state truncated given those before it.

    Also the log of the masses that were within the bounds, by which this draw is too rare.
    """
    x, deviations, tiny = mean, diagonal(root), float(jnp.finfo(mean.dtype).tiny)
    log_mass = jnp.zeros((), x.dtype)
    for i, sides in enumerate(zip(*bounds, strict=True)):
        normal, inverse = normals[i], reciprocal(deviations[i])
        if i in bounded_states(bounds):
            # Probabilities keep their digits only in the lower tail.
            sign = jnp.where(x[i] < sides[0], -1, 1).astype(x.dtype)
            first, second = (
                ndtr(sign * (side - x[i]) * inverse) if math.isfinite(side) else sign * side > 0
                for side in sides
            )
            level = first * ndtr(-normal) + second * ndtr(normal)
            normal = sign * ndtri(clipped(level, (tiny, 1 - epsilon(x))))
            mass = jnp.abs(jnp.asarray(second, x.dtype) - first)
            log_mass += jnp.log(jnp.where(inverse > 0, mass, clipped(x[i], sides) == x[i]) + tiny)
        x = x + root[:, i] * normal
    return clipped(x, bounds), log_mass


def drawn_within(
    mean: Float[Array, " n"],
    cov: Float[Array, "n n"],
    normals: Float[Array, " n"],
    bounds: Bounds,
    key: PRNGKeyArray,
) -> Float[Array, " n"]:
    """A draw from the truncated Gaussian, for which the bounded states are drawn first.

    That is exact unless they are correlated with each other. Then it is the proposal of an
    independent Metropolis chain, which draws from `key`.
    """
    limited = np.array(bounded_states(bounds))
    order, count = np.r_[limited, np.setdiff1d(range(len(mean)), limited)], len(limited)
    mean, root, normals = mean[order], ldl(cov[np.ix_(order, order)]).root(), normals[order]
    low, high = (tuple(side[i] for i in order) for side in bounds)
    block = lax.stop_gradient((mean[:count], root[:count, :count]))

    def log_mass(normals: Array) -> Array:
        return _in_turn(*block, normals, (low[:count], high[:count]))[1]

    def step(kept: tuple[Array, Array], key: PRNGKeyArray) -> tuple[Any, None]:
        drawn = jax.random.normal(key, (count + 1,), mean.dtype)
        new = drawn[:-1], log_mass(drawn[:-1])
        accepts = ndtr(drawn[-1]) < jnp.exp(new[1] - kept[1])
        return jax.tree.map(functools.partial(jnp.where, accepts), new, kept), None

    def chain() -> Array:
        start = normals[:count], log_mass(normals[:count])
        return lax.scan(step, start, jax.random.split(key, _PROPOSALS))[0][0]

    if count > 1:
        found = only_where(jnp.tril(block[1], -1).any(), chain, normals[:count])
        normals = jnp.concatenate([found, normals[count:]])
    return _in_turn(mean, root, normals, (low, high))[0][np.argsort(order)]
