"""Statistical linear regression: the affine map that fits a function best on sigma points.

Along each column of the covariance's Cholesky factor, the two points give a slope and a
curvature. The slopes are the map; the curvatures shift its value and add to its noise.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array, Float

from ...gaussian import Gaussian, Linearization
from ...linalg import (
    Factor,
    diagonal,
    epsilon,
    ldl,
    matmul,
    mirror,
    reciprocal,
    safe_sqrt,
    with_value,
)
from ...linalg.products import invert_unit
from ...models.space import Space
from ..charts import charted

# Rounding error in a difference of two results, in units of epsilon times their terms' size.
_ROUNDING = 4
_TURN = 2 * math.pi
# The operations with which a function can wrap an angle.
_WRAPPING = {"atan2", "rem", "floor", "ceil", "round"}


class Rule(NamedTuple):
    """The scaled unscented transform, in the two numbers that its results depend on."""

    reach: Any  # the points' distance from the mean in standard deviations: α √(n + κ)
    correction: Any  # β - α²


def _tangent(function: Callable[[Array], Any], x: Array, value: Array) -> Array:
    """The Jacobian, or NaN if the function has none: sigma points can do without."""
    try:
        return jax.jacfwd(lambda x: function(x)[0])(lax.stop_gradient(x))
    except (TypeError, ValueError, NotImplementedError):
        return jnp.full((len(value), len(x)), jnp.nan, x.dtype)


def _resolved_factor(belief: Gaussian, sizes: Array) -> Factor:
    """The covariance's factor, without the variances that are lost in rounding beside the mean.

    Points could not differ along those, and the derivatives of their roots would be huge.
    """
    lost = safe_sqrt(diagonal(belief.cov)) <= epsilon(belief.mean) ** 0.75 * sizes
    return ldl(with_value(jnp.where(lost[:, None] | lost[None, :], 0, belief.cov), belief.cov))


def regress(
    function: Callable[[Array], tuple[Float[Array, " m"], Any]],
    noise: Float[Array, "m m"] | None,
    belief: Gaussian,
    rule: Rule,
    source: Space,
    target: Space,
) -> Linearization:
    """Fit `function`, which returns its value and, unless `noise` is given, its noise there."""
    center = function(belief.mean)[0] if target.quaternions else belief.mean

    def in_charts(z: Array) -> tuple[Array, Any]:
        value, noise = function(source.uncharted(z, belief.mean))
        return target.charted(value, center), noise

    linear = _regressed(in_charts, noise, charted(source, belief), rule, source, target)
    return linear._replace(value=target.uncharted(linear.value, center))


def _regressed(
    function: Any, noise: Any, belief: Gaussian, rule: Rule, source: Space, target: Space
) -> Linearization:
    mean, n, magnitudes = belief.mean, len(belief.mean), source.magnitudes(belief.mean)
    factor = _resolved_factor(belief, magnitudes)
    directions, lengths = factor.unit.T, rule.reach * safe_sqrt(factor.pivots)[:, None]
    offsets = lengths * directions
    center, center_noise = function(mean)
    results, noises = jax.vmap(function)(mean[None, :] + jnp.concatenate([offsets, -offsets]))

    tangent = lax.stop_gradient(_tangent(function, mean, center))
    tangent_slopes = matmul(directions, tangent.T)
    expected = lengths * tangent_slopes
    both = jnp.concatenate([offsets, -offsets]), jnp.concatenate([expected, -expected])
    changes = _changes(function, mean, center, results, *both, target.of_errors.wrap)
    ahead, behind = jnp.split(target.nearest(changes, lax.stop_gradient(both[1])), 2)
    rise, bend = (ahead - behind) / 2, (ahead + behind) / 2

    # Differences say nothing along a direction with too little variance, or none. Wherever they
    # match the tangent to rounding it stands in, which also makes linear models exact.
    sizes = target.magnitudes(center) + matmul(jnp.abs(tangent), magnitudes)
    sizes = sizes[None, :] + matmul(jnp.abs(offsets), jnp.abs(tangent).T)
    rounding = _ROUNDING * epsilon(mean) * sizes
    rounding = jnp.where(jnp.isfinite(rounding), rounding, -1)
    straight = jnp.abs(rise - expected) <= rounding
    slopes = with_value(jnp.where(straight, expected, rise), rise) * reciprocal(lengths)
    slopes = with_value(jnp.where(straight, tangent_slopes, slopes), slopes)
    jacobian = matmul(slopes.T, invert_unit(factor.unit))
    jacobian = with_value(jnp.where(straight.all(0)[:, None], tangent, jacobian), jacobian)
    bend = with_value(jnp.where(jnp.abs(bend) <= rounding, 0, bend), bend) / rule.reach

    shift = jnp.sum(bend, 0) / rule.reach
    if noise is None:
        # The center's weight may be negative, and would make this average indefinite.
        outer = jnp.minimum(n / rule.reach**2, 1)
        noise = (1 - outer) * center_noise + outer * jnp.mean(noises, 0)
    misfit = matmul(bend.T, bend) + rule.correction * shift[:, None] * shift[None, :]
    return Linearization(center + shift, jacobian, noise + mirror(misfit))


def _may_wrap(jaxpr: Any) -> bool:
    return any(
        eqn.primitive.name in _WRAPPING or any(map(_may_wrap, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _slopes_along(function: Callable[[Array], Any], points: Array, offsets: Array) -> Array | None:
    def slope(x: Array, offset: Array) -> Array:
        return jax.jvp(lambda x: function(x)[0], (x,), (offset,))[1]

    try:
        return jax.vmap(slope)(*lax.stop_gradient((points, offsets)))
    except (TypeError, ValueError, NotImplementedError):
        return None


def _changes(
    function: Callable[[Array], Any],
    mean: Float[Array, " n"],
    center: Float[Array, " m"],
    results: Float[Array, "2n m"],
    offsets: Float[Array, "2n n"],
    expected: Float[Array, "2n m"],
    wrap: Callable[[Array], Array],
) -> Float[Array, "2n m"]:
    """Each result less the center's, with the whole turns that an angle made on the way.

    The points may be over half a turn apart, and the function may wrap its result or not, so the
    values alone cannot count the turns. The slopes can, where they hold along the way.
    """
    changes = raw = results - center[None, :]
    fixed, expected = lax.stop_gradient((raw, expected))
    if _may_wrap(jax.make_jaxpr(function)(mean)):
        # A result within a turn that leaves its tangent by whole turns exactly is an angle,
        # whether or not the model says so.
        turns = _TURN * jnp.round((expected - fixed) / _TURN)
        exact = jnp.abs(fixed + turns - expected) <= 64 * epsilon(raw) * jnp.abs(turns)
        small = (jnp.abs(fixed) < _TURN) & (jnp.abs(turns) <= 16 * _TURN)
        changes = raw + jnp.where(exact & small, turns, 0)
    wrapped = wrap(raw)
    if wrapped is raw:
        return changes
    is_angle = wrap(jnp.full_like(raw, _TURN)) != _TURN
    angles = jnp.where(jnp.abs(raw - expected) < jnp.abs(wrapped - expected), raw, wrapped)
    if (arriving := _slopes_along(function, mean[None, :] + offsets, offsets)) is not None:
        # Not so for a bearing from close by, whose slope at the center promises many turns.
        holds = jnp.abs(arriving - expected) < math.pi
        turns = _TURN * jnp.round(((expected + arriving) / 2 - fixed) / _TURN)
        angles = jnp.where(holds, raw + jnp.where(holds, turns, 0), angles)
    return jnp.where(is_angle, angles, changes)
