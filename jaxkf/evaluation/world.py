"""What the runs of `simulate`, `monte_carlo` and `tune` are drawn from.

A model or the inputs may be a function of a key, so that each run has its own. All three verbs get
them from `World.draw`, and so a run's key gives the same run in each.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..compiler.calls.float64 import is_eager, is_widened
from ..compiler.calls.snapshot import Trace, call_user, recording
from ..data.series import Series, empty_series
from ..data.timeline import Rows, Timeline
from ..data.warnings import fields_read
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.base import check_model
from ..models.checks import check_function, check_key, is_traced
from ..models.densities.base import Density
from ..models.learnable import marks, with_raws
from ..models.space import Space, indices

Source = AbstractModel | Callable[[PRNGKeyArray], AbstractModel]
# A run's key is folded with these. They are far from the small numbers of `jax.random.split`.
METHOD_STREAM, DENSITY_STREAM, _MODEL_STREAM, _INPUT_STREAM = (2**31 - k for k in range(1, 5))
PROCESS_STREAM, MODE_STREAM = 2**31 - 9, 2**31 - 16


def is_drawn(value: Any) -> bool:
    """Whether a model, or the inputs, are given as a function of a key."""
    return callable(value) and not isinstance(value, AbstractModel | Method | type)


def _draw(value: Any, key: Any, stream: int) -> Any:
    return call_user(value, jax.random.fold_in(key, stream)) if is_drawn(value) else value


def model_for(source: Source, key: Any) -> AbstractModel:
    """The model of the run with this key. Every function gets the same key, as the truth does."""
    return _draw(source, key, _MODEL_STREAM)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _example(name: str, value: Any, key: Any) -> Any:
    if not is_drawn(value):
        return value
    if is_widened():  # An eager verb answers this by keeping to the caller's dtype.
        raise TypeError(f"`{name}` would draw other numbers in float64")
    check_function(name, value, ("key",))
    key = check_key(key, f"`{name}`")
    drawn = value(key)
    both = [jax.tree.leaves(eqx.filter(each, _is_float)) for each in (drawn, value(key))]
    if not is_traced(both) and not all(
        map(functools.partial(np.array_equal, equal_nan=True), *both)
    ):
        raise ValueError(
            f"`{name}` gave two results for one key. It is traced once, so every run would get the "
            "same: draw with jax.random from its key, and not with NumPy"
        )
    return drawn


def example_of(name: str, source: Source, key: Any) -> AbstractModel:
    """A model that stands for all of the source's in the checks on the host."""
    model = _example(name, source, key)
    check_model(f"{name}(key)" if is_drawn(source) else name, model)
    return model


def _check_traces(source: Any, key: Any, series: Series) -> None:
    def use(key: PRNGKeyArray) -> None:
        if isinstance(model := model_for(source, key), AbstractModel):
            fields_read(model, series.blank_row(), series.dtype)

    traces: dict[Any, Trace] = {}
    try:
        with recording(traces):
            jax.eval_shape(use, key)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "a function of `key` is traced, so write it with jax.random and jax.numpy, and without "
            "NumPy, float() or an `if` on what it draws"
        ) from error
    # Under the caller's `grad`, a function may well close over a traced value of the caller's.
    if is_eager() and any(trace.found.captures for trace in traces.values()):
        raise TypeError(
            "a drawn model's functions cannot close over what was drawn: give the model "
            'params={"a": a}, and read step.params["a"]'
        )


class World(eqx.Module):
    """The truth behind simulated runs.

    Attributes:
        truth: A model, or a function of a key that returns one.
        density: Of the observations, in place of the truth's noise.
        inputs: A function of a key that returns a run's inputs, or None for the series' own.
        compare: Indices or a function that take the truth's state to the filter's, or None.
        raws: The raw values that the truth's marks have moved to, or None.
    """

    truth: Source
    density: Density | None = None
    inputs: Callable[[PRNGKeyArray], Any] | None = None
    compare: tuple[int, ...] | Callable[[Array], Array] | None = None
    raws: list[Array] | None = None

    @property
    def is_random(self) -> bool:
        """Whether the runs differ in more than their noise and their given rows."""
        return is_drawn(self.truth) or self.inputs is not None

    def draw(self, rows: Rows, key: Any, dtype: np.dtype) -> tuple[AbstractModel, Rows]:
        """The model and the rows of the run with this key."""

        def convert(_: Array, drawn: Any) -> Array:
            drawn = jnp.asarray(drawn)
            return drawn.astype(dtype) if eqx.is_inexact_array(drawn) else drawn

        if self.inputs is not None:
            drawn = _draw(self.inputs, key, _INPUT_STREAM)
            rows = rows._replace(u=jax.tree.map(convert, rows.u, drawn))
        model = model_for(self.truth, key)
        return model if self.raws is None else with_raws(model, self.raws), rows

    def timeline(self, series: Series, rows: Rows, key: Any) -> Timeline:
        """The same, resolved and laid over the steps."""
        model, rows = self.draw(rows, key, series.dtype)
        return Timeline(model.resolved(series.dtype, series.diagonals), rows, series.length)

    def compared(self, states: Float[Array, "*rows n"]) -> Float[Array, "*rows k"]:
        """The truth's states as the filter's."""
        if not callable(compare := self.compare):
            return states if compare is None else states[..., np.array(compare)]

        def one(x: Array) -> Array:
            return jnp.atleast_1d(jnp.asarray(call_user(compare, x), states.dtype))

        flat = jax.vmap(one)(states.reshape(-1, states.shape[-1]))
        if flat.ndim != 2:
            raise ValueError(f"`compare` must return a vector, got shape {flat.shape[1:]}")
        return flat.reshape(*states.shape[:-1], -1)

    def compared_size(self, truth: AbstractModel) -> int:
        if not callable(self.compare):
            return truth.state_size if self.compare is None else len(self.compare)
        state = jax.ShapeDtypeStruct((truth.state_size,), truth.dtype)
        return len(jax.eval_shape(lambda x: self.compared(x), state))

    def compared_space(self, truth: AbstractModel) -> Space:
        """Where the truth's angles and quaternions go, if no filter's model says so."""
        picked, space = self.compare, truth.states
        if picked is None or space == Space():
            return space
        if callable(picked):
            raise ValueError(
                "the truth has angles or quaternions, and nothing says which of the results of "
                "`compare` are such: give `compare` as indices, or add a filter with those states"
            )
        wholes = [tuple(range(start, start + 4)) for start in space.quaternions]
        return Space(
            tuple(k for k, index in enumerate(picked) if index in space.angles),
            tuple(k for k in range(len(picked)) if picked[k : k + 4] in wholes),
        )


def world_of(
    source: Source, truth: AbstractModel, density: Any, inputs: Any, compare: Any = None
) -> World:
    """The world of a verb's arguments, where `truth` is the example of `source`."""
    if marks(inputs):
        raise TypeError(
            "`inputs` cannot be marked. To design an input, mark it in the model's `params`, read "
            'it as step.params["u"][step.index], and call kf.tune with design=True'
        )
    if callable(compare):
        check_function("compare", compare, ("state",))
    elif compare is not None:
        compare = indices("compare", compare)
        if not compare or max(compare) >= truth.state_size:
            raise ValueError(
                f"`compare` must hold indices below the truth's {truth.state_size} states, got "
                f"{compare}"
            )
    return World(source, density, inputs if is_drawn(inputs) else None, compare)


def series_for(
    sources: Sequence[Source],
    examples: Sequence[AbstractModel],
    steps: int,
    runs: int | None,
    inputs: Any,
    times: Any,
    key: Any,
    quiet: bool = False,
) -> Series:
    """`empty_series`, with an example in place of inputs that are drawn."""
    given = _example("inputs", inputs, key)
    if is_drawn(inputs):
        columns = given.values() if isinstance(given, dict) else [given]
        if any(np.shape(column)[:1] != (steps,) for column in columns):
            raise ValueError(
                f"`inputs` must return one run's inputs, with a row for each of the {steps} steps; "
                f"got shape {', '.join(str(np.shape(column)) for column in columns)}"
            )
    series = empty_series(examples, steps, runs, given, times, quiet)
    for source in filter(is_drawn, (*sources, inputs)):
        _check_traces(source, key, series)
    # That the example's covariances are diagonal says nothing of the others'.
    return dataclasses.replace(series, diagonals=()) if any(map(is_drawn, sources)) else series
