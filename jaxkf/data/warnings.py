"""Warnings about data that are valid, but will not do what the user may think."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.devices import precise_jit
from ..errors import PrecisionWarning
from ..models.base import AbstractModel
from ..models.checks import is_traced
from .columns import namespace_of
from .timeline import Rows, moment, started

_FLOAT64 = "call jax.config.update('jax_enable_x64', True) at start-up"


def warn_of_rounding(ys: np.ndarray, dtype: np.dtype) -> None:
    if dtype != np.float32 or ys.dtype == np.float32:
        return
    exact = np.asarray(ys[:, None] if ys.ndim == 1 else ys, float)
    changes = np.abs(np.diff(exact, axis=-2)).reshape(-1, exact.shape[-1])
    with np.errstate(over="ignore"):
        lost = np.nan_to_num(np.abs(exact - exact.astype(dtype))).reshape(-1, exact.shape[-1])
    typical = np.nansum(changes, 0) / np.maximum(np.sum(changes > 0, 0), 1)
    if np.any((typical > 0) & (lost.max(0) > 0.01 * typical)):
        warnings.warn(
            f"float32 rounds `ys` by up to {lost.max():.2g}, which blurs its changes from step to "
            f"step: subtract an origin from it, or {_FLOAT64}",
            PrecisionWarning,
            stacklevel=4,
        )


@precise_jit
def _fields_read(model: AbstractModel, row: Rows, dtype: np.dtype) -> frozenset[str]:
    """Which of `u`, `t` and `gaps` the model's functions use."""
    model, tree = model.resolved(dtype), jax.tree.structure(row)

    def use(row: Rows) -> Any:
        step, (x, cov) = moment(model, jnp.int32(1), row).step, started(model, row).prior()
        normals = jnp.ones(model.normals_per_move(step), dtype)
        return (
            model.draw_move(x, step, normals),
            model.observe(x, step),
            model.observation_noise(step, x),
            cov,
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
    row: Rows,
    t: Any,
    gaps: Any,
    dtype: np.dtype,
    quiet: bool,
    is_live: bool = False,
) -> None:
    """Warn of `inputs` and `times` that have no effect (unless `quiet`), or lose their detail.

    With `is_live` more times are to come, which may be uneven.
    """
    read = frozenset[str]().union(*(_fields_read(model, row, dtype) for model in models))
    if row.u is not None and "u" not in read and not quiet:
        message = "`inputs` has no effect: the model has no B or D, and nothing in it reads step.u"
        warnings.warn(message, stacklevel=5)
    if t is None or is_traced(t) or not (gaps > 0).any():
        return
    xp = namespace_of(gaps)
    spacings = xp.where(gaps > 0, gaps, np.nan)
    is_idle = not (read & {"t", "gaps"} or any(model.stacks() for model in models) or quiet)
    if is_idle and is_live:
        message = (
            "`t` has no effect on the model's moves, so each step counts alike however long it "
            "is: make the model's matrices functions of step.dt, or leave out `t`"
        )
        warnings.warn(message, stacklevel=5)
    elif is_idle and xp.nanmax(spacings) > 1.5 * xp.nanmin(spacings):
        message = (
            "`times` is uneven, but has no effect: make the model's matrices functions of step.dt, "
            "or give each absent step a row of NaN"
        )
        warnings.warn(message, stacklevel=5)
    rounding = abs(t - t.astype(dtype)).max()
    if "t" in read and rounding > 0 and rounding > 0.01 * xp.nanmedian(spacings):
        message = (
            f"float32 rounds step.t by up to {rounding:.2g} (step.dt is exact): subtract the "
            f"first time from `times`, or {_FLOAT64}"
        )
        warnings.warn(message, PrecisionWarning, stacklevel=5)
