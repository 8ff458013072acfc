"""A damped oscillation seen through a sensor that saturates, or that has a dead zone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..models import Model, Step
from ..models.checks import finite_numbers, is_traced
from ..models.learnable import is_learnable

_A = np.array([[0.45, 0.4], [-0.4, 0.4]])
_Q = np.diag([0.8089, 0.0043])  # gives stationary deviations of 1 and 0.5
_SLOPE = 0.83


def _oscillate(x: Array, step: Step) -> Array:
    return jnp.asarray(_A, x.dtype) @ x


def _saturate(x: Array, step: Step) -> Array:
    return _SLOPE * x[0] / jnp.sqrt(1 + (step.params["beta"] * x[0]) ** 2)


def _deaden(x: Array, step: Step) -> Array:
    return _SLOPE * x[0] * (x[0] ** 2 / (step.params["beta"] ** 2 + x[0] ** 2))


def _model(h: Any, beta: Any, start: float) -> Model:
    if not is_learnable(beta):
        beta = finite_numbers("beta", beta)
        if beta.ndim or (not is_traced(beta) and beta <= 0):
            raise ValueError(f"`beta` must be one positive number, got {beta}")
        beta = beta if is_traced(beta) else float(beta)
    stationary = np.linalg.solve(np.eye(4) - np.kron(_A, _A), _Q.ravel()).reshape(2, 2)
    return Model(
        f=_oscillate,
        Q=_Q,
        h=h,
        R=0.2,
        m0=[start, 0.0],
        P0=stationary,
        params={"beta": beta},
        predict_first=True,
    )


def saturation(beta: Any = 0.1) -> Model:
    """Two states, the first seen as 0.83 x / √(1 + β² x²), which is linear up to 0.48 / β."""
    return _model(_saturate, beta, 0.0)


def dead_zone(beta: Any = 0.33) -> Model:
    """The same states, the first seen as 0.83 x³ / (β² + x²), which is linear beyond 3 β.

    The prior mean is (1, 0): the sensor is flat at 0, which a linearised filter would never leave.
    """
    return _model(_deaden, beta, 1.0)
