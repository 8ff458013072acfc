"""Truncated backpropagation through time, for any method."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..linalg.rounding import Digits
from ..models import AbstractModel, Step
from ..models.checks import check_count
from .protocol import Estimate, History, Method


class Truncated(Method):
    """A method whose results are unchanged, but whose gradients reach back only so far.

    On a chaotic system the exact gradient can grow exponentially with the length of the
    sequence. This trades it for a biased one that stays bounded. As that is not the slope of
    the loss, `fit` and `tune` follow it with Adam.

    Args:
        method: The method to run.
        window: Gradients stop at every step whose index is a multiple of this.
    """

    method: Method
    window: int = eqx.field(static=True)

    def __init__(self, method: Method, window: int) -> None:
        if not isinstance(method, Method):
            raise TypeError(f"`method` must be a kf.Method, such as kf.EKF(); got {method!r}")
        self.method, self.window = method, check_count("window", window)

    @property
    def needs_key(self) -> bool:
        return self.method.needs_key

    @property
    def allows_diffuse(self) -> bool:
        return self.method.allows_diffuse

    @property
    def allows_quaternions(self) -> bool:
        return self.method.allows_quaternions

    @property
    def reads_data(self) -> bool:
        return self.method.reads_data

    @property
    def has_exact_gradient(self) -> bool:
        return False

    @property
    def ready_density(self) -> Any:
        return self.method.ready_density

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        return dataclasses.replace(self, method=self.method.prepare(model, step))

    def init(self, model: AbstractModel, step: Step) -> Any:
        return self.method.init(model, step)

    def predict(self, model: AbstractModel, state: Any, step: Step) -> Any:
        stops = (step.index % self.window == 0) & (step.index > 0)

        def cut(leaf: Any) -> Any:
            moves = eqx.is_inexact_array(leaf)
            return jnp.where(stops, lax.stop_gradient(leaf), leaf) if moves else leaf

        return self.method.predict(model, jax.tree.map(cut, state), step)

    def update(
        self,
        model: AbstractModel,
        state: Any,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Any, Estimate]:
        return self.method.update(model, state, y, seen, step)

    def smooth(self, history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
        return self.method.smooth(history)

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        return self.method.sample(history, key)

    def checked_smooth(self, history: History) -> tuple[Array, Array, Digits | None]:
        return self.method.checked_smooth(history)

    def smooth_variances(self, history: History) -> tuple[Array, Array, Digits | None]:
        return self.method.smooth_variances(history)

    def checked_sample(self, history: History, key: PRNGKeyArray) -> tuple[Array, Digits | None]:
        return self.method.checked_sample(history, key)
