"""Users' observations, inputs and times, checked and put into one form."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float

from ..compiler.body import chosen
from ..compiler.calls.float64 import is_widened
from ..compiler.calls.meshes import WHOLE, on_each_device, spread_of
from ..compiler.checkpoint import mapped_over
from ..compiler.devices import all_in_use, map_over_devices
from ..compiler.repeat import vmap_storing
from ..linalg.products import SMALL_SYSTEM
from ..models.base import AbstractModel
from ..models.checks import entry, first_index, float_dtype, is_traced
from ..models.learnable import marks, values
from .columns import (
    blurred_rows,
    check_whole_numbers,
    in_seconds,
    is_narrow,
    last_true,
    namespace_of,
    time_gaps,
    where_it_is,
    without_padding,
)
from .encoding import blanks
from .labels import warn_of_other_index
from .sparsity import Sparsity
from .streams import merged
from .timeline import Rows
from .warnings import fields_read, warn_of_unread

T = TypeVar("T")


class Series(eqx.Module):
    """One sequence or a batch. In a batch, `ys` and the flagged leaves of `rows` lead with it."""

    ys: Float[Array, "*batch T m"] | None
    rows: Rows
    length: int = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    batch: int | None = eqx.field(static=True, default=None)
    batched_rows: tuple[bool, ...] = eqx.field(static=True, default=())
    spread: NamedSharding | None = eqx.field(static=True, default=None)  # over devices
    steps: Array | None = None  # if it is padded, how many of its rows are not
    diagonals: tuple[str, ...] = eqx.field(static=True, default=())  # see `diagonals_of`
    sparsities: tuple[Sparsity, ...] = eqx.field(static=True, default=())
    stores_results: bool = eqx.field(static=True, default=False)  # whole, as `map` gives them

    def map(self, function: Callable[..., T], *others: Any) -> T:
        """`function(ys, rows, *others)` for each sequence; in a batch, `others` lead with it."""
        args = (self.ys, self.rows, *others)
        if self.batch is None:
            if self.spread is None:
                return function(*args)
            unsplit = jax.tree.map(lambda _: False, args)
            return on_each_device(function, args, unsplit, self.spread.update(spec=WHOLE))
        axes = jax.tree.unflatten(
            jax.tree.structure(self.rows), [0 if b else None for b in self.batched_rows]
        )
        in_axes = (0, axes, *[0] * len(others))
        with mapped_over(self.batch):
            if self.spread is not None:
                return map_over_devices(function, args, in_axes, self.batch, self.spread)
            if self.stores_results:
                return vmap_storing(function, args, in_axes, self.batch)
            return jax.vmap(function, in_axes, axis_size=self.batch)(*args)

    def blank_row(self) -> Rows:
        """Zeros, like one step's row of one sequence."""
        leaves, tree = jax.tree.flatten(self.rows)
        pairs = zip(leaves, self.batched_rows, strict=True)
        row = jax.tree.unflatten(tree, [np.zeros(x.shape[1 + b :], x.dtype) for x, b in pairs])
        return row._replace(raw=None, stacks=None)

    def keys(self, key: Any) -> Any:
        """A key for each sequence, which depends on its position and not on the batch's size."""
        if key is None or self.batch is None:
            return key
        return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(self.batch, dtype=np.uint32))


def on_all_devices(tree: T) -> T:
    """`tree` with each batch in it set to be shared out among the devices."""

    def is_series(node: Any) -> bool:
        return isinstance(node, Series)

    def mark(node: Any) -> Any:
        is_batch = is_series(node) and node.batch is not None
        return dataclasses.replace(node, spread=spread) if is_batch else node

    spread = all_in_use()
    return tree if spread is None else jax.tree.map(mark, tree, is_leaf=is_series)


def observed_series(
    model: AbstractModel,
    ys: Any,
    inputs: Any,
    times: Any,
    extra_steps: int = 0,
    quiet: bool = False,
) -> Series:
    """The arguments of a verb that reads observations, with missing ones added at the end.

    `quiet` says that the method may read `inputs` or `times` where the model does not.
    """
    ys, inputs, times = merged(model, ys, inputs, times)
    array, raw = where_it_is("ys", ys), None
    if model.encoder is not None and array.ndim and array.size:
        if not is_traced(array):
            check_observations("ys", array)
        raw, array = array, blanks(model, array)
    if not 1 <= array.ndim <= 3 or array.size == 0:
        raise ValueError(f"`ys` must have shape (T,), (T, m) or (B, T, m), got shape {array.shape}")
    declares = raw is None and hasattr(ys, "shape") and jnp.issubdtype(array.dtype, jnp.floating)
    dtype = float_dtype(array) if declares and not is_widened() else model.dtype
    if raw is None and not is_traced(array):
        check_observations("ys", array)
        model.check_observations("ys", array)
        if model.observed_quaternions and array.ndim > 1:
            model.observations.check("observed", array.shape[-1])
            model.observations.check_lengths("ys", array)
    array = array[:, None] if array.ndim == 1 else array
    last_seen: Any = array.shape[-2] + extra_steps
    if not extra_steps and (inputs is not None or times is not None):
        last_seen = last_true((array == array).any(-1), -1)
    if extra_steps:
        widths = [*[(0, 0)] * (array.ndim - 2), (0, extra_steps), (0, 0)]
        pad = np.pad if isinstance(array, np.ndarray) else jnp.pad
        array = pad(_converted(array, dtype, keep=True), widths, constant_values=np.nan)
        if raw is not None:
            raw = namespace_of(raw).pad(raw, widths[:-1] + [(0, 0)] * (raw.ndim - array.ndim + 1))
    elif raw is None and isinstance(ys, jax.Array) and ys.ndim > 1 and ys.dtype == dtype:
        array = ys
    array = _converted(array, dtype)
    batch = array.shape[0] if array.ndim == 3 else None
    length = array.shape[-2]
    future = f", the {length - extra_steps} past and the {extra_steps} future" * bool(extra_steps)
    given = inputs, times, last_seen, quiet, future, raw
    series = _series([model], array, length, batch, dtype, *given)
    warn_of_other_index(ys, inputs)
    return series


def _converted(array: Any, dtype: np.dtype, keep: bool = False) -> Any:
    """A JAX array, unless told to `keep` NumPy's. `jnp.asarray` would compile for each shape."""
    if not isinstance(array, np.ndarray):
        return jnp.asarray(array, jax.dtypes.canonicalize_dtype(dtype))
    with np.errstate(over="ignore"):
        array = array.astype(jax.dtypes.canonicalize_dtype(dtype))
    return array if keep else jax.device_put(array)


def empty_series(
    models: Sequence[AbstractModel],
    steps: int,
    runs: int | None,
    inputs: Any,
    times: Any,
    quiet: bool = False,
) -> Series:
    """The arguments of a verb that makes its own observations, from the first of `models`."""
    return _series(models, None, steps, runs, models[0].dtype, inputs, times, steps, quiet)


def check_observations(name: str, array: np.ndarray) -> None:
    if namespace_of(array).isinf(array).any():
        where = first_index(np.isinf(array))
        raise ValueError(
            f"`{name}` must be finite, but {entry(name, where)} is infinite; NaN marks a "
            "missing value"
        )


def check_stacks(model: AbstractModel, length: int | None, where: str = "", ys: Any = None) -> None:
    # Where `h` is a function, only the observations tell how many components there are.
    width = {} if ys is None or "m" in dict(model.sizes) else {"m": ys.shape[-1]}
    slots = {slot.name: slot for slot in model.slots}
    for name, stack in model.batch_stacks().items():
        raise ValueError(
            f"`{name}`{where} has shape {stack.shape}, a stack for each of {len(stack)} "
            "sequences, so it needs such a batch, and cannot be a mode's or be used in a study"
        )
    for name, stack in model.stacks().items():
        slots[name].check_rows(stack, model.sizes_for(slots[name], **width), length, where)


def diagonals_of(model: AbstractModel) -> tuple[str, ...]:
    """The covariances that are large, concrete and diagonal, which tracing is about to hide."""
    found = []
    for name in ("Q", "R", "P0"):
        value: Any = getattr(model, name, None)
        is_matrix = eqx.is_array(value) and value.ndim == 2 and not is_traced(value)
        if is_matrix and len(value) > SMALL_SYSTEM:
            matrix = where_it_is(name, value)
            xp = namespace_of(matrix)
            is_diagonal = xp.count_nonzero(matrix) == xp.count_nonzero(xp.diagonal(matrix))
            found += [name] * bool(is_diagonal)
    return tuple(found)


def _series(
    models: Sequence[AbstractModel],
    ys: Any,
    length: int,
    batch: int | None,
    dtype: np.dtype,
    inputs: Any,
    times: Any,
    last_seen: Any,
    quiet: bool,
    which_steps: str = "",
    raw: Any = None,
) -> Series:
    stacks = models[0].batch_stacks() if len(models) == 1 else {}
    if stacks and all(len(values(stack)) == batch for stack in stacks.values()):
        if marks(stacks):
            raise ValueError("a matrix for each sequence cannot be marked: see fit(separate=True)")
        models = [models[0].with_arrays({name: stack[0] for name, stack in stacks.items()})]
    for model in models:
        if model.encoder is not None and raw is None:
            raise ValueError(
                "a model with an `encoder` needs raw rows, which cannot be drawn from it: use "
                "model.replace(encoder=None, R=...)"
            )
        check_stacks(model, length, ys=ys)
        check_whole_numbers("params", model.params)
    flags: list[bool] = []

    def column(name: str, value: Any) -> Any:
        array = where_it_is(name, value)
        if name != "times":
            check_whole_numbers(name, array)
        # With as many sequences as steps, a matrix of inputs is taken to be shared.
        ambiguous = name != "times" and array.ndim == 2 and batch == length
        flags.append(array.shape[:2] == (batch, length) and not ambiguous)
        if not flags[-1] and (array.shape[:1] != (length,) or (name == "times" and array.ndim > 1)):
            both = "" if batch is None else f", or begin with ({batch}, {length}) for the batch"
            raise ValueError(
                f"`{name}` must have a row for each of the {length} steps{which_steps}{both}; got "
                f"shape {array.shape}"
            )
        return without_padding(name, array, flags[-1], last_seen)

    def convert(array: Any) -> Array:
        return _converted(
            array, dtype if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype
        )

    u: Any
    if isinstance(inputs, dict):
        u = {name: convert(column(f"inputs[{name!r}]", inputs[name])) for name in sorted(inputs)}
    else:
        u = None if inputs is None else convert(column("inputs", inputs))
    t = gaps = blurred = None
    if times is not None:
        t = column("times", in_seconds(times))
        gaps = time_gaps(t)
        flags.append(flags[-1])
    rows = Rows(u, *(None if v is None else _converted(v, dtype) for v in (t, gaps)))
    if inputs is not None or times is not None:
        bare = Series(None, rows, length, dtype, batch, tuple(flags))
        row = bare.blank_row()
        read = frozenset[str]().union(*(fields_read(model, row, dtype) for model in models))
        warn_of_unread(models, read, row, t, gaps, dtype, quiet)
        if t is not None and is_narrow(t) and (quiet or "gaps" in read):
            blurred = blurred_rows(t, gaps, where_it_is("dt", values(models[0].dt)), last_seen)
    rows = rows._replace(
        raw=None if raw is None else convert(raw), stacks=jax.tree.map(convert, stacks) or None
    )
    flags += [batch is not None] * ((raw is not None) + len(stacks))
    if blurred is not None:
        rows = rows._replace(blurred=convert(blurred))
        flags.append(blurred.ndim > 1)
    diagonals = tuple(sorted(set.intersection(*(set(diagonals_of(model)) for model in models))))
    batched = jax.tree.leaves((ys, chosen(jax.tree.leaves(rows), flags)))
    spread = spread_of(batch, batched, (rows, models))
    return Series(ys, rows, length, dtype, batch, tuple(flags), spread, diagonals=diagonals)
