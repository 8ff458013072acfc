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
