"""The modes of a switching model and their probabilities, as users give them."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...models import AbstractModel, Step
from ...models.checks import check_covariance, finite_numbers, float_dtype, is_traced
from ...models.learnable import is_learnable, values
from ...models.matrices import is_stated
from ..weighted_points import LOG_ZERO

# What all modes have in common with the model that the verb is given.
_SHARED = (
    "dt",
    "predict_first",
    "state_angles",
    "observed_angles",
    "observed",
    "diffuse",
    "state_quaternions",
    "observed_quaternions",
)
_NOT_ARRAYS = ("params", "scheme", "substeps")


def _array(name: str, value: Any) -> Any:
    if is_learnable(value):
        return value
    return jnp.asarray(finite_numbers(name, value), float_dtype(value))


def _checked_changes(place: str, changes: Any) -> dict[str, Any]:
    if not isinstance(changes, Mapping):
        raise TypeError(
            f'`{place}` must be a model, or a dict of changes to one such as {{"Q": 10.0}}; got '
            f"{changes!r}"
        )
    checked = {}
    for name, value in changes.items():
        if name in _SHARED:
            raise ValueError(f"`{place}` cannot change `{name}`, which all modes share")
        plain = not is_stated(value) or isinstance(value, dict) or name in _NOT_ARRAYS
        checked[name] = value if plain else _array(f"{place}[{name!r}]", value)
        if name in ("Q", "R", "P0") and not plain:
            check_covariance(f"{place}[{name!r}]", values(checked[name]))
    return checked


def checked_modes(modes: Any) -> tuple[Any, ...]:
    if not isinstance(modes, Sequence) or isinstance(modes, str) or len(modes) < 2:
        raise ValueError(f"`modes` must be a list of at least two modes, got {modes!r}")
    return tuple(
        mode if isinstance(mode, AbstractModel) else _checked_changes(f"modes[{i}]", mode)
        for i, mode in enumerate(modes)
    )


def checked_probabilities(name: str, given: Any, shapes: tuple[tuple[int, ...], ...]) -> Any:
    """Probabilities of one of these shapes. In the last shape, each row is a distribution."""
    array = _array(name, given)
    if array.shape not in shapes:
        raise ValueError(
            f"`{name}` must have shape {' or '.join(map(str, shapes))}, for {shapes[-1][0]} "
            f"modes; got shape {array.shape}"
        )
    if is_traced(array):
        return array
    known, whole = np.asarray(array), array.shape == shapes[-1]
    # A marked distribution is normalised as it moves, so one that was learned is welcome back.
    free = whole and is_learnable(array)
    if (known < 0).any() or (not free and (known > 1).any()):
        raise ValueError(f"`{name}` must hold probabilities, from 0 to 1; got {known}")
    if whole and not free and not np.allclose(known.sum(-1), 1, atol=1e-4):
        each = "each row of " if known.ndim == 2 else ""
        raise ValueError(f"{each}`{name}` must sum to 1, got {known.sum(-1)}")
    return array


def log_probabilities(shares: Float[Array, "*rows K"]) -> Float[Array, "*rows K"]:
    """The logarithms of each row over its sum; NaN if an optimiser has made a share negative."""
    shares = shares / jnp.sum(shares, -1, keepdims=True)
    return jnp.where(shares == 0, LOG_ZERO, jnp.log(jnp.where(shares == 0, 1, shares)))


def as_model(place: str, mode: Any, model: AbstractModel, step: Step) -> AbstractModel:
    """A mode as a resolved model, checked against the one that the verb was given."""
    if not isinstance(mode, AbstractModel):
        names = list(inspect.signature(type(model).__init__).parameters)[1:]
        if unknown := [name for name in mode if name not in names]:
            raise ValueError(
                f"`{place}` changes {unknown[0]!r}, but a {type(model).__name__} has no such "
                f"argument; it has {', '.join(name for name in names if name not in _SHARED)}"
            )
        mode = model.replace(**mode)
    mode = mode.resolved(model.dtype)
    facts = {
        "number of states": lambda m: m.state_size,
        "number of observed components": lambda m: m.observation_size(own_step(m, step)),
        "`predict_first`": lambda m: m.predict_first,
        "`state_angles`": lambda m: m.state_angles,
        "`observed_angles`": lambda m: m.observed_angles,
        "`state_quaternions`": lambda m: m.state_quaternions,
        "`observed_quaternions`": lambda m: m.observed_quaternions,
        "`diffuse`": lambda m: m.diffuse_errors.tolist(),
    }
    for name, read in facts.items():
        if read(mode) != read(model):
            raise ValueError(
                f"`{place}` must have the model's {name}, {read(model)}; it has {read(mode)}"
            )
    return mode.started(own_step(mode, step))


def own_step(mode: AbstractModel, step: Step) -> Step:
    return Step(step.index, step.t, step.dt, step.u, mode.params, step.key)
