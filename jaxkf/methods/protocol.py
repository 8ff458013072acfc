"""What every method provides."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..models import AbstractModel, Step
from ..models.timeline import Timeline
from . import backward


class Estimate(eqx.Module):
    """What a method reports at one step. It leaves as None whatever it does not compute.

    Attributes:
        mean: The estimate of the state.
        cov: Its covariance.
        log_likelihood: The log density of the seen components, given the earlier observations.
        innovation: `y` less its prediction, for unseen components too (their `y` is 0).
        innovation_cov: The covariance of that prediction's error.
        status: A `Status` code for a failure that the method detects. NaN is detected for it.
        extras: Any other outputs, by name.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"] | None = None
    log_likelihood: Float[Array, ""] | None = None
    innovation: Float[Array, " m"] | None = None
    innovation_cov: Float[Array, "m m"] | None = None
    status: Any = None
    extras: dict[str, Any] = eqx.field(default_factory=dict)


class History(NamedTuple):
    """A finished forward pass over one sequence; every array has a leading time axis."""

    timeline: Timeline
    ys: Float[Array, "T m"]
    seen: Bool[Array, "T m"]
    estimates: Estimate
    before: Any  # the method's state before each update
    after: Any


class Method(eqx.Module):
    """A way to estimate: pure `init`, `predict` and `update` over a state of the method's own.

    The state is any pytree of arrays whose shapes and dtypes stay the same. The model and the
    method arrive with marked values already replaced by plain arrays.
    """

    @property
    def needs_key(self) -> bool:
        """Whether the method draws random numbers, for which it gets `step.key`."""
        return False

    @property
    def allows_diffuse(self) -> bool:
        """Whether the method can start from a model with `diffuse=True`."""
        return False

    @property
    def reads_data(self) -> bool:
        """Whether the method itself uses `step.u`, `t` or `dt`, which so matter to any model."""
        return False

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        """Called once, with step 0: refuse a model, or return a copy with work done ahead."""
        return self

    @abc.abstractmethod
    def init(self, model: AbstractModel, step: Step) -> Any:
        """The state that stands for the model's prior."""

    @abc.abstractmethod
    def predict(self, model: AbstractModel, state: Any, step: Step) -> Any:
        """The state after the move into `step`."""

    @abc.abstractmethod
    def update(
        self,
        model: AbstractModel,
        state: Any,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Any, Estimate]:
        """The state after the observation, and the estimate. Where `seen` is False, `y` is 0."""

    def smooth(self, history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
        """Means and covariances given all observations; by default Rauch-Tung-Striebel's."""
        return backward.smooth_estimates(history.timeline, *self._moments(history))

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        """One path given all observations; by default from the Gaussian that `smooth` describes."""
        return backward.sample_estimates(history.timeline, *self._moments(history), key)

    def _moments(self, history: History) -> tuple[Array, Array]:
        if history.estimates.cov is None:
            raise ValueError(
                f"{type(self).__name__} reports no covariance, which smoothing needs; use a "
                "method that has one, such as kf.Kalman() or kf.EKF()"
            )
        return history.estimates.mean, history.estimates.cov
