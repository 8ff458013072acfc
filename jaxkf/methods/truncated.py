"""Truncated backpropagation through time, for any method."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..models import AbstractModel, Step
from ..models.checks import check_count
from .protocol import Method, Wrapper
from .shortcuts import Shortcuts, shortcuts_of


class Truncated(Wrapper):
    """A method whose results are unchanged, but whose gradients reach back only so far.

    On a chaotic system the exact gradient can grow exponentially with the length of the
    sequence. This trades it for a biased one that stays bounded. As that is not the slope of
    the loss, `fit` and `tune` follow it with Adam.

    Args:
        method: The method to run.
        window: Gradients stop at every step whose index is a multiple of this.
    """

    window: int = eqx.field(static=True)

    def __init__(self, method: Method, window: int) -> None:
        if not isinstance(method, Method):
            raise TypeError(f"`method` must be a kf.Method, such as kf.EKF(); got {method!r}")
        self.method, self.window = method, check_count("window", window)

    @property
    def has_exact_gradient(self) -> bool:
        return False

    @property
    def _shortcuts(self) -> Shortcuts:
        inner = shortcuts_of(self.method)
        return Shortcuts(smooths_padded=inner.smooths_padded, smooths_by_row=inner.smooths_by_row)

    def predict(self, model: AbstractModel, state: Any, step: Step) -> Any:
        stops = (step.index % self.window == 0) & (step.index > 0)

        def cut(leaf: Any) -> Any:
            moves = eqx.is_inexact_array(leaf)
            return jnp.where(stops, lax.stop_gradient(leaf), leaf) if moves else leaf

        return self.method.predict(model, jax.tree.map(cut, state), step)
