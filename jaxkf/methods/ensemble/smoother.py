"""Rauch, Tung and Striebel's step for each member, with the gain found by regression."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...data.timeline import Instant
from ...linalg import ldl, matmul, reciprocal, safe_sqrt
from ..protocol import History
from .members import Spread, basis, of_states


def _carried_back(
    change: Float[Array, "N n"], here: Spread, there: Spread, taper: Float[Array, "n n"] | None
) -> Float[Array, "N n"]:
    """What a change of the members `there`, a step later, says of the members `here`."""
    count, size = change.shape
    if taper is not None:
        return matmul(change, ldl(taper * there.cov()).inverse(), taper * there.cross(here))
    if size < count:
        return matmul(change, matmul(ldl(there.cov()).inverse(), there.cross(here)))
    # With more states than members, the change is a combination of the members' deviations.
    rows, scales = jnp.asarray(basis(count, change.dtype)), reciprocal(safe_sqrt(there.variances()))
    spans = matmul(rows, there.deviations) * scales[None, :]
    weights = matmul(change * scales[None, :], spans.T, ldl(matmul(spans, spans.T)).inverse())
    return matmul(weights, rows, here.deviations)


def _change(members: Array, before: Array, inflation: Array, now: Instant) -> tuple[Spread, Array]:
    """The inflated prediction, and the change of its members that goes back to the step before.

    Inflation stands for an error that is new at this step, so only a share of the smoothed
    members stems from the past. Other members' deviations make up the rest of the variance.
    Without them the smoothed spread would shrink to nothing.
    """
    assert now.step.key is not None
    mean, deviations = of_states(now.model, before)
    deviations, share = inflation * deviations, jnp.minimum(1 / inflation, 1)
    shift = jax.random.randint(jax.random.fold_in(now.step.key, 0), (), 1, len(members))
    others = safe_sqrt(1 - share**2) * jnp.roll(deviations, shift, 0)
    change = now.model.wrap_state(members - mean[None, :] - deviations)
    return Spread(mean, deviations), share * change + (share - 1) * deviations + others


def smoothed(
    history: History,
    inflation: Callable[[Instant, Array, Array, Array], Float[Array, " n"]],
    taper: Float[Array, "n n"] | None,
    report: Callable[[Array], Any],
) -> Any:
    """`report` of the smoothed members at each step. `inflation` takes (now, before, y, seen)."""

    def step(carry: Any, now: Instant, following: Instant, row: Any) -> Any:
        (predicted, change), (before, after, y, seen) = carry, row
        shifts = _carried_back(change, of_states(now.model, after), predicted, taper)
        members = after + jnp.where(now.step.index == history.timeline.last, 0, shifts)
        return _change(members, before, inflation(now, before, y, seen)[None, :], now), report(
            members
        )

    rows, last = (history.before, history.after, history.ys, history.seen), history.after[-1]
    start = of_states(history.timeline.model, last), jnp.zeros_like(last)
    return history.timeline.scan(step, start, rows, reverse=True)[1]
