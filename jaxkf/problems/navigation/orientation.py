"""An orientation from a gyroscope, an accelerometer and perhaps a magnetometer."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array

from ...gaussian import Gaussian, Linearization
from ...linalg import diagonal, matmul, only_where
from ...models import Model, Step, quaternion
from ...models.learnable import values
from . import sensors
from .start import LEVEL, NavigationModel, prior, turn_between

# In radians about each axis: nearly a random rotation's 1.33, with sigma points within half a turn.
_ANY_ORIENTATION = 1.25
_WIDE = 0.5**2  # the variance of an angle, beyond which a tangent at the estimate is of no use


class AttitudeModel(NavigationModel):
    """What `attitude` returns: a `Model` whose states have names."""

    if TYPE_CHECKING:
        # Type checkers do not know that an Equinox module inherits its constructor.
        def __init__(self, **arguments: Any) -> None: ...

    @property
    def state_names(self) -> tuple[str, ...]:
        return (*sensors.ORIENTATION_NAMES, *sensors.axis_names("gyroscope_bias"))

    def relinearized(
        self, linear: Linearization, belief: Gaussian, y: Array, seen: Array, step: Step
    ) -> Linearization:
        """While a direction is unknown, the tangent at the orientation that its reading shows.

        That is Gauss-Newton's step from the mode, which for two directions has a closed form.
        """
        if self.is_oriented:
            return linear
        expected, read = (rows.reshape(-1, 3) for rows in (self.observe(belief.mean, step), y))
        squares, cov = jnp.sum(expected**2, 1), belief.cov[:3, :3]
        units, total = expected / jnp.sqrt(squares)[:, None], jnp.trace(cov)
        variances = total - jnp.sum(matmul(units, cov) * units, 1)
        # A turn about one direction moves the other by only the sine of the angle between them.
        lever = 1 if len(units) == 1 else 1 - jnp.sum(units[0] * units[1]) ** 2
        noise = self.observation_noise(step)
        own = diagonal(noise).reshape(-1, 3).sum(1) / squares
        is_unknown = (total > _WIDE) & (variances > jnp.maximum(_WIDE * lever, own))
        # Part of a reading shows no direction, nor does one in free fall.
        is_read = seen.reshape(-1, 3).all(1) & (4 * jnp.sum(read**2, 1) > squares)

        def at_the_mode() -> Linearization:
            found = jnp.where((is_unknown & is_read)[:, None], read, expected)
            counts = is_read | ~is_unknown
            swaps = is_unknown[0] & (~is_unknown[-1] | ~is_read[0])  # the surer direction leads
            here, shown = (jnp.where(swaps, rows[::-1], rows) for rows in (expected, found))
            turn = quaternion.log(turn_between(here, shown, counts.all()))
            error = jnp.concatenate([turn, jnp.zeros_like(turn)])
            there = self.linearize_observation(self.states.add(belief.mean, error), step)
            jacobian = self.states.reset(-error, there.jacobian.T).T
            jacobian = jnp.where(jnp.repeat(counts, 3)[:, None], jacobian, 0)
            return Linearization(there.value - matmul(jacobian, error), jacobian, noise)

        return only_where(is_unknown.any(), at_the_mode, linear)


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
    orientation: Any = None,
    magnetic_field: Any = None,
    gyroscope_density: Any = 1e-3,
    gyroscope_bias_walk: Any = 1e-5,
    accelerometer_std: Any = 1.0,
    magnetometer_std: Any = None,
    gravity: Any = sensors.GRAVITY,
    gyroscope_bias: Any = (0.0, 0.0, 0.0),
    initial_orientation_std: Any = None,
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
        orientation: The first orientation, if it is known. By default it may be any, and the
            filter takes it from the first readings.
        magnetic_field: The local field toward east, north and up, in the magnetometer's unit.
            Without it there is no magnetometer, and the heading drifts from a start that is
            arbitrary, unless `orientation` is given.
        gyroscope_density: The gyroscope's white noise, in rad/s/√Hz.
        gyroscope_bias_walk: How far its bias wanders in a second, in rad/s/√s.
        accelerometer_std: The error of one reading, with the body's own acceleration, in m/s².
        magnetometer_std: The error of one reading; by default a tenth of the field's size.
        gravity: Its size, in the accelerometer's unit.
        gyroscope_bias: The first bias, which is subtracted from the readings.
        initial_orientation_std: The error of `orientation` about east, north and up, in radians;
            by default 0.2.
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
    if initial_orientation_std is None:
        tilt = _ANY_ORIENTATION if orientation is None else 0.2
        # With nothing to show north, the heading counts from the start. Were it wide for good,
        # float32 would lose the tilt's variance beside it.
        initial_orientation_std = (tilt, tilt, 0.2 if magnetic_field is None else tilt)
    return AttitudeModel(
        f=_turn,
        Q=_bias_walk,
        input_noise=_gyroscope_noise,
        h=_directions,
        R=_direction_noise,
        **prior(
            orientation=(LEVEL if orientation is None else orientation, initial_orientation_std),
            gyroscope_bias=(gyroscope_bias, initial_gyroscope_bias_std),
        ),
        params=params,
        dt=dt,
        state_quaternions=[0],
    ).oriented(orientation is not None)
