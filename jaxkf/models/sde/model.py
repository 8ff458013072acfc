"""The model in continuous time."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...compiler.calls.snapshot import call_user
from ...gaussian import Gaussian, Linearization, spread
from ...linalg import epsilon, matmul, mirror, sandwich
from ...linalg.affine import AFFINE, CONSTANT, UNKNOWN, dependence
from ..arguments import Sizes
from ..base import OBSERVATION_NOISE, PRIOR, AbstractModel
from ..checks import binds, check_choice, check_count, check_function
from ..densities.distributions import replaces_noise
from ..learnable import values
from ..matrices import Slot, evaluate
from ..prior import Start, check_stable, stationary_start
from ..sensors.sensor import Sensor
from ..space import value_and_jacobian
from ..step import Step
from .discretize import discretize
from .substep import Euler, Exact, RungeKutta, Substep, repeat

T = TypeVar("T")
_DRIFT, _H = Slot("drift", "nn", arguments=("x", "step")), Slot("h", "mn", arguments=("x", "step"))
_DIFFUSION = Slot("diffusion", "nk", arguments=None, is_loading=True)
_RATES = "with the body's three angular rates for a quaternion, and not its four derivatives"


def takes_state(function: Callable[..., Any]) -> bool:
    """Whether `function` is one of (x, step), and not of one argument alone."""
    return binds(function, 2)


def _refuse_flat(shape: tuple[int, ...], n: int) -> None:
    if shape == (n,) and n > 1:
        raise ValueError(
            f"`diffusion` is a flat list of {n} numbers, which could be one source of noise or "
            f"{n}: give a column of shape ({n}, 1), or a diagonal matrix (jnp.diag)"
        )


def _check_quaternions(model: "SDEModel") -> None:
    if model.observed == "continuous" and (model.state_quaternions or model.observed_quaternions):
        raise ValueError('observed="continuous" takes no quaternions: use observed="sampled"')
    if model.state_quaternions and not callable(model.drift):
        raise TypeError(
            "with `state_quaternions`, `drift` must be a function of (x, step), which returns the "
            "body's three angular rates for each quaternion; got a matrix"
        )
    if model.state_quaternions and isinstance(model.P0, str):
        raise ValueError('P0="stationary" takes no `state_quaternions`: give `m0` and `P0`')


def _check_densities(model: "SDEModel") -> None:
    if model.observed == "continuous" and model.sensors:
        raise ValueError('observed="continuous" takes no `sensors`: use observed="sampled"')
    if model.observed == "continuous" and model.encoder is not None:
        raise ValueError('observed="continuous" takes no `encoder`: use observed="sampled"')
    if model.observed == "continuous" and model.process_density is not None:
        raise ValueError('observed="continuous" takes no `process_density`: use observed="sampled"')
    if model.observed == "continuous" and replaces_noise(model.density):
        raise ValueError(
            'observed="continuous" takes no `density` but kf.StudentT(dof), as any other is of the '
            'state at an instant: use observed="sampled"'
        )


class SDEModel(AbstractModel):
    """dx = drift(x, step) dt + diffusion dW in Itô's sense, seen through h(x, step) and noise.

    Within the interval that ends at step k, `step.t` is the running time, `step.dt` is the whole
    interval, and `step.u` and any stack hold their row k. The arguments not listed here are as in
    `LinearModel`.

    Args:
        drift: A function of (x, step), or a matrix F for the drift F x.
        diffusion: A matrix with a column for each source of noise, or a function of (x, step)
            or of `step` that returns one. A number is that multiple of the identity.
        h: A function of (x, step), or a matrix H for H x.
        R: The covariance of a sampled observation's noise; the intensity of a continuous one's.
        diffuse: As in `LinearModel`. If `drift`, `diffusion` or `h` is a function, `m0` is still
            needed, as in `Model`. `KalmanBucy` takes no diffuse start.
        observed: "sampled" for observations at instants. "continuous" if y[k] is the signal's
            average over the interval that ends at step k; the prior then stands at the start of
            the first interval, whatever `predict_first` says. Its only `density` is `StudentT`,
            whose scale is then R / dt.
        substeps: Into how many equal parts each interval is cut. By default 4 for sampled
            observations and 1 for continuous ones.
        scheme: "euler" (Euler-Maruyama), "rk4" (Runge-Kutta, of weak order 2), or "auto", which
            is exact for an affine drift with a constant diffusion, and otherwise "rk4".
        state_quaternions: As in `Model`. The drift and the diffusion have three rows for a
            quaternion q, which turn it about the body's own axes: q ← q ⊗ exp(drift dt +
            diffusion dW). So those of the drift are the body's angular rates.
        observed_quaternions: As in `Model`.
    """

    drift: Any
    diffusion: Any
    h: Any
    observed: str = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)

    slots: ClassVar[tuple[Slot, ...]] = (_DRIFT, _H, *PRIOR, _DIFFUSION, OBSERVATION_NOISE)

    def __init__(
        self,
        *,
        drift: Any,
        diffusion: Any,
        h: Any = None,
        R: Any = None,
        m0: Any = None,
        P0: Any = None,
        diffuse: bool | Sequence[bool] = False,
        observed: str = "sampled",
        substeps: int | None = None,
        scheme: str = "auto",
        params: Any = None,
        dt: Any = 1.0,
        predict_first: bool = False,
        state_angles: Sequence[int] = (),
        observed_angles: Sequence[int] = (),
        state_quaternions: Sequence[int] = (),
        observed_quaternions: Sequence[int] = (),
        density: Any = None,
        process_density: Any = None,
        encoder: Any = None,
        bounds: tuple[Any, Any] | None = None,
        sensors: Mapping[str, Sensor] | None = None,
    ) -> None:
        if callable(diffusion) and not binds(diffusion, 1):
            check_function("diffusion", diffusion)
        check_choice("observed", observed, ("sampled", "continuous"))
        check_choice("scheme", scheme, ("auto", "euler", "rk4"))
        given = dict(drift=drift, diffusion=diffusion, h=h, R=R, m0=m0, P0=P0)
        kinds = state_angles, observed_angles, state_quaternions, observed_quaternions
        is_linear = not any(map(callable, (drift, diffusion, h)))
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
            is_linear=is_linear,
        )
        self.predict_first |= observed == "continuous"
        usual = 4 if observed == "sampled" else 1
        self.substeps = usual if substeps is None else check_count("substeps", substeps)
        self.observed, self.scheme = observed, scheme
        _check_quaternions(self)
        _check_densities(self)
        if isinstance(P0, str):
            check_stable("drift", self.drift, self.diffuse_errors, is_drift=True)

    def _implied_sizes(self, arrays: dict[str, Any], sizes: Sizes, quaternions: int) -> Sizes:
        h = arrays["h"]
        n = sizes.setdefault("n", 1)
        if not callable(h) and len(h.shape) < 2:
            sizes["m"] = 1 if h.shape == (n,) else n
        if not callable(arrays["diffusion"]):
            rows = n - quaternions
            _refuse_flat(arrays["diffusion"].shape, rows)
            sizes.setdefault("k", rows)
        return sizes

    def drift_at(self, x: Float[Array, " n"], step: Step) -> Float[Array, " n"]:
        """The drift at `x` and the time `step.t`."""
        if callable(self.drift):
            why = _RATES if self.state_quaternions else "like `m0`"
            return evaluate("drift", self.drift, x, step, self.error_size, why)
        return self._times(_DRIFT, step, x)

    def diffusion_at(self, x: Float[Array, " n"], step: Step) -> Float[Array, "n k"]:
        """The diffusion at `x` and the time `step.t`, as a matrix."""
        if not callable(self.diffusion):
            return self._read(_DIFFUSION, step)
        arguments = (x, step) if takes_state(self.diffusion) else (step,)
        matrix = jnp.asarray(call_user(values(self.diffusion), *arguments), x.dtype)
        n = self.error_size
        _refuse_flat(matrix.shape, n)
        if matrix.ndim < 2 and matrix.size == 1:
            return matrix.reshape(()) * jnp.eye(n, dtype=x.dtype)
        if matrix.ndim != 2 or len(matrix) != n:
            raise ValueError(
                f"`diffusion` must return a matrix of shape ({n}, k), a row for each state"
                f"{' (three for a quaternion)' * bool(self.state_quaternions)} and a column for "
                f"each source of noise; it returned shape {matrix.shape}"
            )
        return matrix

    def driven(self, x: Float[Array, " n"], step: Step, increment: Array) -> Float[Array, " n"]:
        """The diffusion at `x` times an increment of the sources."""
        return self._times(_DIFFUSION, step, increment, lambda: self.diffusion_at(x, step))

    def observe(self, x: Float[Array, " n"], step: Step) -> Float[Array, " m"]:
        if callable(self.h):
            return evaluate("h", self.h, x, step, dict(self.sizes).get("m"), "to match `R`")
        return self._times(_H, step, x)

    def given_noise(self, step: Step) -> Float[Array, "m m"]:
        """`R` in full: a covariance or an intensity."""
        return super().observation_noise(step)

    def averaging_time(self, step: Step) -> Float[Array, ""]:
        """`step.dt`, but not zero: an empty interval then tells next to nothing, with no NaN."""
        return jnp.where(step.dt > 0, step.dt, epsilon(step.dt) * self.first_dt)

    def observation_noise(self, step: Step, x: Array | None = None) -> Float[Array, "m m"]:
        noise = self.given_noise(step)
        return noise if self.observed == "sampled" else noise / self.averaging_time(step)

    def is_diagonal(self, name: str) -> bool:
        return (name != "R" or self.observed == "sampled") and super().is_diagonal(name)

    def _linear_parts(self, step: Step) -> tuple[Array, Array, Array]:
        """The offset and the slope of an affine drift, and the intensity of the noise."""
        origin = jnp.zeros(self.state_size, self.dtype)
        offset, slope = value_and_jacobian(lambda x: self.drift_at(x, step), origin)
        loading = self.diffusion_at(origin, step)
        return offset, slope, mirror(matmul(loading, loading.T))

    def _stationary(self, step: Step) -> Start:
        if not self.is_linear(step):
            raise ValueError(
                'P0="stationary" needs a drift that is affine in x and a constant diffusion, '
                "neither of which reads step.t: give `m0` and `P0`"
            )
        offset, slope, intensity = self._linear_parts(step)
        has_mean = self.m0 is None and callable(self.drift)
        return stationary_start(
            slope, intensity, offset if has_mean else None, self.diffuse_errors, is_drift=True
        )

    @property
    def _example(self) -> Any:
        return jax.ShapeDtypeStruct((self.state_size,), self.dtype)

    def noise_size(self, step: Step) -> int:
        """The number of sources of noise."""
        return jax.eval_shape(lambda x: self.diffusion_at(x, step), self._example).shape[1]

    def degree_of(self, function: Callable[..., Array], step: Step, time: int = UNKNOWN) -> int:
        """CONSTANT or AFFINE if `function(x, step)` is so in x and does not read the time."""
        degrees = dependence(
            lambda x, t: function(x, dataclasses.replace(step, t=t)), self._example, step.t
        )
        return degrees([AFFINE, time])[0]

    def is_additive(self, step: Step) -> bool:
        """Whether the diffusion is the same at every state."""
        return self.degree_of(self.diffusion_at, step, time=CONSTANT) == CONSTANT

    def is_linear(self, step: Step) -> bool:
        """Whether, within an interval, the drift is affine and the diffusion constant."""
        affine = not self.state_quaternions and self.degree_of(self.drift_at, step) <= AFFINE
        return affine and self.degree_of(self.diffusion_at, step) == CONSTANT

    def is_exact(self, step: Step) -> bool:
        return self.scheme == "auto" and self.is_linear(step)

    def substep(self, step: Step, parts: int | None = None) -> Substep:
        """The first of `parts` equal parts of the move into `step`.

        By default there are `substeps` parts, or one where the discretisation is exact.
        """
        dt = step.dt / (parts or self.parts(step))
        if not self.is_exact(step):
            return (Euler if self.scheme == "euler" else RungeKutta)(self, step, dt)
        offset, slope, intensity = self._linear_parts(step)
        return Exact(self, step, dt, discrete=discretize(slope, intensity, dt), offset=offset)

    def parts(self, step: Step) -> int:
        """How many substeps `walk` takes: 1 where the step is exact."""
        return 1 if self.is_exact(step) else self.substeps

    def walk(
        self,
        function: Callable[[T, Substep, Any], T],
        carry: T,
        step: Step,
        rows: Any = None,
        parts: int | None = None,
    ) -> T:
        """Apply `carry = function(carry, substep, row)` over the substeps of the move into `step`.

        A substep has `move(x)`, `linearize(x)`, `draw(x, normals)`, `normals`, `dt`, `index` and
        `at(fraction)`. `draw` takes as many standard normal numbers as `normals` says. `rows` is
        None, or has a row for each substep.
        """
        parts = parts or self.parts(step)
        first = self.substep(step, parts)

        def one(carry: T, index: Any) -> T:
            row = jax.tree.map(lambda column: jnp.asarray(column)[index], rows)
            return function(carry, dataclasses.replace(first, index=index), row)

        return repeat(one, carry, parts)

    def compose(
        self, linearize: Callable[[Substep, Gaussian], Linearization], belief: Gaussian, step: Step
    ) -> Linearization:
        """The whole move's `value`, `jacobian` and `noise`.

        They are composed of `linearize(substep, belief)`, with the belief at each substep's start.
        """
        if self.parts(step) == 1:
            return linearize(self.substep(step), belief)

        def extend(so_far: Linearization, substep: Substep, _: None) -> Linearization:
            part = linearize(substep, Gaussian(so_far.value, spread(belief, so_far)))
            noise = sandwich(part.jacobian, so_far.noise) + part.noise
            return Linearization(part.value, matmul(part.jacobian, so_far.jacobian), noise)

        identity = jnp.eye(self.error_size, dtype=belief.mean.dtype)
        return self.walk(extend, Linearization(belief.mean, identity, 0 * identity), step)

    def move(self, x: Float[Array, " n"], step: Step) -> Float[Array, " n"]:
        return self.walk(lambda x, substep, _: substep.move(x), x, step)

    def linearize_move(self, x: Float[Array, " n"], step: Step) -> Linearization:
        known = Gaussian(x, jnp.zeros((self.error_size,) * 2, x.dtype))
        return self.compose(lambda substep, belief: substep.linearize(belief.mean), known, step)

    def process_noise(self, step: Step, x: Array | None = None) -> Float[Array, "n n"]:
        """The noise of the move from `x`, by default from `m0`."""
        if x is not None:
            return self.linearize_move(x, step).noise
        if not self.is_additive(step):
            raise ValueError(
                "this method needs a process noise that is the same at every state, but "
                "`diffusion` depends on x: use kf.EKF() or kf.ParticleFilter(...)"
            )
        return self.linearize_move(self.prior()[0], step).noise

    def normals_per_move(self, step: Step) -> int:
        if self.is_exact(step):
            return self.state_size
        return self.substeps * self.substep(step).normals

    def draw_move(self, x: Float[Array, " n"], step: Step, normals: Array) -> Float[Array, " n"]:
        rows = normals.reshape(self.parts(step), -1)
        return self.walk(lambda x, substep, row: substep.draw(x, row), x, step, rows)
