"""Checks of `MomentFilter`'s arguments."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...models.checks import check_count, finite_numbers, is_traced
from ...models.learnable import is_learnable, values

Powers = tuple[int, ...]


def checked_indices(name: str, given: Any) -> tuple[int, ...]:
    """Distinct indices of states, in ascending order."""
    return tuple(sorted({check_count(name, index, 0) for index in np.ravel(given).tolist()}))


def checked_moments(given: Any, order: int) -> tuple[tuple[Powers, ...], tuple[Any, ...]]:
    """The powers and the values in `initial_moments`."""
    if given is None:
        return (), ()
    if not isinstance(given, Mapping):
        raise TypeError(
            "`initial_moments` must be a dict from powers to central moments, such as "
            f"{{(3, 0): 0.2}}; got {type(given).__name__}"
        )
    found = {}
    for key, value in given.items():
        name = f"initial_moments[{key!r}]"
        powers = tuple(check_count(f"{name}'s power", p, 0) for p in np.ravel(key).tolist())
        if not 3 <= sum(powers) <= order:
            raise ValueError(
                f"`{name}` is of order {sum(powers)}, but must be above 2 (`m0` and `P0` give the "
                f"lower ones) and at most the filter's order, {order}"
            )
        number = finite_numbers(name, values(value))
        if number.ndim:
            raise ValueError(f"`{name}` must be one number, got shape {number.shape}")
        if not is_traced(number) and number < 0 and not any(power % 2 for power in powers):
            raise ValueError(f"`{name}` has only even powers, so cannot be negative; got {number}")
        found[powers] = value if is_learnable(value) else jnp.asarray(number, float)
    return tuple(found), tuple(found.values())


def restricted(powers: Powers, axes: tuple[int, ...], size: int) -> Powers:
    """`powers` of the first `size` of `axes`, which are the states that have higher moments."""
    if len(powers) != len(axes):
        raise ValueError(
            f"`initial_moments` needs a power for each of the {len(axes)} states, got {powers}"
        )
    if any(powers[axis] for axis in axes[size:]):
        raise ValueError(
            f"`initial_moments[{powers}]` involves a state outside `coordinates`, {axes[:size]}"
        )
    return tuple(powers[axis] for axis in axes[:size])
