"""What a batch's gaps have in common.

If they are the same in every sequence, so are a linear model's covariances, which are then
computed once. Nothing else gains enough to be worth a second compilation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..compiler.calls.meshes import is_split
from ..data.columns import namespace_of, where_it_is
from ..data.series import Series
from ..models import AbstractModel, LinearModel
from ..models.checks import is_traced

T = TypeVar("T")
# True allows for any gaps, "alike" for the same in every sequence, and False for none. None decides
# at run time.
Gaps = bool | Literal["alike"] | None
# The rows whose NaN say where a sequence's gaps are. None is its own, and "complete" has none.
Pattern = Float[Array, "T m"] | Literal["complete"] | None


def _first(missing: Any) -> Any:
    """The flags of the first sequence if all have the same. A split axis cannot be indexed."""
    return missing.any(0) if is_split(missing) else missing[0]


def _differ(missing: Any) -> Any:
    return (missing != _first(missing)[None]).any()


def has_gaps(model: AbstractModel, series: Series, given: Any = None) -> Gaps:
    """Under `jit` the series is traced even if the caller's `given` observations are NumPy's."""
    if series.batch is None or not isinstance(model, LinearModel) or model.bounds:
        return True
    is_given = given is not None and is_traced(series.ys) and model.encoder is None
    ys = where_it_is("ys", given if is_given else series.ys)
    missing = namespace_of(ys).isnan(ys)
    if is_traced(missing):
        return None
    return bool(missing.any()) and (bool(_differ(missing)) or "alike")


def map_with_gaps(one: Callable[..., T], series: Series, gaps: Gaps, *others: Any) -> T:
    """`one(pattern, ys, rows, *others)` for each sequence."""
    batch: Any = series.ys

    def common() -> Array:
        return jnp.where(_first(batch != batch), np.nan, np.zeros((), batch.dtype))

    if gaps is not None:
        pattern: Pattern = common() if gaps == "alike" else None if gaps else "complete"
        return series.map(functools.partial(one, pattern), *others)
    # What leaves a branch is stored whole, even if the caller reads only a part.
    series = dataclasses.replace(series, stores_results=True)
    # Both branches copy one trace, and so share the graphs of its loops.
    once = jax.jit(one, inline=True)
    return lax.cond(
        _differ(batch != batch),
        # Recomputed for a gradient: the branch not taken would fill its residuals with zeros.
        jax.checkpoint(lambda: series.map(lambda ys, *rest: once(ys, ys, *rest), *others)),
        lambda: series.map(functools.partial(once, common()), *others),
    )
