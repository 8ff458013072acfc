"""The derivatives of the path that was found, from the condition that no step is left to take.

They do not pass through the search, so their cost and their memory do not grow with its length.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from ...compiler.body import Traced
from ...linalg import epsilon

_RESTART, _ROUNDS = 20, 10


def _opened(function: Callable[[Array], Sequence[Array]], x: Array) -> tuple[Traced, list[Any]]:
    """`function` as one of the traced values that it closes over and of `x`, and those values."""
    body = Traced(function, (), (), [x], passes_large=False)
    captured, body.captured = body.captured, []
    return body, captured


def without_derivatives(function: Callable[[Array], Sequence[Array]], x: Array) -> list[Array]:
    """`function(x)`, which no derivative enters, even through what a user's model closes over."""
    body, captured = _opened(function, x)
    return body(*lax.stop_gradient([*captured, x]))


def zero_at_root(function: Callable[[Array], Array], units: Array) -> Array:
    """Zeros like `units`, with the derivatives of the x at which `function(x)` stays zero.

    The function is that of a step toward its root, so its Jacobian is not far from -I. `units`
    are the typical sizes of the entries of x. Under `vmap` they must be batched if the function is.
    """
    body, captured = _opened(lambda x: [function(x)], units)
    return _root(body, lax.stop_gradient(units), *captured)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(body: Traced, units: Array, *captured: Any) -> Array:
    return 0 * units  # `vmap` must find it batched wherever its derivative is


@_root.defjvp
def _root_changes(body: Traced, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (units, *captured), root = primals, _root(body, *primals)
    pushed = jax.jvp(lambda *given: body(*given, root)[0], captured, list(tangents[1:]))[1]
    slopes = jax.linearize(lambda x: body(*captured, x)[0], root)[1]
    shrink = jax.jit(lambda change: -slopes(units * change) / units)

    def solve(apply: Callable[[Array], Array], wanted: Array) -> Array:
        size = jnp.max(jnp.abs(wanted))
        size = jnp.where(size > 0, size, 1)
        options: Any = dict(tol=epsilon(wanted) ** 0.8, restart=_RESTART, maxiter=_ROUNDS)
        return size * gmres(apply, wanted / size, solve_method="incremental", **options)[0]

    return root, units * lax.custom_linear_solve(shrink, pushed / units, solve, solve)
