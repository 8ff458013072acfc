"""What all models share, and all that a method may ask of one."""

import abc
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg import Linearization, diagonal, epsilon, ldl, matmul
from .checks import check_choice, check_count, finite_numbers, float_dtype, is_traced
from .learnable import is_learnable, resolved, values
from .matrices import Slot
from .step import Step

PRIOR = (Slot("m0", "n", may_vary=False), Slot("P0", "nn", is_covariance=True, may_vary=False))
PROCESS_NOISE = Slot("Q", "nn", is_covariance=True)
OBSERVATION_NOISE = Slot("R", "mm", is_covariance=True)


def _wrap(vector: Array, angles: tuple[int, ...]) -> Array:
    if not angles:
        return vector
    # Subtracting whole turns leaves a small angle exact; a remainder would round it.
    wrapped = vector - 2 * math.pi * jnp.round(vector / (2 * math.pi))
    is_angle = np.isin(np.arange(vector.shape[-1]), angles)
    return jnp.where(np.broadcast_to(is_angle, vector.shape), wrapped, vector)


def _indices(name: str, given: Any) -> tuple[int, ...]:
    return tuple(check_count(name, index, 0) for index in np.ravel(given).tolist())


def check_angles(name: str, angles: tuple[int, ...], size: int | None) -> None:
    if size is not None and any(index >= size for index in angles):
        raise ValueError(f"`{name}` must hold indices below {size}, got {angles}")


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


class AbstractModel(eqx.Module):
    """How the state moves and is seen. A method reaches a model only through these members."""

    m0: Any
    P0: Any
    R: Any
    params: Any
    dt: Any
    predict_first: bool = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)
    observed_angles: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[tuple[str, int], ...] = eqx.field(static=True, repr=False)

    slots: ClassVar[tuple[Slot, ...]]

    def _fields(
        self,
        given: dict[str, Any],
        params: Any,
        dt: Any,
        predict_first: bool,
        state_angles: Sequence[int],
        observed_angles: Sequence[int],
    ) -> dict[str, Any]:
        """The checked value of every field that the slots and the shared arguments fill."""
        arrays = {slot.name: slot.checked(given[slot.name]) for slot in self.slots}
        sizes = {"n": 1} | self._infer_sizes(arrays)
        for slot in self.slots:
            slot.check(arrays[slot.name], sizes)
        spacing = finite_numbers("dt", values(dt))
        if spacing.ndim or (not is_traced(spacing) and spacing <= 0):
            raise ValueError(f"`dt` must be one positive number, got {dt}; see also `times`")
        check_choice("predict_first", predict_first, (False, True))
        state_angles = _indices("state_angles", state_angles)
        observed_angles = _indices("observed_angles", observed_angles)
        check_angles("state_angles", state_angles, sizes["n"])
        check_angles("observed_angles", observed_angles, sizes.get("m"))

        dtype = float_dtype(given)
        arrays["dt"] = dt if is_learnable(dt) else spacing
        return {
            **{k: jnp.asarray(v, dtype) if eqx.is_array(v) else v for k, v in arrays.items()},
            # As arrays, new values need no new compilation.
            "params": jax.tree.map(
                lambda v: jnp.asarray(v, dtype) if type(v) is float else v, params
            ),
            "predict_first": predict_first,
            "state_angles": state_angles,
            "observed_angles": observed_angles,
            "sizes": tuple(sorted(sizes.items())),
        }

    def _infer_sizes(self, arrays: dict[str, Any]) -> dict[str, int]:
        sizes: dict[str, int] = {}
        for slot in self.slots:
            # The length of a flat offset may be that of the series.
            if len(slot.axes) == 2 or not slot.may_vary:
                sizes = slot.sizes(arrays[slot.name]) | sizes
        return sizes

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed, checked like a new model."""
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return type(self)(**{name: getattr(self, name) for name in names} | changes)

    @property
    def dtype(self) -> np.dtype:
        return float_dtype([getattr(self, slot.name) for slot in self.slots], self.dt)

    @property
    def state_size(self) -> int:
        return dict(self.sizes)["n"]

    def observation_size(self, step: Step) -> int:
        x = jax.ShapeDtypeStruct((self.state_size,), self.dtype)
        return dict(self.sizes).get("m") or len(jax.eval_shape(lambda x: self.observe(x, step), x))

    def _read(self, slot: Slot, step: Any, **sizes: int) -> Array:
        return slot.read(getattr(self, slot.name), step, dict(self.sizes) | sizes, self.dtype)

    def prior(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """`m0` and `P0` in full."""
        return self._read(PRIOR[0], None), self._read(PRIOR[1], None)

    @property
    def is_diffuse(self) -> bool:
        return False

    def vague_prior(self) -> Float[Array, "n d"] | None:
        """The directions in which the prior has infinite variance, if there are any."""
        return None

    @abc.abstractmethod
    def move(self, x: Float[Array, " n"], step: Step) -> Float[Array, " n"]:
        """Where `x` goes, without noise, in the move into `step`."""

    @abc.abstractmethod
    def observe(self, x: Float[Array, " n"], step: Step) -> Float[Array, " m"]:
        """What is seen of `x` at `step`, without noise."""

    def process_noise(self, step: Step) -> Float[Array, "n n"]:
        """The covariance of the noise in the move into `step`."""
        return self._read(PROCESS_NOISE, step)

    def observation_noise(self, step: Step) -> Float[Array, "m m"]:
        """The covariance of the noise in the observation at `step`."""
        return self._read(OBSERVATION_NOISE, step, m=self.observation_size(step))

    def linearize_move(self, x: Float[Array, " n"], step: Step) -> Linearization:
        """The `value`, `jacobian` and `noise` covariance of the move from `x`."""
        value, jacobian = value_and_jacobian(lambda x: self.move(x, step), x)
        return Linearization(value, jacobian, self.process_noise(step))

    def linearize_observation(self, x: Float[Array, " n"], step: Step) -> Linearization:
        """The `value`, `jacobian` and `noise` covariance of the observation of `x`."""
        value, jacobian = value_and_jacobian(lambda x: self.observe(x, step), x)
        return Linearization(value, jacobian, self.observation_noise(step))

    def normals_per_move(self, step: Step) -> int:
        """How many standard normal numbers `draw_move` takes."""
        return self.state_size

    def draw_move(self, x: Float[Array, " n"], step: Step, normals: Array) -> Float[Array, " n"]:
        """The move from `x` with its noise, made from independent standard normal numbers."""
        return self.move(x, step) + matmul(ldl(self.process_noise(step)).root(), normals)

    def draw_observation(self, x: Float[Array, " n"], step: Step, normals: Array) -> Array:
        """The observation of `x` with its noise, made from m standard normal numbers."""
        return self.observe(x, step) + matmul(ldl(self.observation_noise(step)).root(), normals)

    def wrap_state(self, x: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """A state, or a difference of states, with its angles in [-π, π]."""
        return _wrap(x, self.state_angles)

    def wrap_observation(self, y: Float[Array, "*rows m"]) -> Float[Array, "*rows m"]:
        """An observation, or a difference of observations, with its angles in [-π, π]."""
        return _wrap(y, self.observed_angles)

    def bad_noise(self, name: str, step: Step) -> Bool[Array, ""]:
        """Whether the covariance `name` is invalid in a way that the constructor could not see."""
        slot = next((slot for slot in self.slots if slot.name == name), None)
        if slot is None:
            return jnp.bool_(False)
        noise = jax.lax.stop_gradient(self._read(slot, step, m=self.observation_size(step)))
        variances = diagonal(noise)
        if not callable(getattr(self, name)):
            return jnp.any(variances < 0)
        slack = epsilon(noise) ** 0.5 * (variances[:, None] + variances[None, :])
        return jnp.any(ldl(noise).pivots < 0) | jnp.any(jnp.abs(noise - noise.T) > slack)

    def stacks(self) -> dict[str, Any]:
        """The arguments that have a row for each step."""
        given = {slot: getattr(self, slot.name) for slot in self.slots}
        return {
            slot.name: value
            for slot, value in given.items()
            if not (value is None or callable(value))
            and slot.is_stack(value.shape, dict(self.sizes))
        }

    def with_arrays(self, arrays: dict[str, Any]) -> Self:
        """A copy with some fields replaced, unchecked."""
        if not arrays:
            return self
        return eqx.tree_at(
            lambda m: [getattr(m, name) for name in arrays], self, [*arrays.values()]
        )

    def resolved(self, dtype: Any) -> Self:
        """The model as methods get it: plain arrays of one dtype."""
        model = resolved(self, dtype)
        given = {slot: getattr(model, slot.name) for slot in self.slots}
        return model.with_arrays(
            {slot.name: slot.symmetric(v) for slot, v in given.items() if eqx.is_array(v)}
        )


def check_model(name: str, model: Any) -> None:
    if not isinstance(model, AbstractModel):
        got = type(model).__name__
        raise TypeError(f"`{name}` must be a model, such as kf.LinearModel or kf.Model; got {got}")
