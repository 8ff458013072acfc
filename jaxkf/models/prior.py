"""A prior that is not simply stated: a diffuse one, a stationary one, or a function of a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg.riccati.lyapunov import solve_continuous_lyapunov, solve_discrete_lyapunov
from .checks import is_traced
from .matrices import is_stated
from .space import Space

STATIONARY = "stationary"


class Start(NamedTuple):
    """The computed parts of a prior, and what is wrong with them. The rest is None."""

    mean: Float[Array, " n"] | None = None
    cov: Float[Array, "n n"] | None = None
    unstable: Bool[Array, ""] | None = None
    indefinite: Bool[Array, ""] | None = None


def check_given(owner: str, m0: Any, P0: Any, diffuse: Any, is_linear: bool) -> None:
    """Refuse a prior that lacks a part, or is stationary to no effect."""
    is_stationary = isinstance(P0, str)
    if is_stationary and np.all(diffuse):
        raise ValueError(f'P0="{STATIONARY}" has no effect when every state is diffuse')
    if m0 is None and np.any(diffuse) and not is_linear:
        raise ValueError(
            f"{owner} needs `m0` even with a diffuse start: it is first linearised there"
        )
    for name, value in (("m0", m0), ("P0", P0)):
        if value is None and not (is_stationary or np.all(diffuse)):
            may_help = not np.any(diffuse) and (is_linear or name == "P0")
            cure = ", or diffuse=True for an unknown start" * may_help
            raise ValueError(f"{owner} needs `{name}`{cure}")


def checked_diffuse(diffuse: Any, states: Space, size: int) -> bool | tuple[bool, ...]:
    flags = np.asarray(diffuse)
    if flags.dtype != bool or flags.shape not in ((), (size,)):
        raise ValueError(f"`diffuse` must be True, False, or {size} of them; got {diffuse!r}")
    for start in states.quaternions:
        if np.broadcast_to(flags, size)[start : start + 4].any():
            raise ValueError(
                f"a quaternion cannot be diffuse, since no rotation is larger than π: give "
                f"`diffuse` a flag for each state, with False for states {start} to {start + 3}"
            )
    return tuple(flags.tolist()) if flags.ndim else bool(flags)


def stationary_start(
    matrix: Array,
    noise: Array,
    offset: Array | None,
    diffuse: Bool[np.ndarray, " n"],
    is_drift: bool = False,
) -> Start:
    """Where the states that are not diffuse settle, under x → A x + b + noise with A = `matrix`.

    That is m = A m + b and P = A P Aᵀ + Q. If A x + b is a drift, and Q an intensity, it is
    A m + b = 0 and A P + P Aᵀ + Q = 0.
    """
    both = np.outer(~diffuse, ~diffuse)
    is_driven = jnp.any(np.outer(~diffuse, diffuse) & (matrix != 0))
    if diffuse.any():
        matrix, noise = jnp.where(both, matrix, 0), jnp.where(both, noise, 0)
    if diffuse.any() and is_drift:
        # The diffuse states decay to zero, at a rate in the same unit of time as the others'.
        matrix += jnp.where(np.diag(diffuse), jnp.trace(matrix) / int(np.sum(~diffuse)), 0)
    solve = solve_continuous_lyapunov if is_drift else solve_discrete_lyapunov
    cov, is_stable = solve(matrix, noise)
    mean = None
    if offset is not None:
        system = -matrix if is_drift else np.eye(len(cov), dtype=cov.dtype) - matrix
        mean = jnp.linalg.solve(system, jnp.where(diffuse, 0, offset))
    unstable = is_driven | ~is_stable
    return Start(mean, jnp.where(unstable, jnp.nan, cov), unstable)


def check_stable(name: str, matrix: Any, diffuse: np.ndarray, is_drift: bool = False) -> None:
    """Refuse, for a stationary start, a concrete transition or drift matrix that has none."""
    if not is_stated(matrix) or len(matrix.shape) not in (0, 2) or is_traced(matrix):
        return
    matrix = np.asarray(matrix, float) * (1 if matrix.shape else np.eye(len(diffuse)))
    settles, need = ~diffuse, f'P0="{STATIONARY}" needs'
    for state, driver in np.argwhere(np.outer(settles, diffuse) & (matrix != 0)):
        raise ValueError(
            f"{need} states that no diffuse one drives, but {name}[{state}, {driver}] is not "
            f"zero: flag state {state} as diffuse too"
        )
    roots = np.linalg.eigvals(matrix[np.ix_(settles, settles)])
    cure = "flag the states that wander in `diffuse`, or give `m0` and `P0`"
    if is_drift and roots.real.max() >= 0:
        raise ValueError(
            f"{need} a stable model, but `{name}` has an eigenvalue with the real part "
            f"{roots.real.max():.6g}, which is not negative: {cure}"
        )
    if not is_drift and np.abs(roots).max() >= 1:
        raise ValueError(
            f"{need} a stable model, but `{name}` has an eigenvalue of size "
            f"{np.abs(roots).max():.6g}, which is not below 1: {cure}"
        )
