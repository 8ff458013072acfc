"""Rauch, Tung and Striebel's step for each member, with the gain found by regression."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...data.timeline import Moment
from ...linalg import ldl, matmul, reciprocal, safe_sqrt
from ...models import AbstractModel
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


def smoothed(
    history: History,
    inflated: Callable[[AbstractModel, Array, Array], Array],
    taper: Float[Array, "n n"] | None,
    report: Callable[[Array], Any],
) -> Any:
    """`report` of the smoothed members at each step."""

    def step(carry: Any, now: Moment, following: Moment, row: Any) -> Any:
        (predicted, change), (before, after, seen), model = carry, row, now.model
        shifts = _carried_back(change, of_states(model, after), of_states(model, predicted), taper)
        members = after + jnp.where(now.step.index == history.timeline.last, 0, shifts)
        before = inflated(model, before, seen)
        return (before, model.wrap_state(members - before)), report(members)

    rows = history.before, history.after, history.seen
    start = history.after[-1], jnp.zeros_like(history.after[-1])
    return history.timeline.scan(step, start, rows, reverse=True)[1]
