"""What `smooth` does when it is given `iterations`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...data.warnings import warn
from ...errors import ConvergenceWarning, Status
from ...gaussian.rounding import Digits
from ...gaussian.truncation import clipped
from ...methods.protocol import History, Method, smoothed_by
from ...models import LinearModel
from ...models.checks import check_count, is_traced
from ..results import Smoothed
from ..step import Health
from .implicit import without_derivatives, zero_at_root
from .problem import OfDensity, Problem, Solution
from .search import search


class Iterated(Smoothed):
    """`Smoothed` with the most probable path for its mean.

    `cov` and `log_likelihood` are those of the model linearised along that path. With `bounds`,
    `log_likelihood` is the filter's; and if the model moves a state across one, `cov` also has the
    square of the distance from the first pass.

    Attributes:
        converged: Whether another step would move the path by less than a thousandth of a
            standard deviation, or in float32 a hundredth.
    """

    converged: Bool[Array, "*batch"]


def checked_passes(method: Method, iterations: Any) -> np.ndarray | None:
    """`iterations` as an array, so that a new number needs no compilation; None for one."""
    if check_count("iterations", iterations) == 1:
        return None
    if method.first_order_form() is None:
        raise ValueError(
            "`iterations` seeks the most probable path under the model's own noise or a density, "
            f"which is not what {type(method).__name__} estimates: leave it out, or use kf.EKF()"
        )
    return np.asarray(min(iterations, 2**30), np.int32)


def warn_unless_converged(result: Any, iterations: int) -> None:
    """A traced result is left to its caller, and a failed run to its `status`."""
    if iterations == 1 or is_traced((result.converged, result.status)):
        return
    short = np.flatnonzero(~np.asarray(result.converged) & (np.asarray(result.status) == 0))
    if short.size:
        which = f" in {short.size} of the sequences, first in {short[0]}" * result.converged.ndim
        warn(
            f"`smooth` has not converged{which}: after iterations={iterations} the path is "
            "still moving. Give it more, and see that the model's functions are smooth there",
            ConvergenceWarning,
        )


def _most_probable(
    problem: Problem, means: Array, covs: Array, passes: Array
) -> tuple[Array, Solution, Array]:
    """The path, the linear problem's solution around it, and whether it has converged."""
    solve = jax.jit(problem.solve)  # traced once for its three uses
    found, converged = without_derivatives(
        lambda start: search(problem, solve, start, passes), problem.path_through(means)
    )
    spreads = jnp.sqrt(jnp.diagonal(jax.lax.stop_gradient(covs), axis1=1, axis2=2))
    widest = jnp.max(jnp.where(jnp.isfinite(spreads), spreads, 0), 0)
    # Adding zeros gives them the path's shape, and its batch axes.
    units = jnp.where(widest > 0, widest, 1)[None] + 0 * problem.sizes(found)[0]
    shift = zero_at_root(lambda shift: solve(problem.moved(found, shift)).change, units)
    path = problem.moved(found, shift)
    if not problem.timeline.model.bounds:
        return path, solve(path), converged
    # A state on its bound is not known exactly, as a pin would have it.
    last, health = problem.solve(path, pinned=False), solve(jax.lax.stop_gradient(path)).health
    # The path pays with noise for a move across a bound, where the first pass lets the state stop.
    model, first = problem.timeline.model, problem.path_through(means)
    moves = first - problem.noises(first, None)[0]
    stops = jnp.any(clipped(moves, model.bounds) != moves)
    offsets = jnp.where(stops, model.state_difference(first, path), 0)
    cov = last.cov + jax.vmap(jnp.outer)(offsets, offsets)
    return path, last._replace(cov=cov, health=health), converged


class Refined(NamedTuple):
    """The last pass. Its `history` and `digits` are those of the linear problem."""

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    digits: Digits | None
    history: History
    health: Health
    converged: Bool[Array, ""]


def refined(method: Method, history: History, health: Health, passes: Int[Array, ""]) -> Refined:
    """Smooth one sequence at most `passes` times, the first with the method's own smoother."""
    model = history.timeline.model
    mean, cov, digits = smoothed_by(method, history)
    problem = Problem(method.first_order_form(), history.timeline, history.ys, history.seen)
    # The first pass is only a start, and a skewed posterior does not spoil the most probable path.
    codes = history.estimates.status
    if isinstance(problem.method, OfDensity):
        health = Health.of(jnp.where(codes == Status.SKEWED.value, 0, codes))
    health = health.after_pass(mean, digits)
    is_linear = isinstance(model, LinearModel) and not (model.state_angles or model.observed_angles)
    if is_linear and not model.bounds and not isinstance(problem.method, OfDensity):
        return Refined(mean, cov, digits, history, health, health.status == 0)
    path, last, converged = _most_probable(problem, mean, cov, passes)
    later = last.health.after_pass(last.change, last.digits)
    later = later._replace(good_steps=jnp.maximum(later.good_steps - problem.lead, 0))
    health = jax.tree.map(functools.partial(jnp.where, health.status == 0), later, health)
    mean, cov = path[problem.lead :], last.cov[problem.lead :]
    history = history if model.bounds else last.history
    return Refined(mean, cov, last.digits, history, health, converged & (health.status == 0))
