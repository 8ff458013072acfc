"""Models that switch between modes: as users give them, and as a run needs them."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .base import AbstractModel, check_model
from .checks import check_covariance, finite_numbers, float_dtype, is_traced
from .learnable import is_learnable, values
from .matrices import is_stated
from .modules import with_fields
from .step import Step

M = TypeVar("M", bound=AbstractModel)
Modes = Sequence[Mapping[str, Any] | AbstractModel]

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
    "density",
    "process_density",
    "encoder",
    "bounds",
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


def _checked_modes(modes: Any) -> tuple[Any, ...]:
    if not isinstance(modes, Sequence) or isinstance(modes, str) or len(modes) < 2:
        raise ValueError(f"`modes` must be a list of at least two modes, got {modes!r}")
    if any(isinstance(mode, AbstractModel) and mode.modes is not None for mode in modes):
        raise ValueError("one of `modes` switches itself: list its modes beside the others")
    return tuple(
        mode if isinstance(mode, AbstractModel) else _checked_changes(f"modes[{i}]", mode)
        for i, mode in enumerate(modes)
    )


def _checked_probabilities(name: str, given: Any, shapes: tuple[tuple[int, ...], ...]) -> Any:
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


def checked_chain(modes: Any, transition: Any, probabilities: Any) -> dict[str, Any]:
    """The arguments that `Switching` and `IMM` share, as their fields."""
    modes = _checked_modes(modes)
    count = len(modes)
    transition = _checked_probabilities("transition", transition, ((), (count,), (count, count)))
    probabilities = [1 / count] * count if probabilities is None else probabilities
    probabilities = _checked_probabilities("probabilities", probabilities, ((count,),))
    return {"modes": modes, "transition": transition, "probabilities": probabilities}


def Switching(model: M, modes: Modes, transition: Any = 0.95, *, probabilities: Any = None) -> M:
    """A copy of `model` that switches between `modes` at random. Its default method is `IMM`.

    A step's mode governs the move into it and its observation. The copy has the fields `modes`,
    `transition` and `probabilities`, and any marks in them are learned like its others.

    Args:
        model: What the modes change. If it switches already, its modes are replaced.
        modes: As in `IMM`.
        transition: As in `IMM`.
        probabilities: As in `IMM`.
    """
    check_model("model", model)
    chain = checked_chain(modes, transition, probabilities)
    if any(getattr(each, "observed", None) == "continuous" for each in (model, *modes)):
        raise ValueError('a model with observed="continuous" cannot switch')
    for i, mode in enumerate(modes):
        _check_names(f"modes[{i}]", mode, model)
        for name in ("density", "process_density") if isinstance(mode, AbstractModel) else ():
            if type(getattr(mode, name)) is not type(getattr(model, name)):
                raise ValueError(f"`modes[{i}]` must have the same kind of `{name}` as the model")
    return with_fields(model, **chain)


class Chain(NamedTuple):
    """The modes as resolved models, and the transition as a matrix. No row need sum to 1."""

    modes: tuple[AbstractModel, ...]
    transition: Float[Array, "K K"]
    probabilities: Float[Array, " K"]


def chain_of(holder: Any, model: AbstractModel, step: Step) -> Chain:
    """That of a switching model or an `IMM`, for a resolved `model` and its first step."""
    base = with_fields(model, modes=None, transition=None, probabilities=None)
    modes = tuple(_as_model(f"modes[{i}]", m, base, step) for i, m in enumerate(holder.modes))
    count, matrix = len(modes), holder.transition
    if matrix.ndim < 2:
        stay = jnp.broadcast_to(matrix, count)[:, None]
        matrix = jnp.where(np.eye(count, dtype=bool), stay, (1 - stay) / (count - 1))
    return Chain(modes, matrix, holder.probabilities)


def modes_of(model: AbstractModel, step: Step) -> tuple[AbstractModel, ...]:
    """The modes of a resolved model, which is its own only one if it does not switch."""
    return (model,) if model.modes is None else chain_of(model, model, step).modes


def _check_names(place: str, mode: Any, model: AbstractModel) -> None:
    names = list(inspect.signature(type(model).__init__).parameters)[1:]
    if isinstance(mode, Mapping) and (unknown := [name for name in mode if name not in names]):
        raise ValueError(
            f"`{place}` changes {unknown[0]!r}, but a {type(model).__name__} has no such "
            f"argument; it has {', '.join(name for name in names if name not in _SHARED)}"
        )


def _as_model(place: str, mode: Any, model: AbstractModel, step: Step) -> AbstractModel:
    """A mode as a resolved model, checked against the one that the verb was given."""
    if not isinstance(mode, AbstractModel):
        _check_names(place, mode, model)
        mode = model.replace(**mode)
    elif mode.encoder is not None and model.encoder is None:
        raise ValueError(f"`{place}` has an `encoder`, which the model itself must have")
    mode = with_fields(mode.resolved(model.dtype), encoder=model.encoder)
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
    return with_fields(step, params=mode.params)
