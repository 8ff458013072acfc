"""How good a step is: the cost that the safeguard watches.

The cost is half the sum of the squares of all noises, each in its own deviations. A noise of no
variance is a constraint instead, which a step along a tangent always breaks a little, and one of
tiny variance would allow only tiny steps. Such a noise is given a wider variance, and is shifted
by its Lagrange multiplier so that the linear problem keeps its solution: an augmented Lagrangian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...data.timeline import Instant
from ...gaussian import Gaussian, Linearization, condition
from ...gaussian.belief import only_seen
from ...linalg import diagonal, epsilon, ldl, matmul, reciprocal, safe_sqrt
from ...linalg.products import invert_unit
from .problem import Solution

# As shares of the variance of the terms that a noise is the difference of: the variance below
# which it is widened, and what it is then widened by.
_TINY, _WIDENED = 1e-4, 1e-2
# The rounding error of a noise, in units of epsilon times the size of its terms.
_ROUNDING = 2


class _Terms(NamedTuple):
    """The terms of the cost from one link or sensor, before they are squared."""

    noise: Float[Array, " k"]
    whiten: Float[Array, "k k"]  # from a change in the noise to that in the terms
    values: Float[Array, " k"]
    promised: Float[Array, " k"]  # their change over the whole step, if all were linear
    rounding: Float[Array, " k"]


def _terms(
    noise: Array, change: Array, cov: Array, multiplier: Array, variances: Array, sizes: Array
) -> _Terms:
    factor = ldl(cov)
    unmix = invert_unit(factor.unit)
    variances = matmul(unmix**2, variances)
    added = jnp.where(factor.pivots < _TINY * variances, _WIDENED * variances, 0)
    weights = safe_sqrt(reciprocal(factor.pivots + added))
    whiten = weights[:, None] * unmix
    values = matmul(whiten, noise) + weights * added * matmul(multiplier, factor.unit)
    rounding = _ROUNDING * epsilon(noise) * matmul(jnp.abs(whiten), sizes + jnp.abs(noise))
    return _Terms(noise, whiten, values, matmul(whiten, change), rounding)


def _total(function: Any, *trees: Any) -> Float[Array, ""]:
    return sum(jnp.sum(function(*parts)) for parts in zip(*trees, strict=True))  # type: ignore


class Merit(NamedTuple):
    links: _Terms
    sensors: _Terms
    log_densities: Float[Array, " rows"] | None = None  # which then are the sensors' true cost

    @property
    def promised(self) -> Float[Array, " terms"]:
        """The step's change in all terms, whose length is the step's in standard deviations."""
        return jnp.concatenate([terms.promised.ravel() for terms in self[:2]])

    @property
    def least_distance(self) -> Float[Array, ""]:
        """What rounding alone makes of the square of that length."""
        return _total(lambda terms: terms.rounding**2, self[:2])

    @property
    def rounding(self) -> Float[Array, ""]:
        """The rounding error of `rise`."""
        across = _total(lambda terms: (terms.values * terms.rounding) ** 2, self[:2])
        if self.log_densities is not None:
            across += jnp.sum((_ROUNDING * epsilon(across) * self.log_densities) ** 2)
        return jnp.sqrt(across) + self.least_distance

    def rise(self, noises: tuple[Array, Array]) -> Float[Array, ""]:
        """How much more a path with these noises costs."""

        def one(terms: _Terms, noise: Array) -> Array:
            change = jnp.sum(terms.whiten * (noise - terms.noise)[:, None, :], -1)
            return change * (terms.values + change / 2)

        if self.log_densities is None:
            return _total(one, self[:2], noises)
        return jnp.sum(one(self.links, noises[0])) + jnp.sum(self.log_densities - noises[1])


def _weighted(
    belief: Gaussian, sensor: Linearization, innovation: Array, seen: Array
) -> tuple[Array, Array]:
    """S⁻¹ times the innovation, and the gain."""
    if belief.diffuse is None:
        result = condition(belief, sensor, innovation, seen)
        return matmul(matmul(result.whitening, innovation), result.whitening), result.gain

    # An infinite S has no factor, but the product is still the slope of the negative likelihood.
    def cost(innovation: Array) -> tuple[Array, Array]:
        result = condition(belief, sensor, innovation, seen)
        return -result.log_likelihood, result.gain

    return jax.grad(cost, has_aux=True)(innovation)


def merit_of(solution: Solution, sizes: tuple[Array, Array]) -> Merit:
    """The cost around the path of `solution`, for states and observations of these `sizes`."""
    history, real = solution.history, sizes[1].shape[1]

    def step(later: Array, now: Instant, _: Instant, row: Any) -> Any:
        """`later` is the slope of the later observations' log-likelihood in this state."""
        (model, step), (before, y, seen, change, earlier_change, cov, size) = now, row
        move = model.linearize_move(earlier_change, step)
        sensor = only_seen(model.linearize_observation(before.mean, step), seen)
        weighted, gain = _weighted(before._replace(rounding=None), sensor, y - sensor.value, seen)
        pull = weighted - matmul(later, gain)
        slope = matmul(pull, sensor.jacobian) + later

        # A noiseless sensor may leave a state no variance at all.
        variances = diagonal(cov) + epsilon(y) ** 0.5 * diagonal(before.cov)
        variances = jnp.where(jnp.isfinite(variances), variances, 0)
        moving = change - matmul(move.jacobian, earlier_change)
        noise, widths = move.noise, variances
        if model.is_diffuse:  # The first link is the prior, in which such a state costs nothing.
            counts = (step.index > 0) | ~model.diffuse_errors
            noise, widths = jnp.outer(counts, counts) * noise, counts * widths
        rows = sensor.jacobian[:real]  # Those that stand for bounds cost nothing.
        terms = Merit(
            _terms(-model.b, moving, noise, slope, widths, size[0]),
            _terms(
                y[:real],
                -matmul(rows, change),
                sensor.noise[:real, :real],
                pull[:real],
                matmul(rows**2, variances),
                matmul(jnp.abs(rows), size[0]) + size[1],
            ),
        )
        return matmul(slope, move.jacobian), terms

    change = solution.change
    rows = history.before, history.ys, history.seen, change, jnp.roll(change, 1, 0), solution.cov
    merit = history.timeline.scan(step, jnp.zeros_like(change[0]), (*rows, sizes), reverse=True)[1]
    return merit._replace(log_densities=solution.log_densities)
