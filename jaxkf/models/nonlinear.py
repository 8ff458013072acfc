"""The nonlinear model with additive Gaussian noise."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .base import OBSERVATION_NOISE, PRIOR, PROCESS_NOISE, AbstractModel
from .checks import check_function
from .learnable import values
from .matrices import Slot
from .step import Step


def evaluate(name: str, function: Any, x: Array, step: Step, size: int | None, why: str) -> Array:
    """A user's function of (x, step) as a vector of `x`'s dtype, and of any given `size`."""
    result = jnp.asarray(values(function)(x, step), x.dtype)
    if result.ndim > 1 or result.size != (size or result.size):
        expected = "a vector" if size is None else f"shape ({size},), {why}"
        raise ValueError(f"`{name}` must return {expected}; it returned shape {result.shape}")
    return result.reshape(-1)


class Model(AbstractModel):
    """x = f(x, step) + w and y = h(x, step) + v, with w ~ N(0, Q) and v ~ N(0, R).

    `f` and `h` are functions, or Equinox modules that may hold learnable values. The other
    arguments are as in `LinearModel`.
    """

    f: Callable[[Array, Step], Any]
    Q: Any
    h: Callable[[Array, Step], Any]

    slots: ClassVar[tuple[Slot, ...]] = (*PRIOR, PROCESS_NOISE, OBSERVATION_NOISE)

    def __init__(
        self,
        *,
        f: Callable[[Array, Step], Any],
        Q: Any,
        h: Callable[[Array, Step], Any],
        R: Any,
        m0: Any,
        P0: Any,
        params: Any = None,
        dt: Any = 1.0,
        predict_first: bool = False,
        state_angles: Sequence[int] = (),
        observed_angles: Sequence[int] = (),
    ) -> None:
        given = dict(Q=Q, R=R, m0=m0, P0=P0)
        for name, value in given.items():
            if value is None:
                raise ValueError(f"Model needs `{name}`")
        self.f, self.h = check_function("f", f), check_function("h", h)
        fields = self._fields(given, params, dt, predict_first, state_angles, observed_angles)
        for name, value in fields.items():
            setattr(self, name, value)

    def move(self, x: Float[Array, " n"], step: Step) -> Float[Array, " n"]:
        return evaluate("f", self.f, x, step, self.state_size, "like `m0`")

    def observe(self, x: Float[Array, " n"], step: Step) -> Float[Array, " m"]:
        return evaluate("h", self.h, x, step, dict(self.sizes).get("m"), "to match `R`")
