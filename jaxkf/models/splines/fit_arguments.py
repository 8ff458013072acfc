"""What `Splines.fit` is given, checked and turned into points and values."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..checks import finite_numbers, first_index
from ..learnable import values
from ..sde.model import takes_state
from ..step import Step


def checked_box(box: Any, n: int | None = None) -> Float[np.ndarray, "n 2"]:
    limits = np.atleast_2d(np.asarray(finite_numbers("box", box), float))
    if limits.shape != (n or len(limits), 2) or not np.all(limits[:, 0] < limits[:, 1]):
        each = f"of the {n} states" if n else "state"
        raise ValueError(
            f"`box` must be a pair (low, high), with low < high, for each {each}, such as "
            f"[(-3, 3), (0, 1)]; got {limits.tolist()}"
        )
    return limits


def checked_samples(samples: Any, box: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, the values, and the box: by default the smallest that holds the points."""
    if not isinstance(samples, tuple | list) or len(samples) != 2:
        raise TypeError("`samples` must be a pair (x, y) of arrays with a row for each sample")
    x, y = (np.asarray(finite_numbers(f"samples[{i}]", v), float) for i, v in enumerate(samples))
    if not (x.ndim in (1, 2) and y.ndim in (1, 2) and len(x) == len(y) > 1):
        raise ValueError(
            "`samples` must be (x, y) of shapes (N, n) and (N, m), with N at least 2; got "
            f"{x.shape} and {y.shape}"
        )
    x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
    if box is None:
        if not np.ptp(x, axis=0).all():
            state = np.argmin(np.ptp(x, axis=0))
            raise ValueError(f"state {state} is the same in all `samples`, so give a `box`")
        box = np.column_stack([x.min(0), x.max(0)])
    return x, y, checked_box(box, x.shape[1])


def sample_function(function: Any, box: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """At least this many evenly spread points of the box, and the function's values there."""
    from scipy.stats import qmc

    if not callable(function):
        raise TypeError(
            f"`function` must be a function of (x, step) or of x, got {type(function).__name__}; "
            "give data as samples=(x, y)"
        )
    unit = qmc.Sobol(len(box), seed=0).random_base2(math.ceil(math.log2(least)))
    x = jnp.asarray(qmc.scale(unit, *box.T))
    step = Step(jnp.int32(0), jnp.zeros((), x.dtype), jnp.ones((), x.dtype))
    function, rest = values(function), (step,) * takes_state(function)
    y: Any
    try:
        y = jax.jit(jax.vmap(lambda x: jnp.asarray(function(x, *rest))))(x)
    except jax.errors.JAXTypeError:  # written with NumPy, or with branches
        y = [function(point, *rest) for point in np.asarray(x)]
    points, y = np.asarray(x, float), np.asarray(y, float)
    if y.ndim > 2:
        raise ValueError(f"`function` must return a vector; it returned shape {y.shape[1:]}")
    if not np.isfinite(y).all():
        where = points[first_index(~np.isfinite(y))[0]]
        raise ValueError(f"`function` is not finite at {where}, which is inside `box`")
    return points, y.reshape(len(y), -1)
