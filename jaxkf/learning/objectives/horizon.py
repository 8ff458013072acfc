"""The error of predicting the observations several steps ahead, or of a free simulation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...data.timeline import Instant, Rows, Timeline
from ...inference.forward import inner_models, run
from ...inference.step import Health, check_width
from ...methods.protocol import History, Method
from ...models import AbstractModel
from ...models.checks import check_count
from ..marks import named_marks
from .data_loss import Recorded
from .losses import ON_SQUARES, Loss
from .problem import CannotStart
from .stretch import Stretch

FREE = "all"


def check_horizon(horizon: Any, model: AbstractModel, method: Method, loss: Loss) -> int | str:
    if loss.kind not in ON_SQUARES:
        raise ValueError(f'`horizon` needs loss="mse" or "relative_mse", got {loss.kind!r}')
    if loss.kind == "relative_mse" and model.observed_quaternions:
        raise ValueError('with `horizon`, `observed_quaternions` need loss="mse"')
    if getattr(model, "observed", None) == "continuous":
        raise ValueError(
            '`horizon` predicts an observation at an instant, and observed="continuous" makes '
            "each an average over its interval: fit the likelihood instead"
        )
    if not isinstance(horizon, str):
        return check_count("horizon", horizon)
    if horizon != FREE:
        raise ValueError(f'`horizon` must be a number of steps or "{FREE}", got {horizon!r}')
    if model.modes is not None:
        raise ValueError(f'horizon="{FREE}" runs one model ahead, and this one switches')
    if model.is_diffuse:
        raise ValueError(
            f'horizon="{FREE}" simulates from `m0`, so the start cannot be diffuse: give '
            "m0=kf.learn.free(...) to learn it"
        )
    noises = ("Q", "R", "P0", "diffusion", "input_noise", "method")
    if idle := [name for name in named_marks((model, method)) if name.split(".")[0] in noises]:
        raise ValueError(
            f'horizon="{FREE}" runs no filter, and so cannot learn {", ".join(idle)}: give plain '
            "values there, which kf.learn.values makes of marked ones"
        )
    return FREE


def _rolled_out(
    timeline: Timeline, x: Array, ys: Array, moves: Bool[Array, " T"], density: Any
) -> Array:
    """Each observation less that of the model, which runs on from `x` without noise."""

    def step(x: Array, now: Instant, _: Instant, row: Any) -> tuple[Array, Array]:
        (model, step), (y, moves) = now, row
        x = jnp.where(moves, model.wrap_state(model.move(x, step)), x)
        expected = model.observe(x, step)
        if density is not None:
            expected = density.for_components(len(y), y.dtype).given(expected)[0]
        return x, model.observation_difference(y, expected)

    return timeline.scan(step, x, (ys, moves))[1]


class Ahead(Recorded):
    """The mean squared error of every prediction from 1 to `horizon` steps ahead."""

    horizon: int | str = FREE

    @property
    def runs_filter(self) -> bool:
        return self.horizon != FREE

    def given(self) -> tuple[Any, ...]:
        return *super().given(), self.horizon

    def _targets(self, seen: Bool[Array, "T m"]) -> tuple[Array, Bool[Array, " T"]]:
        """What counts, and the steps up to the last of it. In padding a model might overflow."""
        if self.span is not None:
            steps = np.arange(len(seen))
            seen &= ((self.span[0] <= steps) & (steps < self.span[1]))[:, None]
        return seen, jnp.cumsum(seen.any(1)[::-1])[::-1] > 0

    def _simulated(self, timeline: Timeline, ys: Array) -> tuple[Array, Array]:
        model = timeline.model
        check_width("ys", timeline.at(0), ys.shape[1])
        ys, seen = model.observations.split(ys)
        known, moves = self._targets(seen)
        moves &= (np.arange(len(ys)) > 0) | model.predict_first
        return _rolled_out(timeline, model.prior()[0], ys, moves, self.density), known

    def _predicted(self, method: Method, history: History, health: Health) -> tuple[Array, Array]:
        if inner_models(method):
            raise ValueError(
                f"`horizon` runs one model ahead, but {type(method).__name__} has several of its "
                "own: fit the likelihood instead"
            )
        timeline, estimates = history.timeline, history.estimates
        length = min(int(self.horizon), timeline.length - 1)
        known, moves = self._targets(history.seen)
        # There is no prediction before the first observation, nor past one that a diffuse start
        # still needs.
        spent = jnp.cumsum(history.seen.any(1)) == 0
        spent = jnp.concatenate([np.zeros(1, bool), spent[:-1]])
        if timeline.model.is_diffuse and estimates.innovation_cov is not None:
            variances = jnp.diagonal(estimates.innovation_cov, axis1=1, axis2=2)
            spent |= (history.seen & jnp.isinf(variances)).any(1)
        spent = jnp.cumsum(spent)

        def from_step(origin: Array, x: Array) -> tuple[Array, Array]:
            stretch = Stretch.of(timeline, origin + 1, length)
            ys, counts, goes_on, later = stretch.cut((history.ys, known, moves, spent))
            inside = origin + np.arange(length, dtype=np.int32) < timeline.last
            inside &= later == spent[origin]
            errors = _rolled_out(stretch, x, ys, goes_on & inside, self.density)
            return errors, counts & inside[:, None]

        origins = jnp.arange(timeline.length - 1, dtype=np.int32)
        errors, known = jax.vmap(from_step)(origins, estimates.mean[:-1])
        return jnp.where(health.status == 0, errors, jnp.nan), known

    def _misses(self, model: AbstractModel, method: Method, key: Any) -> tuple[Array, Array]:
        """The errors, and which of them count."""
        series = self.series
        if self.runs_filter:
            return run(
                model, method, series, key if self.random else None, self.gaps, self._predicted
            )
        plain = model.resolved(series.dtype, series.diagonals)

        def one(ys: Float[Array, "T m"], rows: Rows) -> tuple[Array, Array]:
            return self._simulated(Timeline(plain, rows, series.length), ys)

        return series.map(one)

    def __call__(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> Array:
        errors, known = self._misses(model, method, key)
        return self.loss.of_squares(jnp.where(known, errors, 0) ** 2, known)

    def errors(self, model: AbstractModel, method: Method) -> Array | None:
        return None if self.random else self.weighed(*self._misses(model, method, None))

    def explain(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> None:
        if self.runs_filter:
            super().explain(model, method, key)
        errors, known = map(np.asarray, self._misses(model, method, key))
        if not known.any():
            raise CannotStart("`ys` has no observation that can be predicted from earlier ones")
        with np.errstate(over="ignore"):
            if not np.isfinite(errors[known] ** 2).all():
                raise CannotStart(
                    "the model's predictions are not finite at the starting values; start from a "
                    "fit of the likelihood, or with a shorter `horizon`"
                )

    def with_reference(self, model: AbstractModel) -> "Ahead":
        """Each component's errors are relative to its variance in the data."""
        ys = np.ma.masked_invalid(self.counted(np.asarray(self.series.ys, float)))
        variances = ys.reshape(-1, ys.shape[-1]).var(0).filled(0)
        reference = jax.device_put(variances.astype(self.series.dtype))
        return dataclasses.replace(self, loss=Loss(self.loss.kind, reference))
