"""Newton's method inside a filter's step, with derivatives that do not pass through the search."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jaxtyping import Array, Bool

from ....errors import Status
from ....gaussian import Conditioned
from ....linalg import epsilon, only_where, status_if

T = TypeVar("T")
Advance = Callable[[T], tuple[T, Array]]  # to the next point, and the size of the step

_MOST_STEPS = 60
_CLOSE = 0.02  # the largest last step that counts as arrival
# Each whole step from the solution itself makes one more order of its derivatives exact.
_FINAL_STEPS = 2


def fixed_point(
    cautious: Advance[T], plain: Advance[T], start: T, iterations: int | None
) -> tuple[T, Bool[Array, ""]]:
    """The point where the steps end, and whether they do. Given a number, just that many are taken.

    A `cautious` step is safe from anywhere, and a `plain` one is Newton's whole step.
    """
    if iterations is not None:
        return lax.scan(lambda at, _: cautious(at), start, length=iterations)[0], jnp.bool_(True)

    def advance(point: T) -> tuple[T, Array]:
        point, size = cautious(point)
        return point, size > epsilon(size) ** 0.25

    def step(carry: tuple[T, Array], _: None) -> Any:
        return only_where(carry[1], lambda: advance(carry[0]), carry), None

    def search() -> T:
        return lax.scan(step, (start, jnp.bool_(True)), length=_MOST_STEPS)[0][0]

    # With the derivatives stopped at all that the search reads, none is traced through it.
    traced = jax.make_jaxpr(search)()
    found = eval_jaxpr(traced.jaxpr, lax.stop_gradient(traced.consts))
    point, plain = jax.tree.unflatten(jax.tree.structure(start), found), jax.jit(plain)
    for _ in range(_FINAL_STEPS):
        point, size = plain(point)
    return point, size <= _CLOSE


def with_faults(result: Conditioned, *faults: tuple[Bool[Array, ""], Status]) -> Conditioned:
    """The update's own failure comes first, since it would cause these."""
    return result._replace(status=jnp.where(result.status == 0, status_if(*faults), result.status))
