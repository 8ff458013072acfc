"""The nonlinear model with additive Gaussian noise."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import diagonal_matrix, ldl, matmul, sandwich
from ..base import OBSERVATION_NOISE, PRIOR, PROCESS_NOISE, AbstractModel, is_no_covariance
from ..checks import check_function
from ..learnable import values
from ..matrices import Slot, evaluate, needs_state
from ..sensors.sensor import Sensor
from ..space import Space, linearized
from ..step import Step, with_encoders
from . import input_noise as noisy_inputs

_Q, _R = (slot._replace(may_need_state=True) for slot in (PROCESS_NOISE, OBSERVATION_NOISE))


class Model(AbstractModel):
    """x = f(x, step) + w and y = h(x, step) + v, with w ~ N(0, Q) and v ~ N(0, R).

    `f` and `h` are functions, or Equinox modules that may hold learnable values. `Q` and `R`
    may also be functions of (x, step). The arguments not listed here are as in `LinearModel`.

    Args:
        diffuse: As in `LinearModel`, but `m0` is still needed: `f` and `h` are first linearised
            there. The four flags of a quaternion must be False.
        input_noise: The covariance of the error in one row of `inputs`, which enters through `f`:
            a number, a matrix, a mark or a function of `step`. For a dict of inputs, a dict with
            one of those for each input that is noisy.
        state_quaternions: For each unit quaternion in the state (Hamilton's, scalar first), the
            index of the first of its four entries. Covariances have three rows in their place, for
            the rotation vector d in truth = estimate ⊗ exp(d).
        observed_quaternions: The same for the observation.
    """

    f: Callable[[Array, Step], Any]
    Q: Any
    h: Callable[[Array, Step], Any]
    input_noise: Any = eqx.field(default=None, kw_only=True)

    slots: ClassVar[tuple[Slot, ...]] = (*PRIOR, _Q, _R)

    def __init__(
        self,
        *,
        f: Callable[[Array, Step], Any],
        Q: Any = None,
        h: Callable[[Array, Step], Any] | None = None,
        R: Any = None,
        m0: Any = None,
        P0: Any = None,
        diffuse: bool | Sequence[bool] = False,
        params: Any = None,
        dt: Any = 1.0,
        predict_first: bool = False,
        state_angles: Sequence[int] = (),
        observed_angles: Sequence[int] = (),
        input_noise: Any = None,
        state_quaternions: Sequence[int] = (),
        observed_quaternions: Sequence[int] = (),
        density: Any = None,
        process_density: Any = None,
        encoder: Any = None,
        bounds: tuple[Any, Any] | None = None,
        sensors: Mapping[str, Sensor] | None = None,
    ) -> None:
        if isinstance(P0, str):
            raise TypeError(
                f"`P0` must be a covariance, got {P0!r}: a stationary start needs a LinearModel or "
                "a linear SDEModel"
            )
        self.f = check_function("f", f)
        if sensors is None:
            self.h = check_function("h", h)
        given = dict(Q=Q, h=h, R=R, m0=m0, P0=P0)
        kinds = state_angles, observed_angles, state_quaternions, observed_quaternions
        self._set_fields(
            given,
            diffuse,
            params,
            dt,
            predict_first,
            *kinds,
            densities=(density, process_density),
            encoder=encoder,
            bounds=bounds,
            sensors=sensors,
            is_linear=False,
        )
        self.input_noise = noisy_inputs.checked(input_noise, self.dtype)

    def move(self, x: Float[Array, " n"], step: Step) -> Float[Array, " n"]:
        return evaluate("f", self.f, x, step, self.state_size, "like `m0`")

    def observe(self, x: Float[Array, " n"], step: Step) -> Float[Array, " m"]:
        return evaluate("h", self.h, x, step, dict(self.sizes).get("m"), "to match `R`")

    def depends_on_state(self, name: str) -> bool:
        through_inputs = name == "Q" and self.input_noise is not None
        return through_inputs or (name != "P0" and needs_state(getattr(self, name)))

    def _stated_noise(self, slot: Slot, step: Step, x: Array | None, **sizes: int) -> Array:
        value = getattr(self, slot.name)
        if x is None and self.depends_on_state(slot.name):
            cause = (
                f"`{slot.name}` depends on x" if needs_state(value) else "there is `input_noise`"
            )
            raise ValueError(
                f"this method needs noise that is the same at every state, but {cause}: use "
                "kf.EKF(), kf.UKF() or kf.ParticleFilter(...)"
            )
        if not needs_state(value):
            return self._read(slot, step, **sizes)
        sizes = self.sizes_for(slot, **sizes)
        noise = slot.read(values(value), step, sizes, self.dtype, x)
        # The driver cannot know where a method will ask, and a root would hide a negative variance.
        flaw = jnp.where(is_no_covariance(noise), jnp.nan, jnp.zeros(len(noise), noise.dtype))
        return noise + diagonal_matrix(flaw)

    def process_noise(self, step: Step, x: Array | None = None) -> Float[Array, "n n"]:
        noise = self._stated_noise(_Q, step, x)
        if self.input_noise is None or x is None:
            return noise

        def move(errors: Array) -> Array:
            return self.move(x, noisy_inputs.disturbed(self.input_noise, step, errors))

        cov = noisy_inputs.covariance(self.input_noise, step, self.dtype)
        slopes = linearized(move, jnp.zeros(len(cov), cov.dtype), Space(), self.states)[1]
        return noise + sandwich(slopes, cov)

    def observation_noise(self, step: Step, x: Array | None = None) -> Float[Array, "m m"]:
        return with_encoders(self._stated_noise(_R, step, x, m=self.observation_size(step)), step)

    def normals_per_move(self, step: Step) -> int:
        extra = 0 if self.input_noise is None else noisy_inputs.size(self.input_noise, step)
        return self.error_size + extra

    def draw_move(self, x: Float[Array, " n"], step: Step, normals: Array) -> Float[Array, " n"]:
        if self.input_noise is None:
            return super().draw_move(x, step, normals)
        own, of_inputs = jnp.split(normals, [self.error_size])
        root = ldl(noisy_inputs.covariance(self.input_noise, step, self.dtype)).root()
        moved = self.move(
            x, noisy_inputs.disturbed(self.input_noise, step, matmul(root, of_inputs))
        )
        return self.states.add(moved, matmul(ldl(self._stated_noise(_Q, step, x)).root(), own))

    def bad_noise(self, name: str, step: Step) -> Array:
        is_bad = super().bad_noise(name, step)
        if name == "R" or self.input_noise is None:
            return is_bad
        return is_bad | is_no_covariance(
            noisy_inputs.covariance(self.input_noise, step, self.dtype)
        )
