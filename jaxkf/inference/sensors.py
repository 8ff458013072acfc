"""An update that pays only for the sensor that reports."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.timeline import Instant
from ..gaussian import with_infinities
from ..linalg import only_where
from ..methods.protocol import Estimate, Method

Updated = tuple[Any, Estimate]


def _widened(own: Updated, blank: Updated, place: slice) -> Updated:
    """One sensor's results, set into `blank` along every axis that runs over components."""

    def into(part: Array, whole: Array) -> Array:
        pairs = zip(part.shape, whole.shape, strict=True)
        at = tuple(slice(None) if a == b else place for a, b in pairs)
        return part if part.shape == whole.shape else whole.at[at].set(part)

    return jax.tree.map(into, own, blank)


def update_by_sensor(method: Method, now: Instant, state: Any, y: Array, seen: Array) -> Updated:
    """`method.update`, on the one sensor that is seen, on none, or else on all of them.

    The entries of `innovation_cov` that were not needed are NaN.
    """
    model, step = now

    def whole() -> Updated:
        return method.update(model, state, y, seen, step)

    places = model.sensor_columns
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(whole)[1])
    idle = dataclasses.replace(
        zeros,
        mean=state.mean,
        cov=with_infinities(state.cov, state.diffuse),
        innovation_cov=jnp.full_like(zeros.innovation_cov, np.nan),
    )
    found = blank = state, idle
    reports = jnp.stack([seen[place].any() for place in places.values()])
    count = reports.sum()

    def alone(name: str, at: slice) -> Updated:
        return _widened(method.update(model.seen_by(name), state, y[at], seen[at], step), blank, at)

    for k, named in enumerate(places.items() if len(places) > 1 else ()):
        found = only_where(reports[k] & (count == 1), functools.partial(alone, *named), found)
    is_whole = (count >= min(len(places), 2)) | (model.R.foresees & (count == 0))
    return only_where(is_whole, whole, found)
