"""A function of many variables as a sum of splines of one variable each."""

import math
import numbers
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg import matmul
from ..checks import check_choice, check_count, finite_numbers, float_dtype
from ..learnable import is_learnable, resolved
from ..learnable.marking import free
from . import ridges
from .basis import Knots, Positions, each, local_basis, most
from .fit_arguments import (
    checked_box,
    checked_knots,
    checked_positions,
    checked_samples,
    sample_function,
)

# The name under which splines appear in a trace, by which they are found inside any function.
SCOPE = "jaxkf_splines"


class Splines(eqx.Module):
    """f(x)[q] = Σⱼ s[q, j](zⱼ) with z = directions @ x + offsets: a model's f, drift or h.

    Each s[q, j] is a spline, by default on evenly spaced knots from -1 to 1. Beyond its outer
    knots it goes on along its tangent. `Splines.fit` is the usual way to make one. The first three
    arguments may be marked.

    Args:
        directions: Shape (J, n).
        coefficients: Of the B-splines, shape (m, J, knots - 1 + degree).
        offsets: Shape (J,); by default zero.
        degree: 1 for linear splines, 2 for quadratic ones, whose slope is continuous.
        positions: For each direction, its own knots: increasing values of z. A direction with
            fewer knots than the others leaves its last coefficients unused.
    """

    directions: Any
    coefficients: Any
    offsets: Any
    degree: int = eqx.field(static=True)
    positions: Positions | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        directions: Any,
        coefficients: Any,
        offsets: Any = None,
        degree: int = 2,
        positions: Any = None,
    ) -> None:
        check_choice("degree", degree, (1, 2))
        dtype = float_dtype(directions, coefficients, offsets)

        def array(name: str, value: Any) -> Any:
            return value if is_learnable(value) else jnp.asarray(finite_numbers(name, value), dtype)

        self.directions = array("directions", directions)
        self.coefficients, self.degree = array("coefficients", coefficients), degree
        count = self.directions.shape[:1]
        self.offsets = jnp.zeros(count, dtype) if offsets is None else array("offsets", offsets)
        shapes = self.directions.shape, self.coefficients.shape, self.offsets.shape
        fits = tuple(map(len, shapes)) == (2, 3, 1) and shapes[1][1:2] == shapes[2] == count
        if not fits or self.knots < 2:
            raise ValueError(
                "`directions`, `coefficients` and `offsets` must have shapes (J, n), (m, J, B) and "
                f"(J,), with B at least {degree + 1}; got {', '.join(map(str, shapes))}"
            )
        self.positions = None if positions is None else checked_positions(positions, count[0])
        if self.positions is not None and most(self.positions) != self.knots:
            raise ValueError(
                f"with up to {most(self.positions)} knots in `positions`, the last axis of "
                f"`coefficients` must have {most(self.positions) - 1 + degree} entries; got shape "
                f"{shapes[1]}"
            )

    @property
    def knots(self) -> int:
        """The number of knots of the direction that has the most."""
        return self.coefficients.shape[-1] + 1 - self.degree

    def __call__(self, x: Float[Array, "*rows n"], step: Any = None) -> Float[Array, "*rows m"]:
        x = jnp.atleast_1d(jnp.asarray(x))
        with jax.named_scope(SCOPE):
            return jnp.vectorize(lambda x: self.derivatives(x)[0], signature="(n)->(m)")(x)

    def derivatives(
        self, x: Float[Array, " n"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m J"], Float[Array, "m J"]]:
        """The value, and each spline's first and second derivative with respect to its z."""
        if x.shape != self.directions.shape[1:]:
            raise ValueError(
                f"these splines take {self.directions.shape[1]} states, got shape {x.shape}"
            )
        dtype = float_dtype(x)
        plain = resolved(self, dtype)
        z = matmul(plain.directions, x.astype(dtype)) + plain.offsets
        cell, basis = local_basis(jnp, z, self.positions or self.knots, self.degree)
        columns = cell[:, None] + np.arange(self.degree + 1, dtype=np.int32)[None, :]
        near = plain.coefficients.at[:, np.arange(len(z), dtype=np.int32)[:, None], columns].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        heights, slopes, bends = (jnp.sum(near * part[None], -1) for part in basis)
        return jnp.sum(heights, 1), slopes, bends

    @classmethod
    def fit(
        cls,
        function: Any = None,
        box: Any = None,
        *,
        samples: Any = None,
        knots: Any = 9,
        degree: int = 2,
        power: int = 3,
        directions: Any = None,
        solve: str = "splines",
        smoothing: float | None = None,
        scale: Any = None,
        learn_directions: bool = False,
    ) -> Self:
        """Least-squares splines, with their coefficients marked learnable.

        Args:
            function: A function of x, or of (x, step), which is then read at step 0.
            box: A pair (low, high) for each state. The knots span it.
            samples: In place of `function`, arrays (x, y) of shapes (N, n) and (N, m). `box` is
                then by default the smallest that holds x.
            knots: How many evenly spaced knots each spline has, the ends included. Or a list with
                an entry for each direction c: such a count, or the knots' values of c·x. Those need
                `directions` as a matrix, unless there is one state.
            degree: 1 or 2.
            power: The degree of the polynomials that the default directions can represent.
            directions: A matrix with a row for each, or how many of the simplest to take.
            solve: "splines" solves for all the splines' coefficients. The other two first fit a sum
                of terms K (c·x + d)ᵖ, then replace each power by a spline: "weights" solves for K
                with integer c and d; "directions" fixes K, and trains c and d for each output.
            smoothing: For "splines", the weight of a roughness penalty, by default 1e-6. Raise it
                toward 1 for noisy samples.
            scale: For `fit` and `tune`, the size of a notable change in each output. By default
                the output's root mean square, or 1 if that is zero.
            learn_directions: Whether to mark the directions and offsets too.
        """
        power = check_count("power", power)
        check_choice("degree", degree, (1, 2))
        check_choice("solve", solve, ("splines", "weights", "directions"))
        check_choice("learn_directions", learn_directions, (False, True))
        if smoothing is not None and (solve != "splines" or not 0 <= smoothing < math.inf):
            raise ValueError(f'`smoothing` needs solve="splines" and a number ≥ 0; got {smoothing}')
        if (function is None) == (samples is None) or (samples is None and box is None):
            raise ValueError("Splines.fit needs either `function` and `box`, or `samples`")
        if samples is None:
            box = checked_box(box)
        else:
            x, y, box = checked_samples(samples, box)
        centre, reach = box.mean(1), np.ptp(box, axis=1) / 2
        rows = _directions(directions, reach, power, solve)
        knots = checked_knots(knots, len(rows), _stated(directions, len(box), solve), box)
        if samples is None:
            x, y = sample_function(function, box, _points_needed(knots, len(rows)))

        inside = (x - centre) / reach
        if solve == "splines":
            z = inside @ (rows.T / np.abs(rows).sum(1))
            weight = 1e-6 if smoothing is None else smoothing
            coefficients = ridges.solve_splines(z, y, knots, degree, weight)
        else:
            solver = ridges.solve_weights if solve == "weights" else ridges.solve_directions
            powers = solver(inside, y, rows, power)
            if solve == "directions" and not isinstance(knots, int):
                knots *= y.shape[1]  # each output now has directions of its own
            rows, coefficients = powers.directions, ridges.spline_step(powers, knots, degree)
        rows = rows / np.abs(rows).sum(1, keepdims=True) / reach
        # Each output is a sum over the directions, so each gets a share of the change.
        marked = free(coefficients, scale=_scale(scale, y)[:, None, None] / (2 * len(rows)))
        positions = None if isinstance(knots, int) else knots
        if not learn_directions:
            return cls(rows, marked, -rows @ centre, degree, positions)
        turned, shifted = free(rows, scale=0.1 / reach[None, :]), free(-rows @ centre, scale=0.1)
        return cls(turned, marked, shifted, degree, positions)


def _directions(given: Any, reach: np.ndarray, power: int, solve: str) -> np.ndarray:
    """The directions in the box's own units, in which it is the cube [-1, 1]ⁿ."""
    n = len(reach)
    if given is None:
        rows = ridges.spanning_directions(n, power)
        # With its weights fixed, a sum needs a term for each coefficient of the polynomial.
        return np.resize(rows, (math.comb(n + power, n), n)) if solve == "directions" else rows
    if isinstance(given, numbers.Integral):
        rows = ridges.simplest_directions(n, check_count("directions", given))
        return np.resize(rows, (int(given), n)) if solve == "directions" else rows
    rows = np.asarray(finite_numbers("directions", given), float)
    if rows.ndim != 2 or rows.shape[1] != n or not len(rows) or not rows.any(1).all():
        raise ValueError(
            f"`directions` must be a count, or have shape (J, {n}) and no row of zeros; got "
            f"{rows.tolist()}"
        )
    rows = rows * reach
    return rows / np.abs(rows).max(1, keepdims=True)


def _stated(given: Any, n: int, solve: str) -> Any:
    """The directions as the user knows them, if the fit keeps them."""
    if solve == "directions":
        return None
    return given if np.ndim(given) == 2 else [[1.0]] if n == 1 else None


def _points_needed(knots: Knots, directions: int) -> int:
    narrowest = min(np.diff(own).min() for own in each(knots, directions))
    cells = min(round(2 / narrowest), 8 * most(knots))
    return max(1024, 8 * directions * (max(cells, most(knots) - 1) + 2))


def _scale(given: Any, y: np.ndarray) -> np.ndarray:
    if given is None:
        sizes = np.sqrt(np.mean(y**2, 0))
        return np.where(sizes > 0, sizes, 1)
    sizes = np.asarray(finite_numbers("scale", given), float)
    if sizes.shape not in ((), y.shape[1:]) or not np.all(sizes > 0):
        raise ValueError(f"`scale` must be a positive number, or {y.shape[1]} of them; got {given}")
    return np.broadcast_to(sizes, y.shape[1:])
