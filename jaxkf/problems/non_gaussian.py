"""Problems whose posterior is far from Gaussian."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..models import Step
from ..models.sde.model import SDEModel


def _tanh(x: Array, step: Step) -> Array:
    return jnp.tanh(x)


def _cube(x: Array, step: Step) -> Array:
    return x**3


def _saturate(x: Array, step: Step) -> Array:
    return jnp.tanh(2 * x)


def _exponential(x: Array, step: Step) -> Array:
    return jnp.exp(x)


def _wells(x: Array, step: Step) -> Array:
    return x - x**3


def _duffing(x: Array, step: Step) -> Array:
    position, speed = x
    return jnp.array([speed, position - position**3 - 0.5 * speed])


def _lorenz(state: Array, step: Step) -> Array:
    x, y, z = state
    return jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def _sensor(h: Callable[[Array, Step], Array], R: Any) -> SDEModel:
    return SDEModel(drift=-0.5, diffusion=1.0, h=h, R=R, m0=0.0, P0=1.0, dt=0.25)


def benes(R: Any = 4.0) -> SDEModel:
    """dx = tanh x dt + dW from x = 0, with x seen every 0.25. Its exact filter is known."""
    return SDEModel(
        drift=_tanh, diffusion=1.0, h=1.0, R=R, m0=0.0, P0=0.0, dt=0.25, predict_first=True
    )


def cubic_sensor(R: Any = 1.0) -> SDEModel:
    """dx = -x/2 dt + dW, of variance 1, with x³ seen every 0.25."""
    return _sensor(_cube, R)


def saturating_sensor(R: Any = 0.1) -> SDEModel:
    """dx = -x/2 dt + dW, of variance 1, with tanh 2x seen every 0.25."""
    return _sensor(_saturate, R)


def exponential_sensor(R: Any = 0.5) -> SDEModel:
    """dx = -x/2 dt + dW, of variance 1, with exp x seen every 0.25."""
    return _sensor(_exponential, R)


def double_well(R: Any = 1.0) -> SDEModel:
    """dx = (x - x³) dt + 0.7 dW, which hops between ±1, with x seen every 0.25."""
    return SDEModel(drift=_wells, diffusion=0.7, h=1.0, R=R, m0=0.0, P0=0.5, dt=0.25)


def duffing(R: Any = 1.0) -> SDEModel:
    """A damped, shaken mass in a double well: state (position, speed), position seen every 0.5."""
    return SDEModel(
        drift=_duffing,
        diffusion=[[0.0], [0.6]],
        h=[[1.0, 0.0]],
        R=R,
        m0=[0.0, 0.0],
        P0=np.diag([0.5, 0.3]),
        dt=0.5,
    )


def lorenz(R: Any = 2.0) -> SDEModel:
    """Lorenz's chaotic flow with a diffusion of 3, its first coordinate seen every 0.12."""
    return SDEModel(
        drift=_lorenz,
        diffusion=3.0,
        h=[[1.0, 0.0, 0.0]],
        R=R,
        m0=[1.5, -1.5, 25.0],
        P0=4 * np.eye(3),
        dt=0.12,
    )
