"""The linear Gaussian model."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..compiler.calls.snapshot import call_user
from ..gaussian import Linearization
from ..linalg import matmul
from .arguments import Sizes
from .base import OBSERVATION_NOISE, PRIOR, PROCESS_NOISE, AbstractModel
from .matrices import Slot
from .prior import Start, check_stable, stationary_start
from .sensors.sensor import Sensor
from .step import Step

_F, _H = Slot("F", "nn"), Slot("H", "mn")
_B, _b = Slot("B", "nk", is_required=False), Slot("b", "n", is_required=False)
_D, _d = Slot("D", "mk", is_required=False), Slot("d", "m", is_required=False)


class LinearModel(AbstractModel):
    """x = F x + B u + b + w and y = H x + D u + d + v, with w ~ N(0, Q) and v ~ N(0, R).

    A matrix is an array, a number (that multiple of the identity), a stack with a row for each
    step, or a function of `step`; or it is marked by `kf.learn`. For a batch it may be a stack for
    each sequence, as an `R` of shape (B, T, m, m) is.

    Args:
        m0: The mean of the state at the first observation. A function is given the first step.
            If it reads the inputs, give `P0` or `Q` as a matrix, which tells the number of states.
        P0: Its covariance, likewise. "stationary" is the one that the states which are not
            diffuse settle to, under the matrices and inputs of the first step, and `m0` then
            defaults to their mean. Diffuse states must not drive them. An eigenvalue of `F` whose
            size is within 6e-6 of 1 (in float64, 2e-12) counts as unstable.
        diffuse: True for a start about which nothing is known, or a flag for each state.
            `m0` and `P0` then default to zero, and say where `simulate` starts.
        params: Any pytree; functions find it in `step.params`.
        dt: The spacing of the steps where no `times` are given.
        predict_first: Whether `m0` and `P0` stand one step before the first observation.
        state_angles: Indices of the states that are angles, in radians.
        observed_angles: The same for the observation.
        density: The observation's distribution, if it is not Gaussian: `kf.StudentT(dof)`, a ready
            density such as `kf.Poisson()`, or a function of (x, step) that returns an object with
            `log_prob(value)` and `sample(key)`. Only the first needs `R`.
        process_density: The same for the next state, given x: `kf.StudentT(dof)` or a function.
        encoder: A function or module that turns one raw row of `ys`, such as an image, into the
            observation, or into a pair of that and its noise: a variance, one for each component,
            or a matrix. That noise is added to `R`, which may then be left out.
        bounds: (low, high), the limits of the states: each a number or one for each state, and
            infinite where there is none.
        sensors: A dict of `kf.Sensor` by name, in place of `H`, `R` and `observed_angles`. The
            observation is theirs side by side, and `ys` may be a dict of streams.
    """

    F: Any
    Q: Any
    H: Any
    B: Any
    D: Any
    b: Any
    d: Any

    slots: ClassVar[tuple[Slot, ...]] = (
        _F, _H, *PRIOR, PROCESS_NOISE, OBSERVATION_NOISE, _B, _D, _b, _d,
    )  # fmt: skip
    _sensor_field: ClassVar[str] = "H"

    def __init__(
        self,
        *,
        F: Any,
        Q: Any = None,
        H: Any = None,
        R: Any = None,
        m0: Any = None,
        P0: Any = None,
        B: Any = None,
        D: Any = None,
        b: Any = None,
        d: Any = None,
        diffuse: bool | Sequence[bool] = False,
        params: Any = None,
        dt: Any = 1.0,
        predict_first: bool = False,
        state_angles: Sequence[int] = (),
        observed_angles: Sequence[int] = (),
        density: Any = None,
        process_density: Any = None,
        encoder: Any = None,
        bounds: tuple[Any, Any] | None = None,
        sensors: Mapping[str, Sensor] | None = None,
    ) -> None:
        given = dict(F=F, Q=Q, H=H, R=R, m0=m0, P0=P0, B=B, D=D, b=b, d=d)
        if sensors is not None and not (D is None and d is None):
            raise ValueError(
                "`sensors` take no `D` or `d`: use kf.Model, with them in a sensor's h"
            )
        shared = diffuse, params, dt, predict_first, state_angles, observed_angles
        self._set_fields(
            given,
            *shared,
            densities=(density, process_density),
            encoder=encoder,
            bounds=bounds,
            sensors=sensors,
            is_linear=True,
        )
        if isinstance(P0, str):
            check_stable("F", self.F, self.diffuse_errors)

    def _implied_sizes(self, arrays: dict[str, Any], sizes: Sizes, quaternions: int) -> Sizes:
        H = arrays["H"]
        is_number = not callable(H) and H.shape == ()
        n = sizes.setdefault("n", sizes.get("m", 1) if is_number else 1)
        if not callable(H) and len(H.shape) < 2:
            sizes.setdefault("m", 1 if H.shape == (n,) else n)
        for name, rows in (("B", n), ("D", sizes.get("m"))):
            if getattr(arrays[name], "shape", None) == (rows,):
                sizes.setdefault("k", 1)
        return sizes

    def _stationary(self, step: Step) -> Start:
        has_mean = self.m0 is None and not (self.B is None and self.b is None)
        offset = self.move(jnp.zeros(self.state_size, self.dtype), step) if has_mean else None
        return stationary_start(
            self._read(_F, step), self.process_noise(step), offset, self.diffuse_errors
        )

    def _offset(self, gain: Slot, shift: Slot, step: Step, value: Array) -> Array:
        size = {gain.axes[0]: len(value)}
        if getattr(self, gain.name) is not None:
            if not eqx.is_array(step.u) or step.u.ndim > 1:
                raise ValueError(
                    f"the model has `{gain.name}`, so it needs `inputs`: an array with a row for "
                    "each step"
                )
            u = jnp.atleast_1d(step.u).astype(value.dtype)
            if dict(self.sizes).get("k", len(u)) != len(u):
                raise ValueError(
                    f"`inputs` must have a column for each of the {dict(self.sizes)['k']} columns "
                    f"of `{gain.name}`, got {len(u)}"
                )
            value = value + matmul(self._read(gain, step, k=len(u), **size), u)
        if getattr(self, shift.name) is not None:
            value = value + self._read(shift, step, **size)
        return value

    def _observation_matrix(self, step: Step) -> Array:
        if callable(self.H) and "m" not in dict(self.sizes):
            shape = jax.eval_shape(lambda: jnp.asarray(call_user(self.H, step))).shape
            if shape == (self.state_size,):
                return self._read(_H, step, m=1)
            return self._read(_H, step, m=shape[0] if shape else self.state_size)
        return self._read(_H, step)

    def move(self, x: Float[Array, " n"], step: Step) -> Float[Array, " n"]:
        return self._offset(_B, _b, step, self._times(_F, step, x))

    def observe(self, x: Float[Array, " n"], step: Step) -> Float[Array, " m"]:
        seen = self._times(_H, step, x, lambda: self._observation_matrix(step))
        return self._offset(_D, _d, step, seen)

    def linearize_move(self, x: Float[Array, " n"], step: Step) -> Linearization:
        return Linearization(self.move(x, step), self._read(_F, step), self.process_noise(step))

    def linearize_observation(self, x: Float[Array, " n"], step: Step) -> Linearization:
        matrix = self._observation_matrix(step)
        return Linearization(self.observe(x, step), matrix, self.observation_noise(step))
