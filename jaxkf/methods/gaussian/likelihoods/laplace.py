"""A Gaussian filter for counts, and for any smooth density."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ....errors import Status
from ....gaussian import Conditioned, Gaussian, Linearization, Observation
from ....gaussian.belief import map_diffuse
from ....linalg import diagonal, matmul, reciprocal
from ....linalg.affine import AFFINE, dependence
from ....models import AbstractModel, Step
from ....models.checks import check_count
from ....models.densities.base import Density
from ....models.densities.student import StudentT
from ....models.space import value_and_jacobian
from ...charts import charted
from ...densities.observed import LogDensity, checked_density, of_seen
from ...densities.predictive import Predictive
from ...protocol import Cloud, Method
from ...weighted_points import LOG_ZERO
from ..base import Correction, GaussianMethod, predicted_cov
from ..linearize.ekf import EKF
from . import scale_mixture
from .base import Likelihood
from .peak import Peak, parabola
from .variational import Variational


class Laplace(Likelihood):
    """A Gaussian filter for counts and other observations whose noise is not Gaussian.

    With a ready density of a signal that is linear in the state, each update gives the Gaussian
    that is closest to the posterior in Kullback and Leibler's sense, which holds for rare events
    too. With `kf.StudentT` it has the posterior's mean and covariance. Otherwise it is Laplace's
    approximation: the posterior's peak, and the inverse of the curvature there. For a linear model
    with a Gaussian density that equals `Kalman`.

    With a density of counts, `innovation` and `innovation_cov` are those of the counts, and far
    from Gaussian. A negative or fractional count is refused, or under `jit` fails with
    `Status.IMPOSSIBLE_OBSERVATION`. With a density of your own, `innovation` is y - h(x), and there
    is no `innovation_cov`.

    Args:
        log_density: `kf.Poisson()`, `kf.NegativeBinomial(...)`, `kf.Bernoulli()`, or a twice
            differentiable function of (y, x, step) as for `ParticleFilter`. The model's `R` is
            not used, and may be 0. By default it follows the model's `density`, which may be
            `kf.StudentT` too. `fit` returns a model that carries a ready density given here, and
            `tune` simulates from it. `simulate`, `monte_carlo` and `plot.observations` take one
            as `density=`.
        iterations: By default Newton's method runs until it converges, and the run fails if it
            does not. Given a number, it takes just that many steps and accepts the result. That
            suits a loop that XLA runs on a GPU, which cannot skip the steps that are not needed.
        method: What linearises the move: `EKF` (the default), `UKF` or another like them.
        sqrt: Carry a factor of the covariance, as in `Kalman`.
    """

    method: GaussianMethod = eqx.field(default_factory=EKF, kw_only=True)
    log_density: LogDensity | None
    iterations: int | None = eqx.field(static=True)

    def __init__(
        self,
        log_density: LogDensity | None = None,
        iterations: int | None = None,
        *,
        method: GaussianMethod | None = None,
        sqrt: bool = False,
    ) -> None:
        self.log_density = checked_density(log_density)
        self.iterations = None if iterations is None else check_count("iterations", iterations)
        super().__init__(method, sqrt=sqrt)
        if getattr(method, "iterations", 1) > 1:
            raise ValueError("`method` linearises only the move here: leave out its `iterations`")

    @property
    def reads_data(self) -> bool:
        return callable(self.log_density)

    def check_observations(self, name: str, ys: Any) -> None:
        if isinstance(self.log_density, Density):
            self.log_density.check(name, ys)

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if model.observed_quaternions:
            raise ValueError("Laplace cannot take observed quaternions: use kf.EKF() or kf.UKF()")
        if self._density(model) is None:
            raise ValueError("Laplace needs a `log_density`, or a model with a `density`")
        if self.iterations is not None and isinstance(self._density(model), StudentT):
            raise ValueError("the update for StudentT takes no steps: leave out `iterations`")
        return super().prepare(model, step)

    def _density(self, model: AbstractModel) -> Any:
        return model.density if self.log_density is None else self.log_density

    def init(self, model: AbstractModel, step: Step) -> Gaussian:
        return super().init(model, step)._replace(misfit=jnp.zeros((), model.dtype))

    def correct(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> Correction:
        density = self._density(model)
        if isinstance(density, Density):
            density = density.for_components(len(y), y.dtype)
            return self._of_counts(density, model, belief, y, seen, step)
        prior = charted(model.states, belief)
        reported: dict[str, Any] = {}
        if self.log_density is None:
            reported["predictive"] = Cloud(belief.mean[None], jnp.ones(1, y.dtype), belief.cov)
        if isinstance(density, StudentT):
            sensor = self.linearize_observation(model, belief, y, seen, step)
            given = Observation(sensor, model.observation_difference(y, sensor.value), seen)
            cov = predicted_cov(belief, sensor._replace(noise=density.covariance(sensor.noise)))
            reported |= {"innovation": given.innovation, "innovation_cov": cov}
            return Correction(*scale_mixture.update(density, prior, given), reported)
        log_density = _of_shift(self.log_density, model, belief.mean, y, seen, step)
        observation, result = Peak(prior, log_density).solve(self.iterations)
        reported["innovation"] = model.wrap_observation(y - model.observe(belief.mean, step))
        is_impossible = log_density(jnp.zeros_like(prior.mean)) <= LOG_ZERO
        return Correction(observation, _ruled_out(result, is_impossible), reported)

    def _of_counts(
        self,
        density: Density,
        model: AbstractModel,
        belief: Gaussian,
        y: Array,
        seen: Array,
        step: Step,
    ) -> Correction:
        def signal_at(shift: Array) -> Array:
            return model.observe(model.states.add(belief.mean, shift), step)

        prior, nothing = charted(model.states, belief), jnp.zeros(len(belief.cov), y.dtype)
        value, jacobian = value_and_jacobian(signal_at, nothing)
        reported, possible = _predicted(density, belief, value, jacobian, y), density.is_possible(y)
        value, jacobian = jnp.where(seen, value, 0), jnp.where(seen[:, None], jacobian, 0)
        y, weights = jnp.where(possible, y, 0), jnp.ones_like(y)
        if belief.diffuse is not None:
            y, weights = density.with_jeffreys(y, _leverages(map_diffuse(jacobian, belief.diffuse)))

        def log_density(shift: Array) -> Array:
            terms = density.log_probability(y, jnp.where(seen, signal_at(shift), 0))
            return jnp.sum(jnp.where(seen, weights * terms, 0))

        # A curved signal is not Gaussian, and its own curvature tells much of the state.
        update: Variational | Peak = Peak(prior, log_density)
        if dependence(signal_at, nothing)([AFFINE])[0] <= AFFINE:
            update = Variational(density, prior, y, weights, seen, value, jacobian)
        observation, result = update.solve(self.iterations)
        return Correction(observation, _ruled_out(result, ~possible.all()), reported)

    def first_order_form(self) -> Method:
        return _AlongPath(self.log_density, sqrt=self.sqrt)


class _AlongPath(GaussianMethod):
    """The Kalman filter, with what iterated smoothing needs of a density."""

    density: LogDensity | None  # None for the model's

    def along_path(
        self, model: AbstractModel, x: Array, y: Array, seen: Array, step: Step
    ) -> tuple[Observation, Float[Array, ""]]:
        """The pseudo-observation of a change in `x`, and the log density at `x`."""
        nothing = jnp.zeros(model.error_size, x.dtype)
        local = parabola(_of_shift(self.density, model, x, y, seen, step), nothing, nothing)
        return local.observation, local.height


def _of_shift(
    density: Any, model: AbstractModel, x: Array, y: Array, seen: Array, step: Step
) -> Any:
    """The log density of what was seen, as a function of the state's shift from `x`."""
    of_state = of_seen(density, model, y, seen, x, step)
    return lambda shift: of_state(model.states.add(x, shift))


def _ruled_out(result: Conditioned, is_impossible: Array) -> Conditioned:
    return result._replace(
        log_likelihood=jnp.where(is_impossible, LOG_ZERO, result.log_likelihood),
        status=jnp.where(is_impossible, np.int32(Status.IMPOSSIBLE_OBSERVATION), result.status),
    )


def _leverages(loadings: Float[Array, "m d"]) -> Float[Array, " m"]:
    """Each channel's share in fixing the diffuse directions; at most 1, also for each direction."""
    squares = loadings**2
    return jnp.minimum(matmul(squares, reciprocal(jnp.sum(squares, 0))), 1)


def _predicted(
    density: Density, belief: Gaussian, signal: Array, jacobian: Array, y: Array
) -> dict[str, Any]:
    """What is reported of the observation's distribution before the update."""
    cov = predicted_cov(belief, Linearization(signal, jacobian, jnp.zeros((), y.dtype)))
    is_endless = jnp.isinf(cov)
    mean, spread = density.predicted(signal, jnp.where(is_endless, 0, cov))
    return {
        "innovation": y - mean,
        "innovation_cov": jnp.where(is_endless, cov, spread),
        "predictive": Predictive(density, signal[None, :], variances=diagonal(cov)),
    }
