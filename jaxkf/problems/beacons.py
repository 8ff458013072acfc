"""A vehicle tracked by its distances to two beacons."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..models import Model, Step


def _drive(x: Array, step: Step) -> Array:
    east, north, speed, heading = x
    return jnp.array(
        [
            east + 0.1 * speed * jnp.cos(heading),
            north + 0.1 * speed * jnp.sin(heading),
            0.99 * speed,
            heading,
        ]
    )


def _ranges(x: Array, step: Step) -> Array:
    return jnp.sqrt(jnp.array([x[0] ** 2 + x[1] ** 2, (x[0] - 50) ** 2 + x[1] ** 2]))


def ranging() -> Model:
    """A vehicle with state (x, y, speed, heading), seen as its ranges to (0, 0) and (50, 0)."""
    return Model(
        f=_drive,
        Q=np.diag([1e-3, 1e-3, 1e-2, 1e-3]),
        h=_ranges,
        R=np.diag([0.25, 0.25]),
        m0=[20.0, 40.0, 3.0, 0.3],
        P0=np.diag([1.0, 1.0, 0.25, 0.04]),
        dt=0.1,
    )
