"""The arguments that all models' constructors share, checked, and the sizes that they imply."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.calls.float64 import remembering
from .checks import check_choice, finite_numbers, float_dtype, is_traced
from .learnable import is_learnable, values
from .learnable.entries import Entries
from .learnable.kinds import is_flax
from .matrices import Slot, is_stated
from .prior import STATIONARY, checked_diffuse
from .space import Space, indices
from .step import Step

Sizes = dict[str, int]


def of_errors(slot: Slot, sizes: Sizes, quaternions: Sizes) -> Sizes:
    """`sizes` as they hold for the slot, which may have three rows for a quaternion's four."""
    axis = slot.axes[0]
    if not (slot.has_error_rows and quaternions.get(axis) and axis in sizes):
        return sizes
    return sizes | {axis: sizes[axis] - quaternions[axis], f"{axis} quaternions": quaternions[axis]}


def usual_step(params: Any, dt: Any, dtype: Any) -> Step:
    """The first step of a series that has neither inputs nor times."""
    t, dt = jnp.zeros((), dtype), jnp.asarray(values(dt), dtype)
    return Step(jnp.int32(0), t, dt, None, values(params))


def _checked(slot: Slot, value: Any) -> Any:
    if slot.is_covariance and isinstance(value, Entries) and len(value.shape) > 1:
        *_, rows, columns = np.unravel_index(value.places, value.shape)
        if np.any(rows != columns):
            raise ValueError(
                f"`{slot.name}` must stay symmetric, so learn.entries cannot mark it off the "
                "diagonal: use learn.covariance"
            )
    if slot.name != "P0" or not isinstance(value, str):
        return slot.checked(value)
    if value != STATIONARY:
        raise ValueError(f'`P0` must be a covariance or "{STATIONARY}", got {value!r}')
    return value


def _space(kind: str, angles: Sequence[int], quaternions: Sequence[int]) -> Space:
    starts = tuple(sorted(indices(f"{kind}_quaternions", quaternions)))
    return Space(indices(f"{kind}_angles", angles), starts)


def _stated_sizes(slots: Sequence[Slot], arrays: dict[str, Any], quaternions: Sizes) -> Sizes:
    sizes: Sizes = {}
    for slot in slots:
        # The length of a flat offset may be that of the series.
        if len(slot.axes) == 2 or not slot.may_vary:
            for axis, size in slot.sizes(arrays[slot.name]).items():
                sizes.setdefault(axis, size + slot.has_error_rows * quaternions.get(axis, 0))
    return sizes


def _returned_size(arrays: dict[str, Any], step: Callable[[], Step]) -> Sizes:
    """The number of states, if `m0` or `F` is a function that tells."""
    for function in filter(callable, (arrays["m0"], arrays.get("F"))):
        # One that reads the inputs cannot be tried yet, and must then agree with the rest.
        with contextlib.suppress(Exception):
            return {"n": jax.eval_shape(lambda f=function: jnp.asarray(f(step()))).shape[0]}
    return {}


def as_field(array: Any, dtype: np.dtype) -> jax.Array:
    """A constant stays concrete under `jit`, so that its zeros can still be seen."""
    return jnp.asarray(array, dtype) if is_traced(array) else remembering(array, dtype)


def checked_fields(
    slots: Sequence[Slot],
    implied: Callable[[dict[str, Any], Sizes, int], Sizes],
    given: dict[str, Any],
    diffuse: Any,
    params: Any,
    dt: Any,
    predict_first: bool,
    state_angles: Sequence[int],
    observed_angles: Sequence[int],
    state_quaternions: Sequence[int] = (),
    observed_quaternions: Sequence[int] = (),
) -> dict[str, Any]:
    """The value of every field that the slots and the shared arguments fill.

    `implied` adds, to the sizes that the arguments state, those that the kind of model infers.
    """
    arrays = {slot.name: _checked(slot, given[slot.name]) for slot in slots}
    spacing = finite_numbers("dt", values(dt))
    if spacing.ndim or (not is_traced(spacing) and spacing <= 0):
        raise ValueError(f"`dt` must be one positive number, got {dt}; see also `times`")
    check_choice("predict_first", predict_first, (False, True))
    states = _space("state", state_angles, state_quaternions)
    observations = _space("observed", observed_angles, observed_quaternions)
    dtype, m0 = float_dtype(given), arrays["m0"]
    # As arrays, new values need no new compilation.
    params = jax.tree.map(
        lambda v: remembering(v, dtype) if type(v) is float else v,
        params,
        is_leaf=lambda v: is_flax(v, "Variable"),
    )

    counts = {"n": len(states.quaternions), "m": len(observations.quaternions)}
    sizes = _stated_sizes(slots, arrays, counts)
    if "n" not in sizes and not is_stated(m0):
        sizes |= _returned_size(arrays, lambda: usual_step(params, dt, dtype))
        if "n" not in sizes and states.quaternions:
            raise ValueError(
                "the number of states cannot be told from an `m0` that reads the inputs: give `P0` "
                "or `Q` as a matrix"
            )
    sizes = {"n": 1} | implied(arrays, sizes, counts["n"])
    states.check("state", sizes["n"])
    observations.check("observed", sizes.get("m"))
    for slot in slots:
        slot.check(arrays[slot.name], of_errors(slot, sizes, counts))
    if states.quaternions and is_stated(m0) and not is_traced(m0):
        states.check_lengths("m0", np.broadcast_to(m0, sizes["n"]))

    arrays["dt"] = dt if is_learnable(dt) else spacing
    return {
        **{k: as_field(v, dtype) if eqx.is_array(v) else v for k, v in arrays.items()},
        "diffuse": checked_diffuse(diffuse, states, sizes["n"]),
        "params": params,
        "predict_first": predict_first,
        "state_angles": states.angles,
        "observed_angles": observations.angles,
        "state_quaternions": states.quaternions,
        "observed_quaternions": observations.quaternions,
        "sizes": tuple(sorted(sizes.items())),
    }
