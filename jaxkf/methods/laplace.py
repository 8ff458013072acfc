"""The Laplace filter: a Gaussian at the peak of each posterior, for any smooth density.

With a predicted mean m and covariance P, the state is sought as m + P w. The prior's log density
is then -wᵀ P w / 2, so nothing inverts P, which may be singular.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jaxtyping import Array, Bool, Float

from ..errors import Status
from ..gaussian import Gaussian, propagate
from ..gaussian.rounding import Digits, initial_rounding, judged
from ..linalg import (
    Factor,
    diagonal,
    epsilon,
    ldl,
    matmul,
    mirror,
    only_where,
    reciprocal,
    safe_sqrt,
    sandwich,
    status_if,
    with_value,
)
from ..linalg.custom_derivative import with_derivative
from ..linalg.products import invert_unit
from ..models import AbstractModel, Step
from ..models.checks import check_count
from .densities.base import Density, LogDensity, checked_density, of_seen
from .densities.predictive import Predictive
from .gaussian import drift
from .protocol import Estimate, Method
from .weighted_points import LOG_ZERO

_MOST_STEPS = 60
_SHORTER = 0.25 ** np.arange(1, 25)  # shares of a step that overshoots
# Newton steps from the peak itself, which give it its derivatives up to the third.
_FINAL_STEPS = 2


class _Local(NamedTuple):
    """The log posterior to second order about m + P w. J is the density's negative Hessian."""

    height: Float[Array, ""]  # the log density less wᵀ P w / 2
    newton: Float[Array, " n"]  # the change of w that leads to the parabola's peak
    decrement: Float[Array, ""]  # that step's squared length, in posterior deviations
    cov: Float[Array, "n n"]  # P (I + J P)⁻¹
    log_determinant: Float[Array, ""]  # of I + J P
    is_peaked: Bool[Array, ""]
    digits: Digits
    kept: Float[Array, "n n"]  # (I + P J)⁻¹: the share of an error in m that stays


def _inverse_changes(values: Any, changes: Any) -> list[Array]:
    """The changes of a matrix's inverse and of its log determinant."""
    relative = matmul(values[0], changes[0])
    return [-matmul(relative, values[0]), jnp.sum(diagonal(relative))]


class _Posterior(NamedTuple):
    prior: Gaussian
    factor: Factor  # of P; it serves values only, since a singular P has no differentiable one
    log_density: Callable[[Array], Array]

    def state(self, w: Array) -> Float[Array, " n"]:
        return self.prior.mean + matmul(self.prior.cov, w)

    def height(self, w: Array) -> Float[Array, ""]:
        return self.log_density(self.state(w)) - matmul(w, self.prior.cov, w) / 2

    def _solved(self, curvature: Array) -> tuple[Array, Array, Array, Array, Digits]:
        """(I + J P)⁻¹, the log determinant and the covariance, from a symmetric factorisation."""
        (unit, pivots), identity = self.factor, jnp.eye(len(curvature), dtype=curvature.dtype)
        roots, turned = safe_sqrt(pivots), sandwich(unit.T, curvature)
        whole = identity + roots[:, None] * turned * roots[None, :]
        found = ldl(whole)
        # Away from a peak, dropping the upward curvature leaves a step that still climbs.
        usable = Factor(found.unit, jnp.where(found.pivots > 0, found.pivots, 1))
        right = usable.inverse() * roots[None, :]
        rows = jnp.where(
            pivots[:, None] > 0,
            reciprocal(roots)[:, None] * right,
            identity - matmul(turned, roots[:, None] * right),
        )
        return (
            matmul(invert_unit(unit).T, rows, unit.T),
            jnp.sum(jnp.log(usable.pivots)),
            sandwich(unit, roots[:, None] * right),
            jnp.all(found.pivots > 0),
            judged(epsilon(whole) * diagonal(whole), jnp.abs(found.pivots)),
        )

    def about(self, w: Array) -> _Local:
        def slope_of(x: Array) -> Any:
            value, slope = jax.value_and_grad(self.log_density)(x)
            return slope, (value, slope)

        cov = self.prior.cov
        hessian, (value, slope) = jax.jacfwd(slope_of, has_aux=True)(self.state(w))
        *solved, after, is_peaked, digits = self._solved(lax.stop_gradient(-hessian))
        inverse, log_determinant = with_derivative(solved, -matmul(hessian, cov), _inverse_changes)
        newton = matmul(inverse, slope - w)
        return _Local(
            value - matmul(w, cov, w) / 2,
            newton,
            matmul(slope - w, cov, newton),
            with_value(after, mirror(matmul(cov, inverse))),
            log_determinant,
            is_peaked,
            digits,
            solved[0].T,
        )

    def climbed(self, w: Array, local: _Local) -> Array:
        """Newton's step, cut short where it overshoots, as it does on an exponential."""
        height, newton, decrement = local[:3]

        def overshoots(size: Array) -> Array:
            there, slope = jax.jvp(lambda t: self.height(w + t * newton), (size,), (size,))
            # Near the peak a gain is lost in the height's rounding, but the slope still tells.
            is_level = (there > height - 1) & (jnp.abs(slope) <= size * decrement / 2)
            return ~(is_level | (there >= height))

        def longest_safe() -> Array:
            sizes = jnp.asarray(_SHORTER, w.dtype)
            return jnp.max(jnp.where(jax.vmap(overshoots)(sizes), 0, sizes))

        whole = jnp.ones((), w.dtype)
        return w + only_where(overshoots(whole), longest_safe, whole) * newton

    def peak(self) -> Array:
        """The w of the peak that lies uphill of the predicted mean, to half the digits."""

        def advance(w: Array) -> tuple[Array, Array]:
            local = self.about(w)
            return self.climbed(w, local), local.decrement > epsilon(w) ** 0.5

        def step(carry: tuple[Array, Array], _: None) -> Any:
            return only_where(carry[1], lambda: advance(carry[0]), carry), None

        first = jnp.zeros_like(self.prior.mean), jnp.bool_(True)
        # With the derivatives stopped at all that the search reads, none is traced through it.
        search = jax.make_jaxpr(lambda: lax.scan(step, first, length=_MOST_STEPS)[0][0])()
        return eval_jaxpr(search.jaxpr, lax.stop_gradient(search.consts))[0]


class Laplace(Method):
    """A Gaussian filter for counts and other observations whose noise is not Gaussian.

    Each update finds the posterior's peak by Newton's method. The estimate's `mean` is that peak,
    and its `cov` the inverse of the curvature there. The move is `EKF`'s. For a linear model with
    a Gaussian density it equals `Kalman`.

    Args:
        log_density: `kf.Poisson()`, `kf.NegativeBinomial(...)`, `kf.Bernoulli()`, or a twice
            differentiable function of (y, x, step) as for `ParticleFilter`. The model's `R` is
            not used.
        iterations: By default Newton's method runs until it converges, and the run fails if it
            does not. Given a number, it takes just that many steps from the predicted mean.
    """

    log_density: LogDensity
    iterations: int | None = eqx.field(static=True)

    def __init__(self, log_density: LogDensity, iterations: int | None = None) -> None:
        self.log_density = checked_density(log_density)
        self.iterations = None if iterations is None else check_count("iterations", iterations)

    @property
    def ready_density(self) -> Density | None:
        return self.log_density if isinstance(self.log_density, Density) else None

    def check_observations(self, name: str, ys: Any) -> None:
        if isinstance(self.log_density, Density):
            self.log_density.check(name, ys)

    @property
    def reads_data(self) -> bool:
        return self.ready_density is None

    def init(self, model: AbstractModel, step: Step) -> Gaussian:
        mean, cov = model.prior()
        return Gaussian(mean, cov, rounding=initial_rounding(cov))

    def predict(self, model: AbstractModel, state: Gaussian, step: Step) -> Gaussian:
        move, rounding = model.linearize_move(state.mean, step), state.rounding
        off = rounding and drift.after_move(rounding.drift, model, state, move, step)
        return propagate(state, move)._replace(rounding=rounding and rounding._replace(drift=off))

    def _predicted(self, model: AbstractModel, state: Gaussian, step: Step) -> tuple[Any, ...]:
        """The observation's mean, and for a ready density its covariance and distribution."""
        signal = model.observe(state.mean, step)
        if self.ready_density is None:
            return signal, None, None
        density = self.ready_density.for_components(len(signal), signal.dtype)
        cov = sandwich(jax.jacfwd(lambda x: model.observe(x, step))(state.mean), state.cov)
        predictive = Predictive(density, signal[None, :], variances=diagonal(cov))
        return *density.predicted(signal, cov), predictive

    def update(
        self,
        model: AbstractModel,
        state: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Gaussian, Estimate]:
        expected, spread, predictive = self._predicted(model, state, step)
        log_density = of_seen(self.log_density, model, y, seen, expected, step)
        posterior = _Posterior(state, ldl(lax.stop_gradient(state.cov)), log_density)
        about = jax.jit(posterior.about)  # traced once for all its calls

        if self.iterations is None:
            w = posterior.peak()
            for _ in range(_FINAL_STEPS):
                w = w + about(w).newton
        else:
            w, _ = lax.scan(
                lambda w, _: (posterior.climbed(w, about(w)), None),
                jnp.zeros_like(state.mean),
                length=self.iterations,
            )
        local = about(w)
        is_there = self.iterations is not None or local.decrement <= epsilon(w) ** 0.25
        is_impossible = log_density(state.mean) <= LOG_ZERO
        after, rounding, digits = (
            Gaussian(posterior.state(w), local.cov),
            state.rounding,
            local.digits,
        )
        if rounding is not None:
            # The correction counts as an observation of the state, with a gain of one.
            one, whole = jnp.eye(len(w), dtype=w.dtype), jnp.ones(len(w), bool)
            update = one, one - local.kept, matmul(state.cov, w), whole
            off, digits = drift.after_update(rounding.drift, (state, after), *update, digits)
            rounding = rounding._replace(drift=off)
        after = after._replace(mean=model.wrap_state(after.mean), rounding=rounding)
        return after, Estimate(
            mean=after.mean,
            cov=after.cov,
            log_likelihood=jnp.maximum(local.height - local.log_determinant / 2, LOG_ZERO),
            innovation=model.wrap_observation(y - expected),
            innovation_cov=spread,
            status=status_if(
                (jnp.any(posterior.factor.pivots < 0), Status.INDEFINITE),
                (is_impossible, Status.IMPOSSIBLE_OBSERVATION),
                (~(local.is_peaked & is_there), Status.NO_MODE),
            ),
            digits=digits,
            predictive=predictive,
        )
