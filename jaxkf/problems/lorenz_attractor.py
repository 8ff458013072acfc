"""The Lorenz system, as in the decimation benchmark of KalmanNet (arXiv 2107.10043)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models import Model, Step
from ..models.checks import check_choice, check_count, finite_numbers

_DT = 0.02


def _frozen(first: Any, v: Any) -> list[Any]:
    """A(x) v, where A depends on x through its `first` coordinate. A(x) x is the drift."""
    return [10 * (v[1] - v[0]), 28 * v[0] - v[1] - first * v[2], first * v[1] - 8 / 3 * v[2]]


def _taylor(x: Array, step: Step) -> Array:
    total = x
    for order in range(5, 0, -1):
        total = x + step.dt / order * jnp.stack(_frozen(x[0], total))
    return total


def _runge_kutta(x: Array, step: Step) -> Array:
    total, slope = x, jnp.zeros_like(x)
    for reach, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
        point = x + reach * step.dt * slope
        slope = jnp.stack(_frozen(point[0], point))
        total += weight * step.dt * slope
    return total


def _itself(x: Array, step: Step) -> Array:
    return x


def lorenz_decimation(scheme: str = "taylor") -> Model:
    """A filter's model of the Lorenz system, seen whole every 0.02 with unit noise.

    It starts near (1, 1, 1), and its Q of 0.1 is a guess at the scheme's error.

    Args:
        scheme: "taylor", the fifth-order series of exp(dt A(x)) x, which errs by holding A fixed
            over the step; or "runge-kutta", the classical fourth-order step.
    """
    check_choice("scheme", scheme, ("taylor", "runge-kutta"))
    f = _taylor if scheme == "taylor" else _runge_kutta
    return Model(f=f, Q=0.1, h=_itself, R=np.eye(3), m0=np.ones(3), P0=1.0, dt=_DT)


def lorenz_states(steps: int = 3000, start: Any = (1.0, 1.0, 1.0)) -> Float[np.ndarray, "T 3"]:
    """The noise-free trajectory from `start`, finely integrated and sampled every 0.02."""
    from scipy.integrate import solve_ivp

    times = _DT * np.arange(check_count("steps", steps))
    start = finite_numbers("start", start).astype(float)
    if start.shape != (3,):
        raise ValueError(f"`start` must have shape (3,), got {start.shape}")
    span, tolerances = (0, times[-1] + _DT), {"rtol": 1e-11, "atol": 1e-11}
    return solve_ivp(lambda _, x: _frozen(x[0], x), span, start, "DOP853", times, **tolerances).y.T
