"""What `Splines.fit` is given, checked and turned into points and values."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..checks import check_count, finite_numbers, first_index
from ..learnable import values
from ..sde.model import takes_state
from ..step import Step
from .basis import Knots, Positions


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


def _entries(name: str, given: Any, count: int, what: str) -> list[Any]:
    if not hasattr(given, "__len__") or len(given) != count:
        raise ValueError(
            f"`{name}` must have an entry for each of the {count} directions, {what}; got {given!r}"
        )
    return list(given)


def _increasing(name: str, given: Any) -> np.ndarray:
    knots = np.asarray(finite_numbers(name, given), float)
    if knots.ndim != 1 or len(knots) < 2 or not np.all(np.diff(knots) > 0):
        raise ValueError(f"`{name}` must be two or more increasing positions, got {given!r}")
    return knots


def checked_positions(positions: Any, count: int) -> Positions:
    entries = _entries("positions", positions, count, "a list of its knots")
    return tuple(
        tuple(_increasing(f"positions[{j}]", entry).tolist()) for j, entry in enumerate(entries)
    )


def checked_knots(knots: Any, count: int, directions: Any, box: np.ndarray) -> Knots:
    """The knots in z, which runs from -1 to 1 over the box.

    `directions` is the matrix in whose units positions are given, or None if there is none.
    """
    if not isinstance(knots, list | tuple) and np.ndim(knots) == 0:
        return check_count("knots", knots, 2)
    found = []
    for j, entry in enumerate(_entries("knots", knots, count, "a count or a list of positions")):
        if np.ndim(entry) == 0:
            found.append(np.linspace(-1, 1, check_count(f"knots[{j}]", entry, 2)))
        elif directions is None:
            raise ValueError(
                f"`knots[{j}]` holds positions, which are values of c·x and so need known "
                'directions c: give `directions` as a matrix, and not solve="directions"'
            )
        else:
            row = np.asarray(directions, float)[j]
            centre, reach = row @ box.mean(1), np.abs(row) @ np.ptp(box, axis=1) / 2
            found.append((_increasing(f"knots[{j}]", entry) - centre) / reach)
    return checked_positions(found, count)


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
    # The second argument of a function such as np.sin is where to put its result.
    wants_step = takes_state(function) and not isinstance(function, np.ufunc)
    function, rest = values(function), (step,) * wants_step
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
