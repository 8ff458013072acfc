"""The forms that a model's matrix or vector can take, and how each is read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..compiler.calls.snapshot import call_user
from ..linalg import diagonal_matrix, symmetrize
from .checks import binds, check_covariance, check_function, finite_numbers
from .learnable import MARK_IN_PARAMS, Diagonal, is_learnable, marks, values

_MEANINGS = {"n": "state", "m": "observed component", "k": "input"}


def _called(function: Any, *args: Any) -> Any:
    """A model's function, whose last argument is the step."""
    try:
        return call_user(function, *args)
    except (TypeError, ValueError, AttributeError) as error:
        if args[-1].u is None and "None" in str(error):
            error.add_note("If the model reads step.u: that is None, since no inputs were given.")
        raise


def is_stated(value: Any) -> bool:
    """Whether an argument is an array or a mark, and not left out or to be computed."""
    return not (value is None or callable(value) or isinstance(value, str))


def needs_state(value: Any) -> bool:
    """Whether an argument is a function of (x, step), which `step` alone would not satisfy."""
    return callable(value) and not binds(value, 1) and binds(value, 2)


def evaluate(name: str, function: Any, x: Array, step: Any, size: int | None, why: str) -> Array:
    """A user's function of (x, step) as a vector of `x`'s dtype, and of any given `size`."""
    result = jnp.asarray(_called(values(function), x, step), x.dtype)
    if result.ndim > 1 or result.size != (size or result.size):
        expected = "a vector" if size is None else f"shape ({size},), {why}"
        raise ValueError(f"`{name}` must return {expected}; it returned shape {result.shape}")
    return result.reshape(-1)


class Slot(NamedTuple):
    """An argument of a model, with a letter for each axis: n states, m observed, k inputs."""

    name: str
    axes: str
    is_covariance: bool = False
    may_vary: bool = True  # whether it may be a stack
    arguments: tuple[str, ...] | None = ("step",)  # of a function; None if the model checks them
    may_need_state: bool = False
    is_required: bool = True
    is_loading: bool = False  # whether it takes sources of noise to errors

    @property
    def has_error_rows(self) -> bool:
        """Whether it has three rows for a quaternion's four entries."""
        return self.is_covariance or self.is_loading

    def checked(self, value: Any) -> Any:
        """A function, a mark or None as it is; anything else as an array of finite numbers."""
        if callable(value) and self.arguments and not (self.may_need_state and needs_state(value)):
            check_function(self.name, value, self.arguments)
        if value is None or callable(value) or is_learnable(value):
            return value
        if isinstance(value, list | tuple) and marks(value):
            raise TypeError(f"`{self.name}` is a list with a learnable entry. {MARK_IN_PARAMS}")
        array = finite_numbers(self.name, value)
        if array.size == 0:
            raise ValueError(f"`{self.name}` is empty: it has shape {array.shape}")
        return array

    def sizes(self, value: Any) -> dict[str, int]:
        """The sizes that the value's shape states beyond doubt."""
        if not is_stated(value) or len(value.shape) < len(self.axes):
            return {}
        return dict(zip(self.axes, value.shape[-len(self.axes) :], strict=True))

    def is_stack(self, shape: tuple[int, ...], sizes: Mapping[str, int | None]) -> bool:
        if len(shape) != 1 or not self.may_vary:
            return self.may_vary and len(shape) > len(self.axes)
        # A flat list is a number for each step, unless it is the vector, row or column expected.
        if len(self.axes) == 1:
            return sizes.get(self.axes) == 1 and shape != (1,)
        return shape != (1,) and self._as_row_or_column(shape[0], sizes) is None

    def check_rows(
        self, value: Any, sizes: Mapping[str, int], steps: int | None, where: str
    ) -> None:
        """Refuse a stack that does not suit the series, and name what else it may have meant."""
        count, name = value.shape[0], f"`{self.name}`{where}"
        self._refuse_ambiguous(value.shape, sizes)
        if steps in (None, count):
            return
        if len(value.shape) > 1:
            raise ValueError(
                f"{name} is a stack, so it needs a row for each of the {steps} steps; it has shape "
                f"{value.shape}"
            )
        if len(self.axes) == 1:
            cure = f"As one vector, it needs an entry for each {_MEANINGS[self.axes]}"
        elif len(set(self.axes)) == 1:
            cure = f"For a diagonal, give jnp.diag({self.name})"
        else:
            cure = f"For one row or column, give a matrix of shape (1, {count}) or ({count}, 1)"
        if "n" in self.axes and sizes["n"] == 1:
            cure += f". The model was taken to have one state: for {count}, give `m0` as a vector"
        raise ValueError(
            f"{name} is a flat list of {count} numbers, where one was expected for each of the "
            f"{steps} steps. {cure}"
        )

    def _refuse_ambiguous(self, shape: tuple[int, ...], sizes: Mapping[str, int | None]) -> None:
        if len(shape) == 1 and len(self.axes) == 2 and shape[0] == sizes.get(self.axes[0]):
            raise ValueError(
                f"`{self.name}` is a flat list of {shape[0]} numbers, which could be a diagonal or "
                "a number for each step: give a matrix (jnp.diag, learn.diagonal) or a stack of "
                "matrices"
            )

    def _as_row_or_column(self, length: int, sizes: Mapping[str, int | None]) -> Any:
        wanted = tuple(sizes.get(axis) for axis in self.axes)
        fits = [(1, length), (length, 1)]
        return next((shape for shape in fits if shape == wanted), None)

    def check(self, value: Any, sizes: Mapping[str, int | None]) -> None:
        """Refuse a shape that does not suit `sizes`, or a covariance that is not one."""
        if not is_stated(value):
            return
        shape = value.shape
        if self.is_stack(shape, sizes):
            self._refuse_ambiguous(shape, sizes)
            shape = shape[1 + (len(shape) == len(self.axes) + 2) :]
        self._matched(shape, sizes, f"got shape {value.shape}")
        if self.is_covariance and not isinstance(value, Diagonal):
            check_covariance(self.name, values(value))

    def _matched(self, shape: tuple[int, ...], sizes: Mapping[str, int | None], got: str) -> Any:
        """The full shape that a value of `shape` stands for."""
        stated = dict(zip(self.axes, shape, strict=True)) if len(shape) == len(self.axes) else {}
        first = sizes.get(self.axes[0])
        wanted = tuple(sizes.get(axis) or stated.get(axis, first) for axis in self.axes)
        number = shape == () or (shape == (1,) and len(self.axes) == 2)
        flat = len(shape) == 1 and len(self.axes) == 2 and self._as_row_or_column(shape[0], sizes)
        if shape == wanted or flat or (number and len(set(wanted)) == 1):
            return wanted
        meaning = " and a column for each ".join(_MEANINGS[axis] for axis in self.axes)
        each = "a row" if len(self.axes) == 2 else "an entry"
        if sizes.get(f"{self.axes[0]} quaternions"):
            meaning += " (three for a quaternion, and not four)"
        raise ValueError(
            f"`{self.name}` must have shape {wanted}, {each} for each {meaning}; {got}"
        )

    def read(
        self, value: Any, step: Any, sizes: Mapping[str, int | None], dtype: Any, *state: Any
    ) -> Array:
        """The matrix or vector at this step, and at the `state` if it is a function of that."""
        if callable(value):
            array = jnp.asarray(_called(value, *state, step), dtype)
            got = f"the function returned shape {array.shape}"
            if "n" in self.axes and sizes["n"] == 1:
                cure = "`P0` or `Q` as a matrix" if self.name == "m0" else "`m0` as a vector"
                got += f" (if there is more than one state, give {cure})"
        else:
            array = jnp.asarray(values(value), dtype)
            got = f"got shape {array.shape}"
            array = array[step.index] if self.is_stack(array.shape, sizes) else array
        shape = self._matched(array.shape, sizes, got)
        if array.size < np.prod(shape):
            vector = jnp.broadcast_to(array, shape[:1])
            return vector if len(shape) == 1 else diagonal_matrix(vector)
        return array.reshape(shape)

    def symmetric(self, value: Any) -> Any:
        """Filters read one triangle; this gives both their share of the gradient."""
        wanted = self.is_covariance and not callable(value) and np.ndim(value) >= 2
        return symmetrize(value) if wanted else value
