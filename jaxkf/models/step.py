"""What a model and a method are told about the current step."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray


class Step(eqx.Module):
    """Row k of the data: it belongs to the move into step k, and to observation k.

    Attributes:
        index: k, counting from 0.
        t: `times[k]`, or k times the model's `dt`.
        dt: `times[k] - times[k - 1]`; the model's `dt` at k = 0 and without `times`.
        u: `inputs[k]`, or None.
        params: The model's `params`, as plain arrays.
        key: A fresh random key for each call of a method that sets `needs_key`, or None.
    """

    index: Int[Array, ""]
    t: Float[Array, ""]
    dt: Float[Array, ""]
    u: Any = None
    params: Any = None
    key: PRNGKeyArray | None = None
    _noise: Float[Array, "m m"] | None = eqx.field(default=None, repr=False)  # an encoder's
    _is_blurred: Any = eqx.field(default=None, repr=False)  # whether `dt` is lost in rounding


def with_encoders(noise: Float[Array, "m m"], step: Step) -> Float[Array, "m m"]:
    """The model's observation noise, plus any that its encoder has given for this step."""
    extra = getattr(step, "_noise", None)
    return noise if extra is None else noise + extra
