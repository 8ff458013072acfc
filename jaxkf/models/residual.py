"""A known function with a learned correction."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..linalg import matmul
from .checks import check_count, check_function, check_key, finite_numbers, float_dtype, numbers_of
from .learnable import values
from .learnable.marking import free
from .network import Network, features, layer
from .space import check_angles
from .splines.function import Splines
from .step import Step

Function = Callable[[Array, Step], Any]
_SHARE = 0.02  # of a state's spread: the size of correction expected by default
_MOST_TERMS = 1000


def _typical(states: Any) -> Float[np.ndarray, "*rows n"]:
    array = np.asarray(numbers_of("states", states), float)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim not in (2, 3) or np.isinf(array).any():
        raise ValueError(
            f"`states` must be finite, of shape (T, n) or (B, T, n); got {array.shape}"
        )
    if (np.sum(~np.isnan(array.reshape(-1, array.shape[-1])), 0) < 2).any():
        raise ValueError(
            "`states` needs at least two values of every coordinate; without the truth, give a "
            "filter's `mean`"
        )
    return array


def _scale(scale: Any, states: np.ndarray) -> np.ndarray:
    spread = np.nanstd(states.reshape(-1, states.shape[-1]), 0)
    if scale is None:
        return _SHARE * spread
    scale = np.asarray(finite_numbers("scale", scale), float)
    if scale.ndim > 1 or (scale < 0).any() or not scale.any():
        raise ValueError(f"`scale` must be a positive number or a vector of sizes, got {scale}")
    return scale if scale.ndim else np.full_like(spread, scale)


class Scaled(eqx.Module):
    function: Function
    scale: Float[Array, " n"]

    def __call__(self, x: Float[Array, " n"], step: Step) -> Array:
        return self.scale * self.function(x, step)


def _monomials(z: Any, power: int) -> list[Any]:
    """Every product of at most `power` of the entries of `z`, by rising degree."""
    terms: dict[tuple[int, ...], Any] = {(): z[0] ** 0}
    for degree in range(1, power + 1):
        for factors in itertools.combinations_with_replacement(range(len(z)), degree):
            terms[factors] = terms[factors[:-1]] * z[factors[-1]]
    return list(terms.values())


class Monomials(eqx.Module):
    """A polynomial in (x - center) / spread, with a column of `weights` for each term."""

    center: Float[Array, " n"]
    spread: Float[Array, " n"]
    weights: Any
    power: int = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"], step: Step) -> Array:
        if jnp.shape(x) != self.center.shape:
            raise ValueError(
                f"this polynomial takes {len(self.center)} states, got shape {jnp.shape(x)}"
            )
        z = list((x - self.center) / self.spread)
        return matmul(self.weights, jnp.stack(_monomials(z, self.power)))


class Residual(eqx.Module):
    """`known(x, step) + correction(x, step)`: a model's `f`, `h` or `drift` that can learn more.

    `Residual.network`, `splines` and `polynomial` make a marked correction that starts at zero.
    It is also the way to add a known signal to `Splines`, so that `SplineFilter` sees both parts.

    Args:
        known: The function as far as it is known.
        correction: Any function of (x, step), such as an Equinox module with marked values.
    """

    known: Function
    correction: Function

    def __init__(self, known: Function, correction: Function) -> None:
        self.known = check_function("known", known)
        self.correction = check_function("correction", correction)

    def __call__(self, x: Float[Array, " n"], step: Step) -> Array:
        parts = (values(self.known)(x, step), values(self.correction)(x, step))
        known, correction = (jnp.atleast_1d(jnp.asarray(part)) for part in parts)
        if known.shape != correction.shape:
            raise ValueError(
                f"the known function returns shape {known.shape} and its correction "
                f"{correction.shape}; `scale` needs an entry for each component"
            )
        return known + correction

    @classmethod
    def network(
        cls,
        known: Function,
        states: Any,
        *,
        key: PRNGKeyArray | None = None,
        hidden: int = 16,
        scale: Any = None,
        inputs: Any = None,
        angles: Sequence[int] = (),
    ) -> "Residual":
        """Correct `known` by a network with one hidden layer.

        Args:
            known: The function as far as it is known.
            states: Typical states, true or estimated, of shape (T, n) or (B, T, n). They give
                only the units: each coordinate's centre and spread.
            key: A random key, for the first weights.
            hidden: The width of the layer.
            scale: The expected size of the correction, for each component of the result; zero
                leaves one alone. By default 2% of each state's spread, which suits an `f`.
            inputs: The inputs that go with `states`, if the correction is to read `step.u` too.
            angles: Indices of the states that are angles, and enter by sine and cosine.
        """
        key, hidden = check_key(key, "Residual.network"), check_count("hidden", hidden)
        dtype, states = float_dtype(states), _typical(states)
        angles = tuple(check_count("angles", index, 0) for index in angles)
        check_angles("angles", angles, states.shape[-1])
        columns = inputs if isinstance(inputs, dict) else {} if inputs is None else {"": inputs}
        columns = {name: numbers_of("inputs", column) for name, column in columns.items()}
        for column in columns.values():
            if column.shape[: states.ndim - 1] != states.shape[:-1]:
                raise ValueError(
                    f"`inputs` must begin with shape {states.shape[:-1]}, like `states`; got "
                    f"{column.shape}"
                )
        z = features(states, columns, angles)
        z, scale = z.reshape(-1, z.shape[-1]), _scale(scale, states)
        center, spread = np.nanmean(z, 0), np.nanstd(z, 0)
        spread = np.where(spread > 1e-12 * np.abs(center), spread, np.abs(center) + (center == 0))
        network = Network(
            jnp.asarray(center, dtype),
            jnp.asarray(spread, dtype),
            jnp.asarray(scale, dtype),
            layer(len(center), hidden, dtype, key),
            layer(len(center) + hidden, len(scale), dtype, None),
            angles,
            inputs is not None,
        )
        return cls(known, network)

    @classmethod
    def splines(
        cls, known: Function, states: Any, *, knots: Any = 4, power: int = 3, scale: Any = None
    ) -> "Residual":
        """Correct `known` by quadratic `Splines`, whose knots span the `states`.

        Args:
            known: The function as far as it is known.
            states: As in `network`.
            knots: As in `Splines.fit`.
            power: The degree of the polynomials that the splines' directions can represent.
            scale: As in `network`.
        """
        dtype, states = float_dtype(states), _typical(states)
        rows, scale = states.reshape(-1, states.shape[-1]), _scale(scale, states)
        box = np.column_stack([np.nanmin(rows, 0), np.nanmax(rows, 0)])
        if not np.ptp(box, axis=1).all():
            raise ValueError("`states` must vary in every coordinate, for the knots to span them")
        corners = box.T, np.zeros((2, len(scale)))
        shape = Splines.fit(samples=corners, knots=knots, power=power)
        directions, offsets = (jnp.asarray(x, dtype) for x in (shape.directions, shape.offsets))
        zeros = np.zeros(shape.coefficients.shape, dtype)
        marked = free(zeros, scale=0.5 / len(directions))
        splines = Splines(directions, marked, offsets, positions=shape.positions)
        return cls(known, Scaled(splines, jnp.asarray(scale, dtype)))

    @classmethod
    def polynomial(
        cls, known: Function, states: Any, *, power: int = 3, scale: Any = None
    ) -> "Residual":
        """Correct `known` by a polynomial in the states.

        Beyond the `states` it goes on curving, where the other two corrections turn straight. That
        is right for a law such as a cubic spring's, and can make any other model unstable.

        Args:
            known: The function as far as it is known.
            states: As in `network`.
            power: The polynomial's degree.
            scale: As in `network`.
        """
        dtype, states, power = float_dtype(states), _typical(states), check_count("power", power)
        rows, scale = states.reshape(-1, states.shape[-1]), _scale(scale, states)
        if (count := math.comb(rows.shape[1] + power, power)) > _MOST_TERMS:
            raise ValueError(
                f"a polynomial of degree {power} in {rows.shape[1]} states has {count} terms: "
                "lower `power`, or use `Residual.network`"
            )
        if not (np.nanmax(rows, 0) > np.nanmin(rows, 0)).all():
            raise ValueError("`states` must vary in every coordinate, to give each its unit")
        center, spread = np.nanmean(rows, 0), np.nanstd(rows, 0)
        terms = _monomials(np.nan_to_num((rows - center) / spread).T, power)
        sizes = np.array([max(np.sqrt(np.mean(term**2)), 1) for term in terms])
        weights = free(np.zeros((len(scale), count), dtype), scale=1 / sizes)
        whole = Monomials(jnp.asarray(center, dtype), jnp.asarray(spread, dtype), weights, power)
        return cls(known, Scaled(whole, jnp.asarray(scale, dtype)))
