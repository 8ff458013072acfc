"""The error in a row of inputs: a covariance, or for a dict of inputs a dict of them."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..matrices import Slot, is_stated
from ..step import Step


def _slot(key: Any) -> Slot:
    name = "input_noise" if key is None else f"input_noise[{key!r}]"
    return Slot(name, "kk", is_covariance=True, may_vary=False)


def _by_key(noise: Any) -> dict[Any, Any]:
    return dict(sorted(noise.items())) if isinstance(noise, dict) else {None: noise}


def checked(noise: Any, dtype: Any) -> Any:
    if noise is None:
        return None
    found = {}
    for key, value in _by_key(noise).items():
        slot = _slot(key)
        value = slot.checked(value)
        if value is None or (is_stated(value) and len(value.shape) not in (0, 2)):
            raise ValueError(
                f"`{slot.name}` must be a variance, a covariance matrix (for a diagonal, jnp.diag "
                "or learn.diagonal) or a function of `step` that returns one"
            )
        slot.check(value, {"k": 1} | slot.sizes(value))
        found[key] = jnp.asarray(value, dtype) if eqx.is_array(value) else value
    if not found:
        raise ValueError("`input_noise` is an empty dict: name the inputs that are noisy")
    return found if isinstance(noise, dict) else found[None]


def _noisy_inputs(noise: Any, step: Step) -> dict[Any, Array]:
    if step.u is None:
        raise ValueError("the model has `input_noise`, so it needs `inputs`")
    if isinstance(step.u, dict) != isinstance(noise, dict):
        raise ValueError(
            "`input_noise` must be a dict if `inputs` is one, with a covariance for each input "
            "that is noisy, and only then"
        )
    given = _by_key(step.u)
    for key in _by_key(noise).keys() - given.keys():
        raise ValueError(f"`input_noise` names {key!r}, but `inputs` has only {list(given)}")
    return {key: jnp.asarray(given[key]) for key in _by_key(noise)}


def size(noise: Any, step: Step) -> int:
    return sum(u.size for u in _noisy_inputs(noise, step).values())


def covariance(noise: Any, step: Step, dtype: Any) -> Float[Array, "k k"]:
    """That of the errors of all noisy inputs, laid end to end."""
    blocks = [
        _slot(key).read(_by_key(noise)[key], step, {"k": u.size}, dtype)
        for key, u in _noisy_inputs(noise, step).items()
    ]
    return block_diag(*[(block + block.T) / 2 for block in blocks])


def disturbed(noise: Any, step: Step, errors: Float[Array, " k"]) -> Step:
    """`step` with these errors added to its inputs."""
    changed = {}
    for key, u in _noisy_inputs(noise, step).items():
        changed[key], errors = u + errors[: u.size].reshape(u.shape), errors[u.size :]
    return dataclasses.replace(
        step, u=step.u | changed if isinstance(noise, dict) else changed[None]
    )
