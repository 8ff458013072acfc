"""A prior that has to be computed: a function of the first step, or the stationary one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg.riccati.lyapunov import solve_discrete_lyapunov
from .checks import is_traced

STATIONARY = "stationary"


class Start(NamedTuple):
    """The computed parts of a prior, and what is wrong with them. The rest is None."""

    mean: Float[Array, " n"] | None = None
    cov: Float[Array, "n n"] | None = None
    unstable: Bool[Array, ""] | None = None
    indefinite: Bool[Array, ""] | None = None


def stationary_start(
    transition: Array, noise: Array, offset: Array | None, settles: Bool[np.ndarray, " n"]
) -> Start:
    """Where x = `transition` x + `offset` + noise settles, for the states that are flagged."""
    both = np.outer(settles, settles)
    is_driven = jnp.any(np.outer(settles, ~settles) & (transition != 0))
    if not settles.all():
        transition, noise = jnp.where(both, transition, 0), jnp.where(both, noise, 0)
    cov, is_stable = solve_discrete_lyapunov(transition, noise)
    mean = None
    if offset is not None:
        system = np.eye(len(cov), dtype=cov.dtype) - transition
        mean = jnp.linalg.solve(system, jnp.where(settles, offset, 0))
    return unless_unstable(mean, cov, is_driven | ~is_stable)


def unless_unstable(mean: Array | None, cov: Array, unstable: Array) -> Start:
    return Start(mean, jnp.where(unstable, jnp.nan, cov), unstable)


def check_stable(name: str, matrix: Any, settles: np.ndarray, is_drift: bool = False) -> None:
    """Refuse, for a stationary start, a concrete transition or drift matrix that has none."""
    if is_traced(matrix):
        return
    matrix, need = np.asarray(matrix, float), f'P0="{STATIONARY}" needs'
    for state, driver in np.argwhere(np.outer(settles, ~settles) & (matrix != 0)):
        raise ValueError(
            f"{need} states that no diffuse one drives, but {name}[{state}, {driver}] is not "
            f"zero: flag state {state} as diffuse too"
        )
    roots = np.linalg.eigvals(matrix[np.ix_(settles, settles)])
    if is_drift and roots.real.max() >= 0:
        raise ValueError(
            f"{need} a stable model, but `{name}` has an eigenvalue with the real part "
            f"{roots.real.max():.6g}, which is not negative: give `m0` and `P0`"
        )
    if not is_drift and np.abs(roots).max() >= 1:
        raise ValueError(
            f"{need} a stable model, but `{name}` has an eigenvalue of size "
            f"{np.abs(roots).max():.6g}, which is not below 1: flag the states that wander in "
            "`diffuse`, or give `m0` and `P0`"
        )
