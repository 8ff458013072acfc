"""The iteration, with a line search that shortens each step until it lowers the cost."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...linalg import epsilon, reciprocal
from .merit import Merit, merit_of
from .problem import Problem, Solution

# The share of its promised gain that a step must bring. The usual 1e-4 would let a step that
# overshoots swing from side to side for ever.
_ENOUGH = 0.4
# In whole steps: the range of the first length that is tried, and where shortening is given up.
_FIRST_LENGTHS, _SHORTEST = (0.1, 8.0), 1e-10


def _tolerance(path: Array) -> float:
    """A path has converged if the next step is shorter than this, in standard deviations."""
    return 1e-3 if path.dtype == jnp.float64 else 1e-2


class _Search(NamedTuple):
    path: Float[Array, "rows n"]
    promised: Float[Array, " terms"]  # by the last step, as in `Merit`
    length: Float[Array, ""]  # the share of it that was taken
    passes: Int[Array, ""]
    converged: Bool[Array, ""]
    goes_on: Bool[Array, ""]


def _likely_length(last: _Search, promised: Array) -> Float[Array, ""]:
    """The length that would have been best for the last step, judged by what is left of it.

    This is Barzilai and Borwein's. It needs no costs, whose differences rounding may hide.
    """
    lessened = last.promised - promised
    along = jnp.sum(last.promised * lessened)
    length = last.length * along * reciprocal(jnp.sum(lessened**2))
    return jnp.where(along > 0, jnp.clip(length, *_FIRST_LENGTHS), 1)


def _safe_length(rise: Callable[[Array], Array], merit: Merit, first: Array) -> Float[Array, ""]:
    """`first`, shortened until the cost falls enough; to below `_SHORTEST` if it never does."""
    fall, rounding = jnp.sum(merit.promised**2), merit.rounding

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0]
        found, promised = rise(length), fall * length * jnp.maximum(1 - length / 2, 0.5)
        is_good = found <= rounding - _ENOUGH * promised
        parabola = fall * length / (2 * (found + fall * length))
        shorter = length * jnp.where(parabola > 0.1, jnp.minimum(parabola, 0.7), 0.1)
        return jnp.where(is_good, length, shorter), is_good

    start = first, jnp.bool_(False)
    return lax.while_loop(lambda state: ~state[1] & (state[0] >= _SHORTEST), attempt, start)[0]


def search(
    problem: Problem, solve: Callable[[Array], Solution], start: Array, passes: Int[Array, ""]
) -> tuple[Float[Array, "rows n"], Bool[Array, ""]]:
    """The path after at most `passes`, of which `start` is the first, and whether it converged."""

    def iterate(last: _Search) -> _Search:
        solution = solve(last.path)
        merit = merit_of(solution, problem.sizes(last.path))
        excess = jnp.sum(merit.promised**2) - merit.least_distance
        is_sound = solution.health.status == 0

        def along(length: Array) -> Array:
            return problem.moved(last.path, length * solution.change)

        def rise(length: Array) -> Array:
            return merit.rise(problem.noises(along(length), solution.bends))

        length = _safe_length(rise, merit, _likely_length(last, merit.promised))
        goes_on = is_sound & (excess > epsilon(start)) & (last.passes < passes)
        goes_on &= length >= _SHORTEST
        path = jnp.where(goes_on, along(length), last.path)
        converged = is_sound & (excess <= _tolerance(start) ** 2)
        return _Search(path, merit.promised, length, last.passes + 1, converged, goes_on)

    terms = jnp.zeros(sum(sizes.size for sizes in problem.sizes(start)), start.dtype)
    one = jnp.ones((), start.dtype)
    first = _Search(start, terms, one, jnp.int32(1), jnp.bool_(False), jnp.bool_(True))
    end = lax.while_loop(lambda last: last.goes_on, iterate, first)
    return end.path, end.converged
