"""The Kalman filter's model of one block: 24 errors, 10 observations, and noise that adapts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxkf as kf
from jaxkf import quaternion

from .integrator import NO_TURN, Block, advanced, drift, times

# After the orientation, the gyroscope's bias and the six errors of its gain:
BIAS, VELOCITY, POSITION = slice(4, 7), slice(13, 15), slice(15, 17)  # the last two are level
IRON = slice(17, 20)  # a field that turns with the sensor, in µT
DISTURBANCE = slice(20, 23)  # a field in the room, which fades as the sensor moves on
EARTH = slice(23, 25)  # the field toward north and up
SIZE = 25

FEATURES = ("stillness", "rate", "force", "scatter", "jump", "surprise", "iron", "room")
_ROOM = {"stillness": -1, "surprise": 0.7, "jump": 0.5, "room": 0.5}
# A first guess at each noise's deviation in gentle motion (for a move, over a second), and at the
# powers of the features with which it grows.
GUESSES = {
    "turn": (3e-4, {"stillness": -0.3, "rate": 0.7}),
    "bias": (2e-5, {"stillness": -0.5}),
    "velocity": (0.02, {"force": 0.5}),
    "position": (0.05, {}),
    "iron": (0.01, {"stillness": 0.3, "jump": 2.5, "surprise": 0.7, "iron": 0.5}),
    "room east": (0.3, _ROOM),
    "room north and up": (0.4, _ROOM),
    "magnetometer": (0.2, {"rate": 0.5, "surprise": 0.5, "iron": 0.5}),
    "zero velocity": (0.5, {"stillness": -1, "force": 0.5}),
    "zero position": (0.3, {}),
}
_DEVIATIONS = np.array([deviation for deviation, _ in GUESSES.values()])
_POWERS = np.array([[powers.get(name, 0) for name in FEATURES] for _, powers in GUESSES.values()])
_HIDDEN = 8


def _variances(block: Block, seconds: Array) -> Array:
    """Those of the rate, the force and the field about their means in the block."""
    means = jnp.stack([block.rate, block.velocity, block.field]) / seconds
    return jnp.maximum(block.squares / seconds - jnp.sum(means**2, 1), 0)


def _motion(block: Block, seconds: Array) -> Array:
    """From 0 on a table to 1 in a hand."""
    shaking = _variances(block, seconds)[0]
    return shaking / (shaking + 3e-4)


def _move(x: Array, step: kf.Step) -> Array:
    block, seconds = Block.of(step.u), step.dt
    halfway = quaternion.multiply(x[:4], quaternion.exp(drift(x, block) / 2))
    level = quaternion.matrix(halfway)[:2]
    moved = _motion(block, seconds) * seconds
    # A weak field on the sensor is more likely an illusion than a strong one is.
    doubt = step.params["iron_fading"] / (1 + jnp.sum(x[IRON] ** 2) / step.params["iron_size"] ** 2)
    parts = [
        advanced(x, block),
        x[4:13],
        x[VELOCITY] + times(level, block.velocity),
        x[POSITION] + x[VELOCITY] * seconds + times(level, block.position),
        x[IRON] * jnp.exp(-doubt * moved),
        x[DISTURBANCE] * jnp.exp(-step.params["room_fading"] * moved),
        x[EARTH],
    ]
    return jnp.concatenate(parts)


def _axes(x: Array, block: Block) -> Array:
    """The matrix from the block's axes to the world's, for the state at its end."""
    start = quaternion.multiply(x[:4], quaternion.conjugate(block.turn))
    return quaternion.matrix(quaternion.multiply(start, quaternion.exp(-drift(x, block) / 2)))


def _field(x: Array, step: kf.Step) -> Array:
    block = Block.of(step.u)
    room = jnp.append(step.params["east"], x[EARTH]) + x[DISTURBANCE]
    iron = step.params["iron"] + x[IRON]
    return times(_axes(x, block).T, room) + times(block.iron_slopes, iron) / step.dt


def _observe(x: Array, step: kf.Step) -> Array:
    return jnp.concatenate([_field(x, step), x[BIAS], x[VELOCITY], x[POSITION]])


def observations(blocks: np.ndarray, seconds: float) -> np.ndarray:
    """The mean field; the mean rate, which at rest is the bias; and no velocity or position."""
    columns = Block.of(np.arange(blocks.shape[-1]))
    means = blocks[..., np.append(columns.field, columns.rate)] / seconds
    return np.concatenate([means, np.zeros((*means.shape[:-1], 4))], -1)


def _features(x: Array, step: kf.Step) -> Array:
    """For the predicted state. All but the first are about the logarithm of a size, or zero."""
    block, seconds = Block.of(step.u), step.dt
    _, force, scatter = _variances(block, seconds)
    surprise = times(_axes(x, block), block.field / seconds - _field(x, step)) ** 2
    # A small field to the east is left out. It may be an error of the heading, which would never
    # be mended if it made the filter distrust the magnetometer.
    squares = [
        block.squares[0] / seconds,
        force,
        scatter,
        jnp.sum(surprise),
        jnp.sum(surprise[1:]),
        jnp.sum(x[IRON] ** 2),
        jnp.sum(x[DISTURBANCE][1:] ** 2),
    ]
    # The first block finds the sensor in a new place, however still it lies.
    stillness = jnp.where(step.index == 0, 0, 3 * (1 - _motion(block, seconds)))
    return jnp.append(stillness, jnp.log(1 + jnp.stack(squares) / step.params["onsets"] ** 2) / 2)


def _noise(x: Array, step: kf.Step) -> dict[str, Array]:
    """Each variance: a product of powers of the features, times a small network's correction."""
    params, features = step.params, _features(x, step)
    logs = times(params["guessed_powers"] + params["powers"], features)
    hidden = jnp.tanh(times(params["hidden"], features) + params["thresholds"])
    logs += times(params["output"], hidden)
    # A soft ceiling keeps a wild reading within what float32 can condition on.
    variances = params["deviations"] ** 2 / (jnp.exp(-2 * logs) + 1e-7)
    return dict(zip(GUESSES, variances, strict=True))


def _diagonal(*parts: tuple[Any, int]) -> Array:
    return jnp.diag(jnp.concatenate([jnp.broadcast_to(value, (count,)) for value, count in parts]))


def _process_noise(x: Array, step: kf.Step) -> Array:
    noise = _noise(_move(x, step), step)
    return step.dt * _diagonal(
        (noise["turn"], 3),
        (noise["bias"], 3),
        (step.params["gain_walk"] ** 2, 6),
        (noise["velocity"], 2),
        (noise["position"], 2),
        (noise["iron"], 3),
        (noise["room east"], 1),
        (noise["room north and up"], 2),
        (step.params["earth_walk"] ** 2, 2),
    )


def _observation_noise(x: Array, step: kf.Step) -> Array:
    noise, block = _noise(x, step), Block.of(step.u)
    turning = _variances(block, step.dt)[0] + jnp.sum((block.rate / step.dt - x[BIAS]) ** 2)
    rest = step.params["rest"] * (1 + turning / step.params["rest_rate"] ** 2)
    return _diagonal(
        (noise["magnetometer"], 3),
        (rest**2, 3),
        (noise["zero velocity"], 2),
        (noise["zero position"], 2),
    )


def first_state(orientation: Array, params: dict[str, Array]) -> Array:
    zeros = jnp.zeros(DISTURBANCE.start - 4, orientation.dtype)
    return jnp.concatenate([orientation, zeros, params["first_room"], params["earth"]])


def _first_mean(step: kf.Step) -> Array:
    if step.u is None:  # The constructor asks for the size.
        return first_state(jnp.asarray(NO_TURN, step.dt.dtype), step.params)
    block = Block.of(step.u)
    return first_state(kf.problems.level_and_north(block.velocity, block.field), step.params)


def _first_cov(step: kf.Step) -> Array:
    gain, cross, iron, east, room, earth = step.params["spreads"] ** 2
    wide = jnp.ones((), step.dt.dtype)
    parts = [(0.2**2 * wide, 3), (0.01**2 * wide, 3), (gain, 3), (cross, 3), (0.1**2 * wide, 4)]
    return _diagonal(*parts, (iron, 3), (east, 1), (room, 2), (earth, 2))


def first_guess(earth: np.ndarray, network: bool = True) -> dict[str, Any]:
    """The marked values, for a place whose field toward north and up is `earth`."""
    rng, free, positive = np.random.default_rng(0), kf.learn.free, kf.learn.positive
    hidden = rng.normal(size=(_HIDDEN, len(FEATURES) + 1)) / 2
    return {
        "deviations": positive(_DEVIATIONS),
        "guessed_powers": jnp.asarray(_POWERS),
        "onsets": positive(np.array([1.0, 3, 3, 3, 1, 2, 2])),  # below which a feature is near zero
        "room_fading": positive(0.2),
        "iron_fading": positive(0.05),
        "iron_size": positive(1.5),
        "gain_walk": positive(1e-5),
        "earth_walk": positive(0.01),
        "rest": positive(2e-4),
        "rest_rate": positive(5e-3),
        "spreads": positive(np.array([1e-3, 1e-3, 0.3, 0.3, 1.0, 1.0])),
        "east": free(0.0, scale=0.1),
        "iron": free(np.zeros(3), scale=0.1),
        "first_room": free(np.zeros(3), scale=0.15),
        "earth": jnp.asarray(earth),
        "powers": free(np.zeros(_POWERS.shape), scale=0.15),
        "hidden": free(hidden[:, 1:], scale=0.3),
        "thresholds": free(hidden[:, 0], scale=0.3),
        # Steps too small to matter switch the network off, and need no other compiled code.
        "output": free(np.zeros((len(GUESSES), _HIDDEN)), scale=0.1 if network else 1e-12),
    }


def block_model(params: dict[str, Any], seconds: float) -> kf.Model:
    return kf.Model(
        f=_move,
        Q=_process_noise,
        h=_observe,
        R=_observation_noise,
        m0=_first_mean,
        P0=_first_cov,
        params=params,
        dt=seconds,
        predict_first=True,
        state_quaternions=[0],
    )
