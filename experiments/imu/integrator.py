"""The part of the filter that runs at every sample.

It calibrates the samples and sums them into blocks of a third of a second, for the Kalman filter.
In between, it carries that filter's last estimate forward with the gyroscope: that is the output.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxkf as kf
from jaxkf import quaternion

from .calibration import Calibration

_BLOCK_SECONDS = 0.35
NO_TURN = np.array([1.0, 0, 0, 0])
# The integrator reads the first entries of the Kalman filter's state: see `advanced`.
NO_ESTIMATE = np.append(NO_TURN, np.zeros(9))


class Block(NamedTuple):
    """Integrals over a block, in the axes that the sensor had at its start."""

    turn: Any  # the rotation since then
    velocity: Any  # the specific force, integrated once
    position: Any  # and twice
    gyroscope_slopes: Any  # of that rotation, by 3 biases and the 6 entries of a symmetric gain
    field: Any
    iron_slopes: Any  # of `field`, by an offset of the magnetometer
    rate: Any  # in the sensor's own axes
    squares: Any  # of the rate, the force and the field

    def flat(self) -> Array:
        return jnp.concatenate([jnp.ravel(part) for part in self])

    @classmethod
    def of(cls, flat: Any) -> "Block":
        ends = np.cumsum([part.size for part in EMPTY])
        pairs = zip(EMPTY, ends, strict=True)
        return cls(*(flat[end - part.size : end].reshape(part.shape) for part, end in pairs))


EMPTY = Block(NO_TURN, *map(np.zeros, [3, 3, (3, 9), 3, (3, 3), 3, 3]))


def times(matrix: Any, vector: Any) -> Array:
    return jnp.sum(matrix * vector[None], 1)


def drift(x: Array, block: Block) -> Array:
    """The small rotation that makes up for the gyroscope's errors, x[4:13], over the block."""
    return times(block.gyroscope_slopes, x[4:13])


def advanced(x: Array, block: Block) -> Array:
    """The orientation x[:4], carried to the end of the block."""
    corrected = quaternion.multiply(x[:4], quaternion.exp(drift(x, block)))
    return quaternion.multiply(corrected, block.turn)


class _State(NamedTuple):
    block: Block
    count: Array  # of the samples in it
    is_first: Array
    last_rate: Array
    recent_rate: Array


class Integrator(kf.Method):
    """Takes a sample as `y` and the Kalman filter's last estimate as the input."""

    calibration: Calibration
    samples: int = eqx.field(static=True)  # in a block

    @property
    def reads_data(self) -> bool:
        return True

    def init(self, model: kf.Model, step: kf.Step) -> _State:
        empty = Block(*(jnp.asarray(part, model.dtype) for part in EMPTY))
        return _State(empty, jnp.int32(0), jnp.bool_(True), empty.rate, empty.rate)

    def predict(self, model: kf.Model, state: _State, step: kf.Step) -> _State:
        is_full = state.count == self.samples
        block = jax.tree.map(
            lambda empty, part: jnp.where(is_full, empty.astype(part.dtype), part),
            EMPTY,
            state.block,
        )
        count, is_first = jnp.where(is_full, 0, state.count), state.is_first & ~is_full
        return state._replace(block=block, count=count, is_first=is_first)

    def update(
        self, model: kf.Model, state: _State, y: Array, seen: Array, step: kf.Step
    ) -> tuple[_State, kf.Estimate]:
        known, block, dt = self.calibration, state.block, step.dt
        rate = times(known.gyroscope, y[:3] + known.truncation * jnp.sign(y[:3]))
        force = times(known.accelerometer, y[3:6]) - known.accelerometer_offset
        field = times(known.magnetometer, y[6:] - known.magnetometer_offset)

        # Each reading is turned by the orientation of the moment at which it was true.
        turn = quaternion.multiply(block.turn, quaternion.exp(rate * dt))
        lag = known.magnetometer_delay - known.gyroscope_delay
        recent = state.recent_rate + (rate - state.recent_rate) * 2 * dt / (
            jnp.maximum(lag, dt) + dt
        )
        midway, of_force, of_field = (
            quaternion.matrix(quaternion.multiply(turn, quaternion.exp(-back)))
            for back in (
                rate * (dt / 2),
                rate * (known.accelerometer_delay - known.gyroscope_delay),
                recent * lag,
            )
        )
        a, b, c = midway.T
        p, q, r = rate
        slopes = [-a, -b, -c, a * p, b * q, c * r, a * q + b * p, a * r + c * p, b * r + c * q]
        push = times(of_force, force) * dt
        block = Block(
            turn,
            block.velocity + push,
            block.position + (block.velocity + push / 2) * dt,
            block.gyroscope_slopes + jnp.stack(slopes, 1) * dt,
            block.field + times(of_field, field) * dt,
            block.iron_slopes + of_field * dt,
            block.rate + rate * dt,
            block.squares + jnp.stack([jnp.sum(v * v) for v in (rate, force, field)]) * dt,
        )

        lead = rate * known.gyroscope_delay + (rate - state.last_rate) * (known.gyroscope_lead / dt)
        start = kf.problems.level_and_north(block.velocity, block.field)
        now = advanced(jnp.where(state.is_first, jnp.append(start, 0 * step.u[4:]), step.u), block)
        count = state.count + 1
        extras = {
            "block": block.flat(),
            # These three are for the C program.
            "is_full": count == self.samples,
            "means": jnp.append(block.field, block.rate) / (self.samples * dt),
            "start": start,
        }
        estimate = kf.Estimate(quaternion.multiply(now, quaternion.exp(lead)), extras=extras)
        return _State(block, count, state.is_first, rate, recent), estimate


def _same(x: Array, step: kf.Step) -> Array:
    return x


def _nothing(x: Array, step: kf.Step) -> Array:
    return jnp.zeros(9, x.dtype)


def block_samples(rate: float) -> int:
    return max(round(_BLOCK_SECONDS * rate), 1)


def integrator(calibration: Calibration, rate: float) -> tuple[kf.Model, Integrator]:
    """The method, and a model that only tells it the sizes and the time between samples."""
    sizes = kf.Model(f=_same, Q=0.0, h=_nothing, R=np.eye(9), m0=NO_TURN, P0=0.0, dt=1 / rate)
    arrays = Calibration(*(jnp.asarray(np.asarray(value, float)) for value in calibration))
    return sizes, Integrator(arrays, block_samples(rate))
