"""The arguments that `cost` and `export_c` share, checked and reduced to a program."""

import contextlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..compiler.c.routine import rebuilt
from ..compiler.graph import NotScalar, TooLarge
from ..data.timeline import Rows, started
from ..errors import Status
from ..linalg.affine import UNKNOWN, dependence
from ..methods.protocol import Method
from ..models import AbstractModel, LinearModel
from ..models.checks import is_traced, numbers_of
from ..models.learnable import values
from .program import Program, lay_out
from .tracing import Trace, trace
from .tunable import defaults_of


def real_type(model: AbstractModel, dtype: Any) -> np.dtype:
    with contextlib.suppress(TypeError):
        # To NumPy "float" is a double, and to a C programmer it is not.
        single = isinstance(dtype, str) and dtype == "float"
        real = np.dtype(model.dtype if dtype is None else np.float32 if single else dtype)
        if real in (np.float32, np.float64):
            return real
    raise ValueError(
        f'`dtype` must be "float32" (C\'s float), "float64" (double), "q15" or "q31"; got {dtype!r}'
    )


def _example(name: str, value: Any, real: np.dtype) -> np.ndarray:
    array = numbers_of(name, value)
    if array.size == 0:
        raise ValueError(f"`{name}` is empty: it has shape {array.shape}")
    whole = array.dtype.kind == "b" or (hasattr(value, "dtype") and array.dtype.kind in "iu")
    return np.zeros(array.shape, jax.dtypes.canonicalize_dtype(array.dtype) if whole else real)


def example_row(model: AbstractModel, u: Any, times: bool, real: np.dtype) -> Rows:
    if u is None and isinstance(model, LinearModel) and not (model.B is None and model.D is None):
        if "k" not in dict(model.sizes):
            raise ValueError("the model has `B` or `D`, so `u` must say what its inputs are")
        u = np.zeros(dict(model.sizes)["k"])
    if isinstance(u, dict):
        u = {key: _example(f"u[{key!r}]", value, real) for key, value in u.items()}
    elif u is not None:
        u = _example("u", u, real)
    time: Any = np.zeros((), real) if times else None
    return Rows(u, time, time)


def _with_stated_prior(model: AbstractModel, row: Rows, real: np.dtype) -> AbstractModel:
    """The model with a prior that it computes replaced by the numbers."""
    if not model.computes_prior:
        return model
    given, model = model, model.resolved(real)
    first_row = row._replace(gaps=None)  # The first step has the model's own dt.
    degrees = dependence(lambda row: started(model, row).prior(), first_row)
    if any(degrees([UNKNOWN] * len(jax.tree.leaves(first_row)))):
        raise NotScalar(
            "its prior depends on the first step's inputs or time; give `m0` and `P0` as arrays, "
            "and start it elsewhere with NAME_init_at"
        )
    first = started(model, row)
    for holds, status in first.prior_faults():
        if holds:
            raise ValueError(f"this filter is bound to fail: {status.cause}")
    mean, cov = AbstractModel.prior(first)
    return given.with_arrays({"m0": mean, "P0": cov})


def _check_range(tree: Any, real: np.dtype) -> None:
    limits = np.finfo(real)
    for path, leaf in jax.tree.leaves_with_path(values(tree)):
        if eqx.is_inexact_array(leaf) and leaf.dtype.itemsize > real.itemsize:
            sizes = np.abs(np.asarray(leaf))
            largest = sizes[np.isfinite(sizes)].max(initial=0)
            if largest and not float(limits.tiny) <= largest <= float(limits.max):
                raise ValueError(
                    f"`{jax.tree_util.keystr(path[1:])[1:]}` holds {largest:.3g}, which is beyond "
                    "the range of a float: change the units, or export in double"
                )


def _check_fate(traced: Trace, real: np.dtype) -> None:
    """Refuse a method that fails in the long run whatever the data, as an unstable table does."""
    if traced.own_status is not None:
        status, late = int(traced.own_status), {int(traced.steps): np.iinfo(np.int32).max}
        graph, moved = rebuilt(traced.graph, [status], late, real)
        if code := graph.value(moved[status]):
            raise ValueError(f"this filter is bound to fail: {Status(int(code)).cause}")


def reduce_filter(
    model: AbstractModel,
    method: Method,
    real: np.dtype,
    u: Any,
    times: bool,
    outputs: Sequence[str] | None,
    tunable: Sequence[str] = (),
) -> Program:
    if not isinstance(times, bool):
        raise TypeError(
            "`times` must be True, for a step that is told its time, or False; got a "
            f"{type(times).__name__}"
        )
    if is_traced((model, method)):
        raise TypeError("a filter's values are folded into its code, so they must not be traced")
    if model.encoder is not None or model.batch_stacks():
        raise ValueError(
            "a model with an `encoder`, or matrices for each sequence, cannot be exported"
        )
    _check_range((model, method), real)
    defaults = defaults_of((model, method), tunable, real)
    outputs = [outputs] if isinstance(outputs, str) else outputs
    lengths = {name: stack.shape[0] for name, stack in model.stacks().items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the model's stacks must be of one length, got {lengths}")
    try:
        if method.needs_key:
            raise NotScalar("it draws random numbers")
        with jax.enable_x64(True) if real == np.float64 else contextlib.nullcontext():
            row = example_row(model, u, times, real)
            traced = trace(
                _with_stated_prior(model, row, real), method, real, row, outputs, defaults
            )
        _check_fate(traced, real)
        program = lay_out(traced, real, min(lengths.values(), default=None))
    except NotScalar as error:
        cure = "; use fewer states or substeps, or a cheaper method" * isinstance(error, TooLarge)
        raise ValueError(
            f"{type(method).__name__} on this model cannot be reduced to scalar code: {error}{cure}"
        ) from None
    except (TypeError, AttributeError, ValueError) as error:
        if u is None and ("None" in str(error) or "`inputs`" in str(error)):
            error.add_note("If the model reads step.u, `u` must say what its inputs are.")
        raise
    general = program.general
    read = {general.reads[node].name for node in general.live() if node in general.reads}
    if u is not None and not any(name.startswith("u") for name in read):
        raise ValueError("`u` has no effect: the model has no B or D, and does not read step.u")
    if times and not read & {"t", "dt"}:
        raise ValueError(
            "`times` has no effect: the estimate depends on neither step.t nor step.dt"
        )
    return program
