"""An orientation from a gyroscope, an accelerometer and perhaps a magnetometer."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array

from ...models import Model, Step, quaternion
from ...models.learnable import values
from . import sensors
from .start import prior


class AttitudeModel(Model):
    """What `attitude` returns: a `Model` whose states have names."""

    if TYPE_CHECKING:
        # Type checkers do not know that an Equinox module inherits its constructor.
        def __init__(self, **arguments: Any) -> None: ...

    @property
    def state_names(self) -> tuple[str, ...]:
        return (*sensors.ORIENTATION_NAMES, *sensors.axis_names("gyroscope_bias"))


def _readings(step: Step) -> Array:
    return sensors.readings(step, 3, "the gyroscope's x, y and z, in rad/s")


def _turn(x: Array, step: Step) -> Array:
    rate = _readings(step) - x[4:]
    return jnp.concatenate([quaternion.multiply(x[:4], quaternion.exp(rate * step.dt)), x[4:]])


def _directions(x: Array, step: Step) -> Array:
    to_sensor = quaternion.matrix(x[:4]).T
    seen = [to_sensor[:, 2] * step.params["gravity"]]
    if "magnetic_field" in step.params:
        seen.append(jnp.sum(to_sensor * step.params["magnetic_field"][None], 1))
    return jnp.concatenate(seen)


def _bias_walk(step: Step) -> Array:
    return step.dt * sensors.squares(step, None, "gyroscope_bias_walk")


def _gyroscope_noise(step: Step) -> Array:
    _readings(step)  # Wrong columns are then blamed on `inputs`, not on this noise.
    return sensors.averaged(step, "gyroscope_density")


def _direction_noise(step: Step) -> Array:
    names = ("accelerometer_std", "magnetometer_std")
    return sensors.squares(step, *(name for name in names if name in step.params))


def attitude(
    *,
    dt: Any,
    orientation: Any = (1.0, 0.0, 0.0, 0.0),
    magnetic_field: Any = None,
    gyroscope_density: Any = 1e-3,
    gyroscope_bias_walk: Any = 1e-5,
    accelerometer_std: Any = 1.0,
    magnetometer_std: Any = None,
    gravity: Any = sensors.GRAVITY,
    gyroscope_bias: Any = (0.0, 0.0, 0.0),
    initial_orientation_std: Any = 0.2,
    initial_gyroscope_bias_std: Any = 0.01,
) -> Model:
    """A sensor's orientation and its gyroscope's bias: 7 states, and 6 rows in a covariance.

    The orientation is a quaternion, scalar first, that turns the sensor's axes into east, north
    and up. Row k of `inputs` is the gyroscope's mean reading since row k - 1, in rad/s. A row of
    `ys` is the accelerometer's reading, which at rest is `gravity` upward, and then, with a
    `magnetic_field`, the magnetometer's.

    Each deviation is one number or three. `kf.learn` may mark those of the noise, the field and
    `gravity`; `model.params` has them under these names.

    Args:
        dt: The seconds between rows, where no `times` are given.
        orientation: The first orientation, such as `level_and_north` finds.
        magnetic_field: The local field toward east, north and up, in the magnetometer's unit.
            Without it there is no magnetometer, and the heading drifts.
        gyroscope_density: The gyroscope's white noise, in rad/s/√Hz.
        gyroscope_bias_walk: How far its bias wanders in a second, in rad/s/√s.
        accelerometer_std: The error of one reading, with the body's own acceleration, in m/s².
        magnetometer_std: The error of one reading; by default a tenth of the field's size.
        gravity: Its size, in the accelerometer's unit.
        gyroscope_bias: The first bias, which is subtracted from the readings.
        initial_orientation_std: The error of `orientation` about east, north and up, in radians.
        initial_gyroscope_bias_std: The error of `gyroscope_bias`.
    """
    params = sensors.deviations(
        gyroscope_density=gyroscope_density,
        gyroscope_bias_walk=gyroscope_bias_walk,
        accelerometer_std=accelerometer_std,
    )
    params["gravity"] = sensors.number("gravity", gravity)
    if magnetic_field is not None:
        params["magnetic_field"] = field = sensors.vector("magnetic_field", magnetic_field)
        if magnetometer_std is None:
            magnetometer_std = jnp.linalg.norm(values(field)) / 10
        params |= sensors.deviations(magnetometer_std=magnetometer_std)
    elif magnetometer_std is not None:
        raise ValueError("`magnetometer_std` needs a `magnetic_field`, toward east, north and up")
    return AttitudeModel(
        f=_turn,
        Q=_bias_walk,
        input_noise=_gyroscope_noise,
        h=_directions,
        R=_direction_noise,
        **prior(
            orientation=(orientation, initial_orientation_std),
            gyroscope_bias=(gyroscope_bias, initial_gyroscope_bias_std),
        ),
        params=params,
        dt=dt,
        state_quaternions=[0],
    )
