"""What all models share, and all that a method may ask of one."""

import abc
import inspect
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..errors import Status
from ..gaussian import Gaussian, Linearization
from ..linalg import diagonal, epsilon, ldl, matmul, safe_sqrt
from .arguments import Sizes, checked_fields, of_errors, usual_step
from .checks import check_function, float_dtype, is_traced
from .densities import distributions
from .densities.base import Density
from .learnable import Diagonal, resolved, values
from .matrices import Slot, is_stated, needs_state
from .modules import with_fields
from .prior import Start, check_given
from .sensors.joined import Noises, StateNoises, checked_sensors, columns, joined, layout_fields
from .sensors.sensor import Sensor
from .space import Bounds, Space, checked_bounds, linearized
from .step import Step, with_encoders

PRIOR = (
    Slot("m0", "n", may_vary=False, is_required=False),
    Slot("P0", "nn", is_covariance=True, may_vary=False, is_required=False),
)
PROCESS_NOISE = Slot("Q", "nn", is_covariance=True)
OBSERVATION_NOISE = Slot("R", "mm", is_covariance=True)
_CHAIN = ("modes", "transition", "probabilities")
_DENSITIES = {"R": "density", "Q": "process_density"}


def _is_zero(value: Any) -> bool:
    return not (callable(value) or is_traced(value) or np.any(np.asarray(value)))


def _later(step: Step, *_: Any) -> None:
    """Holds the place of what `sensors` will fill."""


def is_no_covariance(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    matrix = lax.stop_gradient(matrix)
    variances = diagonal(matrix)
    slack = epsilon(matrix) ** 0.5 * (variances[:, None] + variances[None, :])
    return jnp.any(ldl(matrix).pivots < 0) | jnp.any(jnp.abs(matrix - matrix.T) > slack)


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
    state_quaternions: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)
    observed_quaternions: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)
    diffuse: bool | tuple[bool, ...] = eqx.field(static=True, default=False, kw_only=True)
    density: Any = eqx.field(default=None, kw_only=True)
    process_density: Any = eqx.field(default=None, kw_only=True)
    encoder: Any = eqx.field(default=None, kw_only=True)
    bounds: Bounds | None = eqx.field(static=True, default=None, kw_only=True)
    # "R" or "Q" where a density or an encoder stands in for it, and the model has none.
    unstated: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    # Those of a model that switches, which `Switching` sets.
    modes: tuple[Any, ...] | None = eqx.field(default=None, kw_only=True)
    transition: Any = eqx.field(default=None, kw_only=True)
    probabilities: Any = eqx.field(default=None, kw_only=True)
    # The time of the first step without `times`. It is set if `dt` was taken from fitted data.
    origin: float | None = eqx.field(static=True, default=None, kw_only=True, repr=False)
    _start: Start | None = eqx.field(default=None, kw_only=True, repr=False)
    # The diagonals of those covariances that are known to hold nothing else.
    _variances: dict[str, Array] | None = eqx.field(default=None, kw_only=True, repr=False)

    slots: ClassVar[tuple[Slot, ...]]
    _sensor_field: ClassVar[str] = "h"

    def _set_fields(
        self,
        given: dict[str, Any],
        diffuse: Any,
        *shared: Any,
        densities: tuple[Any, Any],
        encoder: Any,
        bounds: Any,
        sensors: Any,
        is_linear: bool,
    ) -> None:
        """The constructors' common part: `given` fills the slots, and the rest is checked too."""
        self.density, self.process_density = map(
            distributions.checked, _DENSITIES.values(), densities
        )
        if sensors is not None:
            sensors = checked_sensors(sensors)
            # `shared` ends with the kinds of entries, the state's and the observation's in turn.
            others = given[self._sensor_field], given["R"], encoder, densities[0]
            if any(x is not None for x in others) or any(np.size(x) for x in shared[4::2]):
                raise ValueError(
                    f"`sensors` stand in for `{self._sensor_field}`, `R` and `observed_angles`, "
                    "and take no `density`, `encoder` or `observed_quaternions`"
                )
            declared = [(sensor.h, sensor.R) for sensor in sensors.values()]
            # Until the number of states is known. The arrays still have their say in the dtype.
            given = given | dict.fromkeys((self._sensor_field, "R"), _later) | {"sensors": declared}
        replaced = [
            name
            for name, of in _DENSITIES.items()
            if name in given and distributions.replaces_noise(getattr(self, of))
        ]
        self.encoder = None if encoder is None else check_function("encoder", encoder, ("row",))
        if encoder is not None and isinstance(self.density, Density):
            raise ValueError(
                f"{type(self.density).__name__} needs counts, which no `encoder` gives"
            )
        replaced += ["R"] * (encoder is not None and given["R"] is None and "R" not in replaced)
        given = given | {name: 0.0 for name in replaced if given[name] is None}
        self.unstated = tuple(name for name in replaced if _is_zero(given[name]))
        for slot in self.slots:
            if slot.is_required and given[slot.name] is None:
                raise ValueError(f"{type(self).__name__} needs `{slot.name}`")
        check_given(type(self).__name__, given["m0"], given["P0"], diffuse, is_linear)
        fields = checked_fields(self.slots, self._implied_sizes, given, diffuse, *shared)
        unset = dict.fromkeys(("origin", "_start", "_variances", *_CHAIN))
        for name, value in (fields | unset).items():
            setattr(self, name, value)
        self.bounds = checked_bounds(bounds, self.states, self.state_size, self.m0)
        if sensors is not None:
            self._set_sensors(sensors)

    def _set_sensors(self, sensors: dict[str, Sensor]) -> None:
        step = usual_step(self.params, self.dt, self.dtype)
        h, R = joined(sensors, self.state_size, step, is_linear=self._sensor_field == "H")
        if isinstance(R, StateNoises) and not self.slots[-1].may_need_state:
            raise TypeError("a sensor's `R` may depend on the state only in a kf.Model")
        fields = {self._sensor_field: h, "R": R, **layout_fields(R.layout, self.sizes)}
        for name, value in fields.items():
            setattr(self, name, value)

    @property
    def sensors(self) -> dict[str, Sensor] | None:
        """The named sensors, if it has any."""
        if not isinstance(self.R, Noises):
            return None
        hs = getattr(self, self._sensor_field).of
        return {
            k: Sensor(hs[k], self.R.of[k], angles, gate) for k, _, angles, gate in self.R.layout
        }

    @property
    def sensor_columns(self) -> dict[str, slice]:
        """Where each named sensor lies in the observation."""
        return columns(self.R.layout) if isinstance(self.R, Noises) else {}

    def seen_by(self, name: str) -> Self:
        """A copy with only this one of its sensors."""
        layout = tuple(own for own in self.R.layout if own[0] == name)
        parts = {k: with_fields(getattr(self, k), layout=layout) for k in (self._sensor_field, "R")}
        return with_fields(self, **parts, **layout_fields(layout, self.sizes))

    def foreseeing(self) -> Self:
        """A copy on which a step with no report still predicts every sensor."""
        if not isinstance(self.R, Noises):
            return self
        return with_fields(self, R=with_fields(self.R, foresees=True))

    def _implied_sizes(self, arrays: dict[str, Any], sizes: Sizes, quaternions: int) -> Sizes:
        """`sizes` with those that this class infers, for a state with so many quaternions."""
        return sizes

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed, checked like a new model."""
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        if given := [name for name in _CHAIN if name in changes and name not in names]:
            raise TypeError(f"to change `{given[0]}`, call kf.Switching(model, modes, transition)")
        kept = {name: getattr(self, name) for name in names if name not in self.unstated}
        if changes.get("sensors") or self.sensors:
            own = self._sensor_field, "R", "observed_angles"
            kept = {name: value for name, value in kept.items() if name not in own}
        model = type(self)(**kept | changes)
        model = with_fields(model, **{name: getattr(self, name) for name in _CHAIN})
        return model if "dt" in changes else with_fields(model, origin=self.origin)

    @property
    def is_gaussian(self) -> bool:
        """Whether one move and one sensor, each with Gaussian noise, are all there is to it."""
        return self.density is self.process_density is self.modes is None

    def check_observations(self, name: str, ys: Any) -> None:
        """Refuse, on the host, a value that a ready density cannot have given."""
        if isinstance(self.density, Density):
            self.density.check(name, ys)

    @property
    def first_dt(self) -> Any:
        """`step.dt` at the first step: `dt` as it was given, which a fit does not change."""
        return self.dt if self.origin is None else np.ones((), self.dt.dtype)

    @property
    def dtype(self) -> np.dtype:
        return float_dtype([getattr(self, slot.name) for slot in self.slots], self.dt)

    @property
    def state_size(self) -> int:
        return dict(self.sizes)["n"]

    @property
    def error_size(self) -> int:
        """The size of the state's covariance: one less than `state_size` for each quaternion."""
        return self.state_size - len(self.state_quaternions)

    def observation_size(self, step: Step) -> int:
        x = jax.ShapeDtypeStruct((self.state_size,), self.dtype)
        return dict(self.sizes).get("m") or len(jax.eval_shape(lambda x: self.observe(x, step), x))

    def innovation_size(self, step: Step) -> int:
        """The size of `R`: one less than `observation_size` for each quaternion."""
        return self.observation_size(step) - len(self.observed_quaternions)

    def sizes_for(self, slot: Slot, **sizes: int) -> dict[str, int]:
        counts = {"n": len(self.state_quaternions), "m": len(self.observed_quaternions)}
        return of_errors(slot, dict(self.sizes) | sizes, counts)

    def _read(self, slot: Slot, step: Any, **sizes: int) -> Array:
        return slot.read(getattr(self, slot.name), step, self.sizes_for(slot, **sizes), self.dtype)

    def _times(self, slot: Slot, step: Step, vector: Array, matrix: Any = None) -> Array:
        """The slot's matrix times a vector. A multiple of the identity is never formed."""
        value, sizes = getattr(self, slot.name), dict(self.sizes)
        if is_stated(value) and not value.shape and len(set(map(sizes.get, slot.axes))) == 1:
            return jnp.asarray(values(value), self.dtype) * vector
        return matmul(matrix() if matrix else self._read(slot, step), vector)

    @property
    def computes_prior(self) -> bool:
        """Whether the prior is yet to be found from the first step, which `started` does."""
        is_computed = callable(self.m0) or callable(self.P0) or isinstance(self.P0, str)
        return is_computed and self._start is None

    def started(self, step: Step) -> Self:
        """A copy whose prior has been computed from `step`, the first."""
        if not self.computes_prior:
            return self
        start = self._stationary(step) if isinstance(self.P0, str) else Start()
        if callable(self.m0):
            start = start._replace(mean=self._read(PRIOR[0], step))
        if callable(self.P0):
            cov = self._read(PRIOR[1], step)
            start = start._replace(cov=PRIOR[1].symmetric(cov), indefinite=is_no_covariance(cov))
        return self.with_arrays({"_start": start})

    def _stationary(self, step: Step) -> Start:
        """The stationary covariance, and the mean too unless `m0` is given."""
        raise NotImplementedError

    def prior_faults(self) -> tuple[tuple[Bool[Array, ""], Status], ...]:
        start = self._start or Start()
        cases = (start.unstable, Status.NOT_STATIONARY), (start.indefinite, Status.INDEFINITE)
        return tuple((holds, code) for holds, code in cases if holds is not None)

    def faults(self, step: Step) -> tuple[tuple[Bool[Array, ""], Status], ...]:
        """What fails a run at `step`, whatever the method."""
        return self.prior_faults()

    def prior(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """`m0` and `P0` in full."""
        start = self._start or Start()
        if self.computes_prior:
            step = usual_step(self.params, self.first_dt, self.dtype)
            start = values(self).started(step)._start  # type: ignore[assignment]

        def stated(slot: Slot) -> Array:
            value = getattr(self, slot.name)
            return slot.read(
                0.0 if value is None else value, None, self.sizes_for(slot), self.dtype
            )

        mean = stated(PRIOR[0]) if start.mean is None else start.mean
        mean = self.states.wrap(mean) if self.state_quaternions else mean
        return mean, stated(PRIOR[1]) if start.cov is None else start.cov

    @property
    def is_diffuse(self) -> bool:
        return bool(np.any(self.diffuse))

    @property
    def diffuse_errors(self) -> Bool[np.ndarray, " n"]:
        """`diffuse` with a flag for each row of the covariance."""
        flags = np.broadcast_to(self.diffuse, self.state_size)
        return np.delete(flags, self.state_quaternions)

    def vague_prior(self) -> Float[Array, "n d"] | None:
        """The directions in which the prior has infinite variance, if there are any."""
        if not self.is_diffuse:
            return None
        return jnp.asarray(np.eye(self.error_size)[:, self.diffuse_errors], self.dtype)

    @abc.abstractmethod
    def move(self, x: Float[Array, " n"], step: Step) -> Float[Array, " n"]:
        """Where `x` goes, without noise, in the move into `step`."""

    @abc.abstractmethod
    def observe(self, x: Float[Array, " n"], step: Step) -> Float[Array, " m"]:
        """What is seen of `x` at `step`, without noise."""

    def process_noise(self, step: Step, x: Array | None = None) -> Float[Array, "n n"]:
        """The covariance of the noise in the move from `x` into `step`.

        Without `x`, a model whose noise depends on the state raises an error.
        """
        return self._read(PROCESS_NOISE, step)

    def observation_noise(self, step: Step, x: Array | None = None) -> Float[Array, "m m"]:
        """The covariance of the noise in the observation of `x` at `step`; likewise."""
        noise = self._read(OBSERVATION_NOISE, step, m=self.observation_size(step))
        return with_encoders(noise, step)

    def depends_on_state(self, name: str) -> bool:
        """Whether the noise `name`, "Q" or "R", can be found only with `x`."""
        return False

    def is_diagonal(self, name: str) -> bool:
        """Whether "Q", "R" or "P0" is known to be diagonal, so that `variances` says all."""
        value: Any = getattr(self, name, None)
        is_encoded = name == "R" and self.encoder is not None
        if is_encoded or self.depends_on_state(name) or not is_stated(value):
            return False
        return name in (self._variances or ()) or isinstance(value, Diagonal) or not value.shape

    def variances(self, name: str, step: Step) -> Float[Array, " n"]:
        """The diagonal of "Q", "R" or "P0". Where `is_diagonal`, no square array is formed."""
        if not self.is_diagonal(name):
            noise = self.process_noise if name == "Q" else self.observation_noise
            return diagonal(self.prior()[1] if name == "P0" else noise(step))
        value = (self._variances or {}).get(name, getattr(self, name))
        value = value.variances if isinstance(value, Diagonal) else values(value)
        size = self.innovation_size(step) if name == "R" else self.error_size
        return jnp.broadcast_to(jnp.asarray(value, self.dtype), (size,))

    def linearize_move(self, x: Float[Array, " n"], step: Step) -> Linearization:
        """The `value`, `jacobian` and `noise` covariance of the move from `x`."""
        value, jacobian = linearized(lambda x: self.move(x, step), x, self.states, self.states)
        return Linearization(value, jacobian, self.process_noise(step, x))

    def linearize_observation(self, x: Float[Array, " n"], step: Step) -> Linearization:
        """The `value`, `jacobian` and `noise` covariance of the observation of `x`."""
        spaces = self.states, self.observations
        value, jacobian = linearized(lambda x: self.observe(x, step), x, *spaces)
        return Linearization(value, jacobian, self.observation_noise(step, x))

    def relinearized(
        self, linear: Linearization, belief: Gaussian, y: Array, seen: Array, step: Step
    ) -> Linearization:
        """A method's `linear` sensor; or a better one, if the model can tell where `y` leads."""
        return linear

    def normals_per_move(self, step: Step) -> int:
        """How many standard normal numbers `draw_move` takes."""
        return self.error_size

    def draw_prior(self, normals: Float[Array, " n"]) -> Float[Array, " n"]:
        """A state from the prior, made from `error_size` standard normal numbers."""
        mean, cov = self.prior()
        return self.states.add(mean, self._scaled("P0", None, lambda: cov, normals))

    def draw_move(self, x: Float[Array, " n"], step: Step, normals: Array) -> Float[Array, " n"]:
        """The move from `x` with its noise, made from independent standard normal numbers."""
        noise = self._scaled("Q", step, lambda: self.process_noise(step, x), normals)
        return self.states.add(self.move(x, step), noise)

    def draw_observation(self, x: Float[Array, " n"], step: Step, normals: Array) -> Array:
        """The observation of `x` with its noise, from `innovation_size` standard normal numbers."""
        noise = self._scaled("R", step, lambda: self.observation_noise(step, x), normals)
        return self.observations.add(self.observe(x, step), noise)

    def _scaled(self, name: str, step: Any, cov: Any, normals: Array) -> Array:
        if self.is_diagonal(name):
            return safe_sqrt(self.variances(name, step)) * normals
        return matmul(ldl(cov()).root(), normals)

    @property
    def states(self) -> Space:
        return Space(self.state_angles, self.state_quaternions)

    @property
    def observations(self) -> Space:
        return Space(self.observed_angles, self.observed_quaternions)

    def add_to_state(self, x: Float[Array, "*rows n"], error: Array) -> Float[Array, "*rows n"]:
        """The state `error` away from `x`: their sum, or x ⊗ exp(error) for a quaternion."""
        return self.states.wrap(self.states.add(x, error))

    def state_difference(self, x: Float[Array, "*rows n"], reference: Array) -> Array:
        """The shortest error that `add_to_state` takes from `reference` to `x`."""
        return self.states.difference(x, reference)

    def observation_difference(self, y: Float[Array, "*rows m"], reference: Array) -> Array:
        """The same for observations: with a prediction for `reference`, the innovation."""
        return self.observations.difference(y, reference)

    def wrap_state(self, x: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """A state with its angles in [-π, π] and its quaternions of unit length."""
        return self.states.wrap(x)

    def wrap_observation(self, y: Float[Array, "*rows m"]) -> Float[Array, "*rows m"]:
        """The same for an observation."""
        return self.observations.wrap(y)

    def bad_noise(self, name: str, step: Step) -> Bool[Array, ""]:
        """Whether the covariance `name` is invalid in a way that the constructor could not see."""
        slot = next((slot for slot in self.slots if slot.name == name), None)
        if slot is None or needs_state(getattr(self, name)):
            return jnp.bool_(False)
        if self.is_diagonal(name):
            return _has_negative(self.variances(name, step))
        noise = self._read(slot, step, m=self.observation_size(step))
        if name == "R" and step._noise is not None:
            return is_no_covariance(noise) | is_no_covariance(step._noise)
        if callable(getattr(self, name)):
            return is_no_covariance(noise)
        return _has_negative(diagonal(noise))

    def stacks(self) -> dict[str, Any]:
        """The arguments that have a row for each step."""
        given = {slot: getattr(self, slot.name) for slot in self.slots}
        return {
            slot.name: value
            for slot, value in given.items()
            if is_stated(value) and slot.is_stack(value.shape, self.sizes_for(slot))
        }

    def batch_stacks(self) -> dict[str, Any]:
        """Those of the stacks that have a row for each step of each sequence."""
        ranks = {slot.name: len(slot.axes) + 2 for slot in self.slots}
        return {name: x for name, x in self.stacks().items() if len(x.shape) == ranks[name]}

    def with_arrays(self, arrays: dict[str, Any]) -> Self:
        """A copy with some fields replaced, unchecked."""
        if not arrays:
            return self
        kept = {k: v for k, v in (self._variances or {}).items() if k not in arrays}
        return with_fields(self, **{"_variances": kept or None} | arrays)

    def resolved(self, dtype: Any, diagonals: Sequence[str] = ()) -> Self:
        """The model as methods get it: plain arrays of one dtype.

        `diagonals` names covariances that were seen to be diagonal before they were traced.
        """
        model = resolved(self, dtype)
        given = {slot: getattr(model, slot.name) for slot in self.slots}
        variances = dict(model._variances or {})
        for slot, value in given.items():
            if slot.is_covariance and isinstance(mark := getattr(self, slot.name), Diagonal):
                variances[slot.name] = mark.variances.astype(dtype)
            elif slot.name in diagonals:
                variances[slot.name] = diagonal(value)
        return model.with_arrays(
            {slot.name: slot.symmetric(v) for slot, v in given.items() if eqx.is_array(v)}
            | {"_variances": variances or None}
        )


def _has_negative(variances: Array) -> Bool[Array, ""]:
    return lax.reduce_or(lax.lt(variances, lax.full_like(variances, 0)), range(variances.ndim))


def check_model(name: str, model: Any) -> None:
    if not isinstance(model, AbstractModel):
        got = type(model).__name__
        if isinstance(getattr(model, "model", None), AbstractModel):
            got += ": give its `.model`, and its `.method` as the method"
        raise TypeError(f"`{name}` must be a model, such as kf.LinearModel or kf.Model; got {got}")
