"""Position, velocity and orientation from inertial sensors and satellite fixes."""

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...errors import Status
from ...models import Model, Step, quaternion
from ...models.checks import is_traced
from ...models.learnable import values
from . import sensors
from .start import LEVEL, NavigationModel, prior

_EARTH_RATE = 7.292115e-5  # rad/s
_WORLD = ("east", "north", "up")
_MOST_TILT = math.radians(30)  # of a level body's first readings, by its own acceleration


class InertialModel(NavigationModel):
    """What `inertial` returns: a `Model` whose states have names."""

    if TYPE_CHECKING:
        # Type checkers do not know that an Equinox module inherits its constructor.
        def __init__(self, **arguments: Any) -> None: ...

    @property
    def state_names(self) -> tuple[str, ...]:
        return (
            *_WORLD,
            *sensors.axis_names("velocity", _WORLD),
            *sensors.ORIENTATION_NAMES,
            *sensors.axis_names("gyroscope_bias"),
            *sensors.axis_names("accelerometer_bias"),
        )

    def faults(self, step: Step) -> tuple[tuple[Array, Status], ...]:
        """Levelling a tilted start would leave the heading, which one Gaussian cannot find."""
        if self.is_oriented:
            return super().faults(step)
        force = quaternion.rotate(self.prior()[0][6:10], _readings(step)[3:])
        is_tilted = force[2] < math.cos(_MOST_TILT) * jnp.sqrt(jnp.sum(force**2))
        return *super().faults(step), (is_tilted & (step.index <= 1), Status.NOT_LEVEL)


def _readings(step: Step) -> Array:
    meaning = "the gyroscope's x, y and z in rad/s, then the accelerometer's in m/s²"
    return sensors.readings(step, 6, meaning)


def _earth_rotation(step: Step) -> Array:
    latitude = jnp.radians(step.params["latitude"])
    return _EARTH_RATE * jnp.stack([jnp.zeros_like(latitude), jnp.cos(latitude), jnp.sin(latitude)])


def _fly(x: Array, step: Step) -> Array:
    """The force acts at the orientation halfway through the step, which is of second order."""
    position, velocity, start, biases = jnp.split(x, [3, 6, 10])
    (rate, force), dt = jnp.split(_readings(step) - biases, 2), step.dt
    earth = _earth_rotation(step) if "latitude" in step.params else None
    half_turn = quaternion.exp(rate * (dt / 2))

    def half_step(q: Array) -> Array:
        q = quaternion.multiply(q, half_turn)
        return q if earth is None else quaternion.multiply(quaternion.exp(earth * (-dt / 2)), q)

    middle = half_step(start)
    weight = step.params["gravity"] * np.array([0, 0, 1], x.dtype)
    change = (quaternion.rotate(middle, force) - weight) * dt
    if earth is not None:
        change -= 2 * dt * jnp.cross(earth, velocity + change / 2)
    moved = position + (velocity + change / 2) * dt
    return jnp.concatenate([moved, velocity + change, half_step(middle), biases])


def _fix(x: Array, step: Step) -> Array:
    position, velocity, orientation, biases = jnp.split(x, [3, 6, 10])
    has_velocity = "velocity_std" in step.params
    if "antenna" in step.params:
        arm = quaternion.rotate(orientation, step.params["antenna"])
        position += arm
        if has_velocity:
            spin = quaternion.rotate(orientation, (_readings(step) - biases)[:3])
            spin -= _earth_rotation(step) if "latitude" in step.params else 0
            velocity += jnp.cross(spin, arm)
    return jnp.concatenate([position, velocity]) if has_velocity else position


def _bias_walks(step: Step) -> Array:
    walks = "gyroscope_bias_walk", "accelerometer_bias_walk"
    return step.dt * sensors.squares(step, None, None, None, *walks)


def _sensor_noise(step: Step) -> Array:
    _readings(step)  # Wrong columns are then blamed on `inputs`, not on this noise.
    return sensors.averaged(step, "gyroscope_density", "accelerometer_density")


def _fix_noise(step: Step) -> Array:
    names = ("position_std", "velocity_std")
    return sensors.squares(step, *(name for name in names if name in step.params))


def inertial(
    *,
    dt: Any,
    position: Any = (0.0, 0.0, 0.0),
    velocity: Any = (0.0, 0.0, 0.0),
    orientation: Any = None,
    gyroscope_density: Any = 1e-3,
    accelerometer_density: Any = 1e-2,
    gyroscope_bias_walk: Any = 1e-5,
    accelerometer_bias_walk: Any = 1e-4,
    position_std: Any = 2.0,
    velocity_std: Any = None,
    antenna: Any = None,
    gravity: Any = sensors.GRAVITY,
    latitude: Any = None,
    gyroscope_bias: Any = (0.0, 0.0, 0.0),
    accelerometer_bias: Any = (0.0, 0.0, 0.0),
    initial_position_std: Any = 10.0,
    initial_velocity_std: Any = 1.0,
    initial_orientation_std: Any = 0.1,
    initial_gyroscope_bias_std: Any = 0.01,
    initial_accelerometer_bias_std: Any = 0.1,
) -> Model:
    """Inertial navigation with satellite fixes: 16 states, and 15 rows in a covariance.

    The state is the position and the velocity toward east, north and up on a flat earth, the
    orientation as in `attitude`, the gyroscope's bias and the accelerometer's. Row k of `inputs`
    has the mean readings since row k - 1: the gyroscope's three in rad/s, then the accelerometer's
    in m/s². A row of `ys` is the antenna's position in metres and, with `velocity_std`, its
    velocity; NaN where there is no fix.

    Each deviation is one number or three. `kf.learn` may mark those of the noise, `antenna` and
    `gravity`; `model.params` has them under these names.

    Args:
        dt: The seconds between rows, where no `times` are given.
        position: The first position, of the sensors and not of the antenna.
        velocity: The first velocity.
        orientation: The first orientation, such as `level_and_north` finds. By default the body is
            level with its first axis to the east, and a run whose first readings are tilted fails.
        gyroscope_density: The gyroscope's white noise, in rad/s/√Hz.
        accelerometer_density: The accelerometer's, in m/s²/√Hz.
        gyroscope_bias_walk: How far the gyroscope's bias wanders in a second, in rad/s/√s.
        accelerometer_bias_walk: The accelerometer's, in m/s²/√s.
        position_std: The error of a fix's position.
        velocity_std: The error of its velocity, if it has one.
        antenna: Where the antenna is, in the sensors' axes; by default at the sensors.
        gravity: Its size, in m/s².
        latitude: In degrees north. With it the model has the earth's rotation and Coriolis force.
        gyroscope_bias: The first bias, which is subtracted from the readings.
        accelerometer_bias: Likewise.
        initial_position_std: The error of `position`.
        initial_velocity_std: The error of `velocity`.
        initial_orientation_std: The error of `orientation` about east, north and up, in radians.
        initial_gyroscope_bias_std: The error of `gyroscope_bias`.
        initial_accelerometer_bias_std: The error of `accelerometer_bias`.
    """
    params = sensors.deviations(
        gyroscope_density=gyroscope_density,
        accelerometer_density=accelerometer_density,
        gyroscope_bias_walk=gyroscope_bias_walk,
        accelerometer_bias_walk=accelerometer_bias_walk,
        position_std=position_std,
    )
    params["gravity"] = sensors.number("gravity", gravity)
    if velocity_std is not None:
        params |= sensors.deviations(velocity_std=velocity_std)
    if antenna is not None:
        params["antenna"] = sensors.vector("antenna", antenna)
    if latitude is not None:
        params["latitude"] = sensors.number("latitude", latitude, signed=True)
        if not is_traced(latitude) and abs(float(values(latitude))) > 90:
            raise ValueError(f"`latitude` must be between -90 and 90 degrees, got {latitude}")
    return InertialModel(
        f=_fly,
        Q=_bias_walks,
        input_noise=_sensor_noise,
        h=_fix,
        R=_fix_noise,
        **prior(
            position=(position, initial_position_std),
            velocity=(velocity, initial_velocity_std),
            orientation=(LEVEL if orientation is None else orientation, initial_orientation_std),
            gyroscope_bias=(gyroscope_bias, initial_gyroscope_bias_std),
            accelerometer_bias=(accelerometer_bias, initial_accelerometer_bias_std),
        ),
        params=params,
        dt=dt,
        state_quaternions=[6],
    ).oriented(orientation is not None)
