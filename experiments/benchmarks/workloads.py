"""The benchmark's problems. In each, the diagonals of Q and R are the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf


@dataclasses.dataclass(frozen=True)
class Workload:
    """A linear problem has `F` and `H`. The prior stands one step before the first observation."""

    name: str
    f: Callable[[Any], Any]
    h: Callable[[Any], Any]
    start: np.ndarray
    parameters: np.ndarray
    ys: np.ndarray  # (batch, steps, m)
    F: np.ndarray | None = None
    H: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.start)

    def noise(self, parameters: Any) -> tuple[Any, Any]:
        return jnp.diag(parameters[: self.size]), jnp.diag(parameters[self.size :])

    def first_prior(self, parameters: Any) -> tuple[Any, Any]:
        """The mean and covariance at the first observation, which most libraries ask for."""
        start = jnp.asarray(self.start)
        slope = jax.jacfwd(self.f)(start)
        return self.f(start), slope @ slope.T + self.noise(parameters)[0]


def extended(batch: int, steps: int) -> Workload:
    """Four states seen by two ranges; the vehicle drives in circles."""
    model, rng = kf.problems.ranging(), np.random.default_rng(0)
    turn = 0.01 * np.arange(steps) + rng.normal(0, 0.05, (batch, 1))
    east, north = 20 + 10 * np.sin(turn), 50 - 10 * np.cos(turn)
    ys = np.stack([np.hypot(east, north), np.hypot(east - 50, north)], -1)
    return Workload(
        f"EKF, {batch:,} × {steps:,}",
        lambda x: model.f(x, None),
        lambda x: model.h(x, None),
        np.array([20, 40, 1.0, 0.0]),
        np.array([1e-2, 1e-2, 1e-2, 1e-3, 0.25, 0.25]),
        ys + rng.normal(0, 0.5, ys.shape),
    )


def linear(batch: int, steps: int, size: int = 4) -> Workload:
    """Constant velocity for four states; else a random stable system, half of it observed."""
    rng, seen = np.random.default_rng(0), size // 2
    F, H = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4)
    name = f"linear, {batch:,} × {steps:,}"
    if size != 4:
        F = 0.95 * np.linalg.qr(rng.normal(size=(size, size)))[0]
        H, name = rng.normal(size=(seen, size)) / np.sqrt(size), f"{size} states, 1 × {steps:,}"
    parameters = np.concatenate([np.full(size, 0.02), np.full(seen, 0.5)])
    ys = rng.normal(size=(batch, steps, seen))
    return Workload(name, lambda x: F @ x, lambda x: H @ x, np.zeros(size), parameters, ys, F, H)


def dense(steps: int, size: int) -> Workload:
    """The random system of `linear`, with a nonlinearity in every state and every sensor."""
    work = linear(1, steps, size)
    F, H = work.F, work.H
    return dataclasses.replace(
        work,
        name=f"dense EKF, {size} states",
        f=lambda x: F @ (x + 0.1 * jnp.sin(x)) / 1.1,
        h=lambda x: jnp.tanh(H @ x),
        ys=work.ys / 2,
        F=None,
        H=None,
    )


# By name, so that another process can make the same one.
WORKLOADS = {
    "EKF, 1 × 20,000": lambda: extended(1, 20_000),
    "EKF, 1,024 × 200": lambda: extended(1024, 200),
    "linear, 1 × 20,000": lambda: linear(1, 20_000),
    "linear, 1,024 × 200": lambda: linear(1024, 200),
    "2 states, 1 × 20,000": lambda: linear(1, 20_000, 2),
    "8 states, 1 × 5,000": lambda: linear(1, 5_000, 8),
    "32 states, 1 × 1,000": lambda: linear(1, 1_000, 32),
    "128 states, 1 × 300": lambda: linear(1, 300, 128),
    "dense EKF, 8 states": lambda: dense(5_000, 8),
    "dense EKF, 16 states": lambda: dense(2_000, 16),
    "dense EKF, 32 states": lambda: dense(1_000, 32),
}


def _strapdown(x: Any, step: kf.Step) -> Any:
    position, velocity, attitude, biases = jnp.split(x, [3, 6, 10])
    force, rate = jnp.split(step.u - biases, 2)
    w, v = attitude[0], attitude[1:]
    turned = force + 2 * jnp.cross(v, jnp.cross(v, force) + w * force)
    spin = jnp.concatenate([-(v @ rate)[None], w * rate + jnp.cross(v, rate)])
    attitude = attitude + step.dt / 2 * spin
    moved = position + step.dt * velocity, velocity + step.dt * (turned - np.array([0, 0, 9.81]))
    return jnp.concatenate([*moved, attitude / jnp.linalg.norm(attitude), biases])


def _position(x: Any, step: kf.Step) -> Any:
    return x[:3]


def inertial(steps: int) -> tuple[kf.Model, np.ndarray, np.ndarray]:
    """16 states (position, velocity, quaternion, two biases), their fixes, and the IMU's rows."""
    rng = np.random.default_rng(0)
    model = kf.Model(
        f=_strapdown,
        h=_position,
        Q=np.diag(np.repeat([1e-6, 1e-4, 1e-7, 1e-9], [3, 3, 4, 6])),
        R=0.25 * np.eye(3),
        m0=np.eye(16)[6],
        P0=np.diag(np.repeat([1, 0.1, 1e-3, 1e-4], [3, 3, 4, 6])),
        dt=0.01,
    )
    readings = np.array([0, 0, 9.81, 0, 0, 0]) + rng.normal(0, 0.03, (steps, 6))
    return model, rng.normal(0, 0.5, (steps, 3)), readings
