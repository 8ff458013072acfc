"""One sensor, as users describe it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from ..checks import finite_numbers
from ..space import indices


class Sensor(eqx.Module):
    """One of a model's `sensors`: y = h(x, step) + v, with v ~ N(0, R) independent of the others'.

    Args:
        h: A function of (x, step), or a matrix H for H x. In a `LinearModel` it is a matrix, or a
            function of `step` that returns one.
        R: A variance or a matrix, which may be marked by `kf.learn`, or a function of `step`. In a
            `Model` it may be a function of (x, step). If `h` reads the inputs, give a matrix,
            since the number of components must be known when the model is made.
        angles: Indices of its own components that are angles, in radians.
        gate: The probability, such as 0.999, with which a good report is accepted. One beyond that
            χ² quantile is treated as missing.
    """

    h: Any
    R: Any
    angles: tuple[int, ...] = eqx.field(static=True)
    gate: float | None = eqx.field(static=True)

    def __init__(
        self, h: Any, R: Any, angles: Sequence[int] = (), gate: float | None = None
    ) -> None:
        if gate is not None and (finite_numbers("gate", gate).ndim or not 0 < gate < 1):
            raise ValueError(
                f"`gate` must be a probability between 0 and 1, such as 0.999; got {gate!r}"
            )
        self.h, self.R, self.angles = h, R, indices("angles", angles)
        self.gate = None if gate is None else float(gate)
