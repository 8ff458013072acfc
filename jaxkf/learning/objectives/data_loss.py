"""The loss on recorded data, and their split into training and validation."""

import dataclasses
import functools
import numbers
import reprlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from ...compiler.devices import precise_jit
from ...data.padding import padded
from ...data.series import Series, check_observations, observed_series
from ...data.timeline import Rows
from ...errors import Status, raise_on_failure
from ...inference.eager import widen_if_possible
from ...inference.gaps import Gaps, has_gaps
from ...inference.outputs import EVERYTHING, FILTERED, Outputs
from ...inference.results import Filtered, with_rows
from ...inference.verbs import checked_filter
from ...methods.default import usual_method
from ...methods.protocol import Method
from ...methods.shortcuts import ready_density, shortcuts_of
from ...models import AbstractModel
from ...models.checks import numbers_of
from ...models.modules import with_fields
from .losses import ON_SQUARES, Loss, squared_errors
from .problem import CannotStart, Objective

_FEW_NUMBERS = 2**15  # in a result
_MOST_TESTED = 1e9  # steps times m³, for which the innovations are whitened in a few seconds


def steps_of(result: Filtered, first: Any, length: int) -> Filtered:
    """Some steps of one sequence's result."""
    cut = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=length)
    result = with_rows(result, lambda rows: jax.tree.map(cut, rows))
    terms = result.log_likelihood_terms
    return dataclasses.replace(result, log_likelihood=None if terms is None else terms.sum())


def rows_of(series: Series, sequences: Any) -> Rows:
    leaves, tree = jax.tree.flatten(series.rows)
    pairs = zip(leaves, series.batched_rows, strict=True)
    return jax.tree.unflatten(tree, [x[sequences] if batched else x for x, batched in pairs])


@precise_jit
def _doubt(*arguments: Any) -> Array:
    return checked_filter(*arguments)[1]


class Recorded(Objective):
    """With a `span`, one whole sequence is filtered and only those of its steps count."""

    series: Series
    states: Array | None
    loss: Loss
    gaps: Gaps
    random: bool  # whether the method is
    span: tuple[int, int] | None = None
    density: Any = None  # the method's, if the observations are counts

    def given(self) -> tuple[Any, ...]:
        """What the user gave for it. A checkpoint holds a digest of this, so the order is fixed."""
        rows = self.series.rows
        ys = self.series.ys if rows.raw is None else rows.raw
        return ys, rows.u, rows.t, self.states, self.span, self.loss.kind

    def counted(self, rows: Any) -> Any:
        return rows if rows is None or self.span is None else rows[slice(*self.span)]

    def trimmed(self, result: Filtered) -> Filtered:
        span = self.span
        return result if span is None else steps_of(result, span[0], span[1] - span[0])

    @property
    def runs_filter(self) -> bool:
        return True

    def _arguments(
        self, model: AbstractModel, method: Method, key: Any, outputs: Outputs | None = None
    ) -> Any:
        """By default only what the named losses and the statistics read is kept."""
        assert self.series.ys is not None
        names, size = {"mean", "log_likelihood", "log_likelihood_terms"}, self.series.ys.shape[-1]
        # Gaussian tests would reject a right model of counts or of heavy tails.
        is_normal = ready_density(method) is None and model.density is model.process_density is None
        if is_normal and self.series.ys.size * size**2 <= _MOST_TESTED:
            names |= {"innovation", "innovation_cov"}
            count = self.series.ys.size // size * (model.state_size + size) ** 2
            if self.series.steps is not None and count <= _FEW_NUMBERS:
                # All of them cost next to nothing, and a later `kf.filter` needs no compiling.
                outputs = outputs or Outputs.named(None, FILTERED)
        outputs = outputs or Outputs(frozenset(names))
        return model, method, self.series, key if self.random else None, self.gaps, outputs

    def outcome(
        self, model: AbstractModel, method: Method, key: Any, outputs: Outputs | None = None
    ) -> tuple[Filtered, Array]:
        """The filter's result, and whether each sequence's digits are in doubt."""
        result, doubt = checked_filter(*self._arguments(model, method, key, outputs))
        return self.trimmed(result), doubt

    def filtered(self, model: AbstractModel, method: Method, key: Any) -> Filtered:
        return self.outcome(model, method, key)[0]

    def doubt(self, model: AbstractModel, method: Method, key: Any) -> Array:
        """That of `outcome`, without the memory for the result."""
        return _doubt(*self._arguments(model, method, key))

    def __call__(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> Array:
        result = self.outcome(model, method, key, EVERYTHING if callable(self.loss.kind) else None)
        return self.loss(model, result[0], self.counted(self.states))

    def errors(self, model: AbstractModel, method: Method) -> Array | None:
        if self.loss.kind not in ON_SQUARES or self.random:
            return None
        states, known = model.states.split(self.counted(self.states))
        means = self.filtered(model, method, None).mean
        return self.weighed(model.state_difference(means, states), known)

    def weighed(self, errors: Array, known: Array) -> Array:
        """The errors, scaled so that the sum of their squares is the loss."""
        reference = 1.0 if self.loss.reference is None else self.loss.reference
        reference = jnp.broadcast_to(reference, errors.shape)
        known &= reference > 0
        return jnp.where(known, errors / jnp.sqrt(reference * known.sum()), 0)

    def explain(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> None:
        result = self.filtered(model, method, key)
        if np.any(np.asarray(result.status) == Status.PRECISION_LOST):
            widen_if_possible(self.series)
        raise_on_failure(result.status, result.failed_step)
        if callable(self.loss.kind) and self.states is not None and np.isnan(self.states).any():
            raise ValueError(
                "`loss` or its gradient is not finite at the starting values. It gets `states` "
                "with their NaN: replace those before subtracting, and leave their terms out"
            )

    def padded(self, model: AbstractModel, method: Method) -> "Recorded":
        """The same loss at a length that other series share, where that changes nothing."""
        if (
            self.loss.kind != "nll"
            or self.span is not None
            or not shortcuts_of(method).smooths_padded
        ):
            return self
        return dataclasses.replace(self, series=padded(self.series, model, method))

    def take(self, sequences: Any) -> "Recorded":
        """The loss on some sequences of a batch."""
        ys, states = jax.tree.map(lambda rows: rows[sequences], (self.series.ys, self.states))
        rows = rows_of(self.series, sequences)
        series = dataclasses.replace(self.series, ys=ys, rows=rows, batch=len(sequences))
        return dataclasses.replace(self, series=series, states=states)

    def single(self, index: Any) -> "Recorded":
        """The loss on one sequence of a batch."""
        ys, states = jax.tree.map(lambda rows: rows[index], (self.series.ys, self.states))
        shared = (False,) * len(self.series.batched_rows)
        series = dataclasses.replace(
            self.series, ys=ys, rows=rows_of(self.series, index), batch=None, batched_rows=shared
        )
        return dataclasses.replace(self, series=series, states=states, gaps=True)

    def informative(self) -> Bool[np.ndarray, "*batch T"]:
        """Which of the steps that count have something to compare with."""
        target = self.series.ys if self.states is None else self.states
        return ~np.isnan(self.counted(np.asarray(target))).all(-1)

    def observations(self) -> int:
        return int(np.sum(~np.isnan(self.counted(np.asarray(self.series.ys)))))

    def first_guess(self, model: Any) -> AbstractModel:
        """The model with starting values from these data, if it knows how to find them."""
        if not hasattr(model, "first_guess") or model.encoder is not None:
            return model
        series = self.series

        def by_sequence(rows: Any, batched: bool) -> np.ndarray:
            rows = np.asarray(rows) if batched else np.asarray(rows)[None]
            rows = np.broadcast_to(rows, (series.batch or 1, *rows.shape[1:]))
            return rows if self.span is None else rows[:, slice(*self.span)]

        leaves, tree = jax.tree.flatten(series.rows.u)
        inputs = jax.tree.unflatten(tree, list(map(by_sequence, leaves, series.batched_rows)))
        return model.first_guess(by_sequence(series.ys, series.batch is not None), inputs)

    def ready(self, model: AbstractModel, part: str) -> "Recorded":
        """Checked to have something to learn from, and with what a relative loss divides by."""
        if not self.observations():
            raise CannotStart(f"`ys` is all NaN{part}, so there is nothing to learn from")
        if not self.informative().any():
            raise CannotStart(
                f"`states` is all NaN{part}, so there is nothing to compare the estimates with"
            )
        return self.with_reference(model) if self.loss.kind == "relative_mse" else self

    def with_reference(self, model: AbstractModel) -> "Recorded":
        """The default method's mean squared error: for each step of a batch, or for a whole run."""
        method = usual_method(model, self.density)
        keyed = with_fields(self, random=method.needs_key)
        result = keyed.filtered(model, method, jax.random.key(0))
        raise_on_failure(result.status, result.failed_step)
        squares, known = squared_errors(model, result.mean, self.counted(self.states))
        reference = squares.sum(0) / jnp.maximum(known.sum(0), 1).astype(squares.dtype)
        return eqx.tree_at(lambda r: r.loss, self, Loss("relative_mse", reference))


def true_states(model: AbstractModel, series: Series, states: Any) -> Array | None:
    if states is None:
        return None
    array = numbers_of("states", states)
    check_observations("states", array)
    shape = (*[series.batch] * (series.batch is not None), series.length, model.state_size)
    if array.shape != shape and not (model.state_size == 1 and array.shape == shape[:-1]):
        raise ValueError(
            f"`states` must have shape {shape}, with NaN where a value is unknown; got "
            f"{array.shape}"
        )
    model.states.check_lengths("states", array.reshape(shape))
    return jnp.asarray(array.reshape(shape), series.dtype)


def _separate(model: AbstractModel, data: Recorded, given: dict[str, Any]) -> Recorded:
    rows = data.series.rows
    used = {"ys": True, "states": data.states, "inputs": rows.u, "times": rows.t}
    wanted = [name for name, value in used.items() if value is not None]
    if set(wanted) != {name for name, value in given.items() if value is not None}:
        raise ValueError(
            f"`validation` must have the keys {wanted}, like the training data; got {list(given)}"
        )
    try:
        series = observed_series(
            model, given["ys"], given.get("inputs"), given.get("times"), quiet=True
        )
        states = true_states(model, series, given.get("states"))
    except (TypeError, ValueError) as error:
        raise type(error)(f"in `validation`, {error}") from None
    return dataclasses.replace(data, series=series, states=states, gaps=has_gaps(model, series))


def split(
    model: AbstractModel, data: Recorded, validation: Any
) -> tuple[Recorded, Recorded | None]:
    """The training and the validation data."""
    if validation is None:
        return data.ready(model, ""), None
    if isinstance(validation, dict):
        held = _separate(model, data, validation)
    elif isinstance(validation, numbers.Real) and 0 < float(validation) < 1:
        total = data.series.batch or data.series.length
        if total == 1:
            raise ValueError(
                "`validation` cannot split a single sequence of a batch, or a single step; give "
                "one sequence with shape (T, m)"
            )
        cut = int(np.clip(round(total * (1 - float(validation))), 1, total - 1))
        if data.series.batch is None:
            data, held = (dataclasses.replace(data, span=s) for s in ((0, cut), (cut, total)))
        else:
            data, held = data.take(np.arange(cut)), data.take(np.arange(cut, total))
    else:
        raise ValueError(
            "`validation` must be a share between 0 and 1, or data as in dict(ys=..., states=...); "
            f"got {reprlib.repr(validation)}"
        )
    return data.ready(model, " in the training part"), held.ready(model, " in the validation part")
