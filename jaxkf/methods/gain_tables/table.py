"""`GainTable`, and the ways to make one."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...compiler.devices import precise_jit
from ...models import AbstractModel, learnable
from ...models.checks import check_choice, check_count, is_traced
from ...models.learnable.marking import free, power_of_two
from ..protocol import Method
from ..shortcuts import DiscreteSettings, LossOf
from . import design
from .base import TableFilter
from .breakpoints import move_breaks
from .entries import describe, read_entries
from .segmentation import best_pieces


def _counts(segments: Any, shape: tuple[int, ...], steps: int) -> Int[np.ndarray, " entries"]:
    given = np.array(segments, dtype=object)
    if given.shape not in ((), shape) and not (1 in shape and given.shape == (max(shape),)):
        raise ValueError(
            f"`segments` must be one count, or a count for each entry of the gain, which has "
            f"shape {shape}; got {segments!r}"
        )
    counts = np.array([check_count("segments", count) for count in given.flat])
    if counts.max() > steps:
        raise ValueError(f"`segments` must be at most `steps` = {steps}, got {counts.max()}")
    return np.broadcast_to(counts, shape[0] * shape[1])


class GainTable(TableFilter, DiscreteSettings):
    """x̂ = x⁻ + K(k) (y - h(x⁻)), with each entry of K piecewise constant or linear in the step.

    It carries no covariance; `error_covariance` gives its true one on a linear model. A missing
    component corrects nothing, and the table moves on all the same. On a time-invariant linear
    model, a last gain or a pattern of gaps under which the error grows sets `Status.UNSTABLE`. From
    a gap until 50 steps have had none, the filter simulates the error that the model's noise would
    give it, and sets that status once the part which the sensors see has doubled eight times.

    Args:
        gain: An (n, m) matrix, or a flat list if m is 1. An entry is a number, or its segments
            as `{last step: value, ...}` with steps counted from 1. A value `(first, last)` makes
            its segment a line. The last value is held beyond the table. Mark the values with
            `kf.learn.free(table)`.
        fixed_breaks: Whether `tune` leaves the breakpoints alone when it moves the values.

    Attributes:
        values: The segments' values, entry after entry, row by row; pairs if `linear`.
        breaks: Their last steps, in the same order.
        segments: How many segments each entry has.
        linear: Whether the segments are lines.
    """

    def __init__(self, gain: Any, *, fixed_breaks: bool = False) -> None:
        check_choice("fixed_breaks", fixed_breaks, (False, True))
        self.values, self.breaks, self.segments, self.linear = read_entries(gain)
        self.fixed_breaks, self._prepared = fixed_breaks, None

    @classmethod
    def from_kalman(
        cls,
        model: AbstractModel,
        *,
        steps: int,
        segments: Any,
        linear: bool = False,
        fixed_breaks: bool = False,
        inputs: Any = None,
        times: Any = None,
    ) -> Self:
        """The table closest to the Kalman gain in least squares, marked learnable.

        Args:
            model: A nonlinear one is linearised along the path that `m0` takes without noise.
            steps: The length of the table.
            segments: One count, or a count for each entry of the gain.
            linear: Whether the segments are lines, which need not join, or constants.
            fixed_breaks: As in the constructor.
            inputs: As in `filter`.
            times: As in `filter`.
        """
        check_choice("linear", linear, (False, True))
        gains = design.kalman_gains(model, check_count("steps", steps), inputs, times)
        sequences, m = gains.reshape(steps, -1).T, gains.shape[2]
        pieces = best_pieces(
            sequences.astype(float), _counts(segments, gains.shape[1:], steps), linear
        )
        table = cls(
            [pieces[i : i + m] for i in range(0, len(pieces), m)], fixed_breaks=fixed_breaks
        )
        return table._marked(np.abs(sequences).max(1), gains.dtype)

    @classmethod
    def steady_state(cls, model: AbstractModel, *, u: Any = None) -> Self:
        """The limit of the Kalman gain, marked learnable, and differentiable in the model.

        Args:
            model: A nonlinear one is linearised at `m0`; functions of `step` are read at index 1.
            u: The row of inputs there, if the model's functions read one.
        """
        gain = design.steady_state_gain(model, u)
        return cls(gain)._marked(jnp.abs(gain).ravel(), gain.dtype)

    @classmethod
    def from_settling_time(
        cls, model: AbstractModel, time: float, *, tolerance: float = 0.05, u: Any = None
    ) -> Self:
        """A constant gain whose slowest mode of error dies out in time, marked learnable.

        It is the steady gain of a Kalman filter whose memory fades just fast enough; if the
        plain one settles in time, it is that one's.

        Args:
            model: As in `steady_state`.
            time: The settling time, in the units of the model's `dt`.
            tolerance: The share of that mode that is left by then.
            u: As in `steady_state`.
        """
        gain = design.settling_gain(model, time, tolerance, u)
        return cls(gain)._marked(jnp.abs(gain).ravel(), gain.dtype)

    def _marked(self, sizes: Any, dtype: Any) -> Self:
        """Marked with a scale for each entry, since each has units of its own."""
        scales = power_of_two(jax.lax.stop_gradient(jnp.asarray(sizes, dtype)))
        scales = scales[np.repeat(np.arange(len(sizes)), np.ravel(self.segments))]
        scales = scales[:, None] if self.linear else scales.reshape(self.values.shape)
        mark = free(self.values.astype(dtype), scale=scales)
        return eqx.tree_at(lambda table: table.values, self, mark)

    def gains(self, steps: int) -> Float[Array, "T n m"]:
        """The gain at each of the first `steps` steps."""
        return _gains(self, check_count("steps", steps))

    def __repr__(self) -> str:
        title = "GainTable, with steps counted from 1:"
        leaves = jax.tree.leaves((self.values, self.breaks))
        if is_traced(leaves) or not all(map(eqx.is_array, leaves)) or np.ndim(self.breaks) != 1:
            return eqx.tree_pformat(self)
        return f"{title}\n" + describe(
            np.asarray(self.values), np.asarray(self.breaks), self.segments
        )

    @property
    def _is_searched(self) -> bool:
        movable = self.linear or np.max(self.segments) > 1
        return bool(movable and learnable.is_learnable(self.values) and not self.fixed_breaks)

    def _search(
        self, model: AbstractModel, loss_of: LossOf, key: Any, steps: int, budget: int
    ) -> tuple[AbstractModel, Method] | None:
        return move_breaks(model, self, loss_of, key, steps, budget)


@precise_jit
def _gains(table: GainTable, steps: int) -> Float[Array, "T n m"]:
    return jax.vmap(table._lookup().at)(jnp.arange(steps, dtype=np.int32))
