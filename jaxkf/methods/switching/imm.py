"""The interacting multiple model filter."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...data.timeline import Instant
from ...errors import Status
from ...gaussian import Gaussian, Linearization, with_infinities
from ...gaussian.mixture import GaussianMixture
from ...linalg import status_if
from ...models import AbstractModel, Step
from ...models.modules import with_fields
from ...models.switching import Modes, chain_of, checked_chain, own_step
from .. import weighted_points
from ..densities.predictive import Predictive
from ..gaussian.base import GaussianMethod, check_gaussian
from ..gaussian.linearize.ekf import EKF
from ..protocol import Estimate, History, Method, Wrapper
from ..weighted_points import LOG_ZERO
from . import mixture, smoother
from .mixture import Mixture, collapse, log_probabilities, pick, stack

_STAY = 0.95


class IMM(Wrapper):
    """A Gaussian filter for each of several modes, between which the system switches at random.

    `extras` has each mode's "probabilities" (K,), "mode_means" (K, n) and "mode_covs". The
    smoother's has "probabilities". That smoother carries the likelihood of the later observations
    backward, one for each mode, and combines it with each mode's filter, so Q may be singular.

    The predicted observation is a mixture. A forecast's `interval` has its quantiles, and
    `diagnose` tests the normal quantile of each observation's probability under it (Rosenblatt's
    transform). A large batch keeps the mixtures only if the model is `Switching` or `outputs` names
    "innovation_cov", and `diagnose` warns where they are missing. A figure of the estimated signal
    needs modes that share their sensor.

    Args:
        modes: Each is a dict of changes to the model that the verb is given, such as `{}` or
            `{"Q": 10.0}`; what it leaves alone is shared, also in learning. Or it is a whole
            model with the same states, which runs on the given model's `dt`. If left out, the
            modes, `transition` and `probabilities` are those of a `Switching` model.
        transition: Entry (i, j) is the probability of going from mode i to mode j in a step. Or
            the probability of staying, for all modes or for each, with the rest shared evenly.
            Mark a matrix with `kf.learn.positive` (its rows are then normalised), and a
            probability of staying with `kf.learn.bounded`.
        probabilities: The modes' probabilities where `m0` stands; by default equal.
        method: The filter in each mode: `EKF` (the default, exact on a linear mode), `UKF`,
            `Robust`, `Laplace` or any other that carries one Gaussian.
    """

    modes: Any
    transition: Any
    probabilities: Any

    def __init__(
        self,
        modes: Modes | None = None,
        transition: Any = _STAY,
        *,
        probabilities: Any = None,
        method: GaussianMethod | None = None,
    ) -> None:
        if modes is None and not (transition is _STAY and probabilities is None):
            raise ValueError(
                "an IMM without `modes` takes `transition` and `probabilities` from the model too: "
                "to give your own, write kf.IMM(model.modes, transition)"
            )
        chain = {} if modes is None else checked_chain(modes, transition, probabilities)
        for name in ("modes", "transition", "probabilities"):
            setattr(self, name, chain.get(name))
        self.method = EKF() if method is None else check_gaussian(method)

    @property
    def reads_data(self) -> bool:
        return True

    def first_order_form(self) -> Method | None:
        return None

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if self.modes is None and model.modes is None:
            raise ValueError("IMM needs `modes`, or a model that has them, from kf.Switching")
        chain = chain_of(model if self.modes is None else self, model, step)
        if len({type(mode.density) for mode in chain.modes}) > 1 and hasattr(
            self.method, "log_density"
        ):
            raise ValueError("all `modes` must have the same kind of `density`")
        # From here on there is a `method` for each mode.
        methods = tuple(self.method.prepare(mode, own_step(mode, step)) for mode in chain.modes)
        return with_fields(self, method=methods, **chain._asdict())

    def _each(self, step: Step) -> list[tuple[GaussianMethod, AbstractModel, Step]]:
        return [
            (method, mode, own_step(mode, step))
            for method, mode in zip(self.method, self.modes, strict=True)
        ]

    def init(self, model: AbstractModel, step: Step) -> Mixture:
        beliefs = [
            mixture.squared(method.init(mode, own)) for method, mode, own in self._each(step)
        ]
        return Mixture(stack(beliefs), log_probabilities(self.probabilities))

    def predict(self, model: AbstractModel, state: Mixture, step: Step) -> Mixture:
        joint = state.log_probabilities[:, None] + log_probabilities(self.transition)
        origins = jnp.exp(weighted_points.normalized(joint))
        beliefs = [
            method.predict(mode, mixture.mixed(model, state.beliefs, origins[:, j]), own)
            for j, (method, mode, own) in enumerate(self._each(step))
        ]
        return Mixture(stack(beliefs), weighted_points.log_sum(joint))

    def _updated(
        self, beliefs: Gaussian, y: Float[Array, " m"], seen: Bool[Array, " m"], step: Step
    ) -> tuple[Gaussian, Any]:
        """Each part of the mixture after its own update."""
        each = enumerate(self._each(step))
        return stack(
            [how.update(mode, pick(beliefs, j), y, seen, own) for j, (how, mode, own) in each]
        )

    def _extras(self, model: AbstractModel, after: Mixture, each: Estimate) -> dict[str, Any]:
        probabilities = jnp.exp(after.log_probabilities)
        return {"probabilities": probabilities, "mode_means": each.mean, "mode_covs": each.cov}

    def update(
        self,
        model: AbstractModel,
        state: Mixture,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Mixture, Estimate]:
        beliefs, each = self._updated(state.beliefs, y, seen, step)
        faults = [_fault(mode, own) for _, mode, own in self._each(step)]
        logs = state.log_probabilities + mixture.evidence(each.log_likelihood, each.status)
        if beliefs.diffuse is not None:
            # Each diffuse direction that the observation fixes makes it infinitely less likely.
            fixed = mixture.diffuse_rank(state.beliefs) - mixture.diffuse_rank(beliefs)
            fewest = jnp.min(jnp.where(logs > LOG_ZERO / 2, fixed, len(state.beliefs.cov[0])))
            logs = jnp.where(fixed > fewest, LOG_ZERO, logs)
        after = Mixture(beliefs, jnp.maximum(weighted_points.normalized(logs), LOG_ZERO))

        prior = weighted_points.weights_of(state.log_probabilities)
        posterior = jnp.exp(after.log_probabilities)
        total = collapse(model, beliefs._replace(factor=None), posterior)
        innovations = weighted_points.summary(model.observations.of_errors, each.innovation, prior)
        spread, is_counts = None, isinstance(each.predictive, Predictive)
        predictive: Any = each.predictive.mixed(prior) if is_counts else None
        if each.innovation_cov is not None:
            is_endless = jnp.isinf(each.innovation_cov)
            shares = prior[:, None, None] * jnp.where(is_endless, 0, each.innovation_cov)
            endless = jnp.where(is_endless & (prior > 0)[:, None, None], each.innovation_cov, 0)
            spread = innovations.cov + jnp.sum(shares + endless, 0)
            # Angles are taken to the same turn.
            aligned = innovations.mean[None, :] + innovations.deviations
            predictive = predictive or GaussianMixture(prior, aligned, each.innovation_cov)
        broken = jnp.where(each.status == Status.IMPOSSIBLE_OBSERVATION.value, 0, each.status)
        impossible = status_if((jnp.all(logs < LOG_ZERO / 2), Status.IMPOSSIBLE_OBSERVATION))
        return after, Estimate(
            mean=total.mean,
            cov=with_infinities(total.cov, total.diffuse),
            log_likelihood=jnp.where(seen.any(), weighted_points.log_sum(logs), 0),
            innovation=innovations.mean,
            innovation_cov=spread,
            status=jnp.max(jnp.stack([*faults, jnp.max(broken), impossible])),
            digits=jax.tree.map(jnp.any, each.digits),
            predictive=predictive,
            extras=self._extras(model, after, each),
        )

    def _move(self, index: int, belief: Gaussian, following: Instant) -> Linearization:
        method, mode, own = self._each(following.step)[index]
        return method.linearize_move(mode, belief, own)

    def smooth(self, history: History) -> Estimate:
        return smoother.smooth(history, self._each, log_probabilities(self.transition))

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        logs = log_probabilities(self.transition)
        filtered = history.after._replace(
            beliefs=history.after.beliefs._replace(rounding=None, misfit=None)
        )
        return mixture.sample(history.timeline, filtered, logs, self._move, key)


def _fault(mode: AbstractModel, step: Step) -> Array:
    """What the driver checks of the model that it was given, but cannot see of a mode."""
    moved = mode.predict_first or step.index > 0
    bad = mode.bad_noise("R", step) | (moved & mode.bad_noise("Q", step))
    exhausted = step.index >= min(map(len, mode.stacks().values()), default=np.iinfo(np.int32).max)
    return status_if((bad, Status.INDEFINITE), (exhausted, Status.NOT_FINITE), *mode.prior_faults())
