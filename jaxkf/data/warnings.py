"""Warnings about data that are valid, but will not do what the user may think."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.calls.float64 import ENABLE_FLOAT64, NeedsFloat64
from ..compiler.devices import precise_jit
from ..models.base import AbstractModel
from ..models.checks import is_traced
from ..models.densities.distributions import log_prob
from ..models.switching import modes_of
from .columns import namespace_of
from .timeline import Rows, moment, started


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line, however deep in a verb it arises."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxkf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@precise_jit
def fields_read(model: AbstractModel, row: Rows, dtype: np.dtype) -> frozenset[str]:
    """Which of `u`, `t` and `gaps` the model's functions use."""
    model, tree = model.resolved(dtype), jax.tree.structure(row)
    model = model.with_arrays({name: stack[0] for name, stack in model.batch_stacks().items()})

    def use(row: Rows) -> Any:
        return [use_of(mode, row) for mode in modes_of(*moment(model, jnp.int32(0), row))]

    def use_of(model: AbstractModel, row: Rows) -> Any:
        step, (x, cov) = moment(model, jnp.int32(1), row).step, started(model, row).prior()
        normals, y = jnp.ones(model.normals_per_move(step), dtype), model.observe(x, step)
        return (
            model.draw_move(x, step, normals),
            y,
            model.observation_noise(step, x),
            cov,
            [
                log_prob(own, value, x, step)
                for own, value in ((model.density, y), (model.process_density, x))
                if callable(own)
            ],
        )

    jaxpr = jax.make_jaxpr(use)(row).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
    read = jax.tree.unflatten(tree, [id(var) in needed for var in jaxpr.invars])
    return frozenset(name for name, flags in read._asdict().items() if any(jax.tree.leaves(flags)))


def warn_of_unread(
    models: Sequence[AbstractModel],
    read: frozenset[str],
    row: Rows,
    t: Any,
    gaps: Any,
    dtype: np.dtype,
    quiet: bool,
    is_live: bool = False,
) -> None:
    """Warn of `inputs` and `times` that have no effect (unless `quiet`); refuse blurred times.

    `read` has their `fields_read`. With `is_live` more times are to come, which may be uneven.
    """
    if row.u is not None and "u" not in read and not quiet:
        message = "`inputs` has no effect: the model has no B or D, and nothing in it reads step.u"
        warn(message)
    if t is None or is_traced(t):
        return
    is_idle = not (read & {"t", "gaps"} or any(model.stacks() for model in models) or quiet)
    if is_idle and is_live:
        message = (
            "`t` has no effect on the model's moves, so each step counts alike however long it "
            "is: make the model's matrices functions of step.dt, or leave out `t`"
        )
        warn(message)
    if not (gaps > 0).any():
        return
    xp = namespace_of(gaps)
    spacings = xp.where(gaps > 0, gaps, np.nan)
    if is_idle and not is_live and xp.nanmax(spacings) > 1.5 * xp.nanmin(spacings):
        message = (
            "`times` is uneven, but has no effect: make the model's matrices functions of step.dt, "
            "or give each absent step a row of NaN"
        )
        warn(message)
    rounding = abs(t - t.astype(dtype)).max()
    # A finer blur is judged by its effect, as the filter runs.
    if "t" in read and rounding > 0.25 * xp.nanmedian(spacings):
        raise NeedsFloat64(
            f"float32 rounds step.t by up to {rounding:.2g}, which is much of a step (step.dt is "
            f"exact): subtract the first time from `times`, or {ENABLE_FLOAT64}"
        )
