"""A wheeled robot that sights known landmarks."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..models import Model, Step
from ..models.base import PROCESS_NOISE
from ..models.checks import finite_numbers
from ..models.learnable import is_learnable, values

_SIZES = {"n": 3}


def _input(step: Step, column: int) -> Array:
    if getattr(step.u, "shape", None) != (3,):
        raise ValueError(
            "the unicycle needs `inputs` with three columns: speed, turn rate, and the index of "
            "the landmark in sight"
        )
    return step.u[column]


def _drive(x: Array, step: Step) -> Array:
    """Along a circle's arc, whose chord points halfway through the turn."""
    scale = step.params["odometry_scale"]
    length, turn = (scale[i] * _input(step, i) * step.dt for i in range(2))
    straight = jnp.abs(turn) < 1e-3
    half = jnp.where(straight, 1, turn / 2)
    chord = length * jnp.where(straight, 1 - turn**2 / 24, jnp.sin(half) / half)
    course = x[2] + turn / 2
    return x + jnp.stack([chord * jnp.cos(course), chord * jnp.sin(course), turn])


def _sight(x: Array, step: Step) -> Array:
    landmarks, number = step.params["landmarks"], _input(step, 2)
    index = jnp.clip(number.astype(jnp.int32), 0, len(landmarks) - 1)
    east, north = landmarks[index] - x[:2]
    # Driving over a landmark must not spoil the gradients.
    east = jnp.where((east == 0) & (north == 0), jnp.finfo(x.dtype).tiny ** 0.125, east)
    sighting = jnp.stack([jnp.sqrt(east**2 + north**2), jnp.arctan2(north, east) - x[2]])
    return sighting + jnp.where(index == number, 0, jnp.nan)


def _slip(step: Step) -> Array:
    return step.dt * PROCESS_NOISE.read(step.params["Q"], step, _SIZES, step.dt.dtype)


def unicycle(
    landmarks: Any,
    *,
    Q: Any,
    R: Any,
    m0: Any,
    P0: Any,
    odometry_scale: Any = (1.0, 1.0),
    dt: Any = 1.0,
) -> Model:
    """A robot with state (x, y, heading), driven by odometry, that sees one landmark at a time.

    A row of `inputs` is (speed, turn rate, landmark): the motion since the row before, and the
    index of the landmark whose (range, bearing) is in `ys`. Landmarks seen together take a row
    each, with the same time. A row without a sighting has NaN in `ys`, and any landmark's index.
    An index that is no landmark's breaks the run at its step. Uneven `times` are exact.

    Args:
        landmarks: Their positions, of shape (L, 2).
        Q: The covariance that the pose gains in unit time.
        R: The covariance of (range, bearing).
        m0: The first pose.
        P0: Its covariance.
        odometry_scale: Factors on the speed and the turn rate.
        dt: The spacing of the steps where no `times` are given.

    Any of them may be marked by `kf.learn`.
    """
    params = {"landmarks": landmarks, "odometry_scale": odometry_scale, "Q": Q}
    params = {k: v if is_learnable(v) else finite_numbers(k, v) for k, v in params.items()}
    PROCESS_NOISE.check(params["Q"], _SIZES)
    shape = params["landmarks"].shape
    if len(shape) != 2 or shape[1] != 2 or not shape[0]:
        raise ValueError(f"`landmarks` must have shape (L, 2), got {shape}")
    if params["odometry_scale"].shape != (2,):
        raise ValueError(f"`odometry_scale` must be two numbers, got {odometry_scale}")
    if finite_numbers("m0", values(m0)).shape != (3,):
        raise ValueError(f"`m0` must be (x, y, heading), got {m0}")
    return Model(
        f=_drive,
        Q=_slip,
        h=_sight,
        R=R,
        m0=m0,
        P0=P0,
        params={k: v if is_learnable(v) else jnp.asarray(v, float) for k, v in params.items()},
        dt=dt,
        state_angles=[2],
        observed_angles=[1],
    )
