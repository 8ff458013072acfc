"""Models in continuous time."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..models import Step
from ..models.checks import check_choice
from ..models.sde.model import SDEModel


def lag_chain(sensors: int = 1, R: Any = None) -> SDEModel:
    """A random walk behind two lags, with rates 0.5 and 1, observed continuously.

    Args:
        sensors: 1 to see the last lag's output, or 2 to see both lags'.
        R: The noise's intensity. By default zero for one sensor, which needs a regularised
            `KalmanBucy`; for two, 0.01 each with a correlation of 0.8.
    """
    check_choice("sensors", sensors, (1, 2))
    usual = 0.0 if sensors == 1 else [[0.01, 0.008], [0.008, 0.01]]
    return SDEModel(
        drift=[[-1.0, 1.0, 0.0], [0.0, -0.5, 1.0], [0.0, 0.0, 0.0]],
        diffusion=[[0.0], [0.0], [1.0]],
        h=[[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]][:sensors],
        R=usual if R is None else R,
        m0=0.0,
        P0=1.0,
        observed="continuous",
        dt=0.01,
    )


def _van_der_pol(x: Array, step: Step) -> Array:
    return jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


def van_der_pol() -> SDEModel:
    """Van der Pol's oscillator with μ = 1 and a random force; its position is sampled in noise."""
    return SDEModel(
        drift=_van_der_pol,
        diffusion=[[0.0], [0.5]],
        h=[[1.0, 0.0]],
        R=0.1,
        m0=[2.0, 0.0],
        P0=0.25,
        dt=0.1,
        substeps=1,
    )


def _pendulum(x: Array, step: Step) -> Array:
    return jnp.array([x[1], -4 * jnp.sin(x[0]) - 0.2 * x[1]])


def pendulum() -> SDEModel:
    """A damped pendulum let go from about 1.5 radians, forced and seen as in `van_der_pol`."""
    return van_der_pol().replace(drift=_pendulum, m0=[1.5, 0.0], P0=0.02)
