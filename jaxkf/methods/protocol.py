"""What every method provides."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..compiler.calls.snapshot import watch_overrides
from ..data.timeline import Timeline
from ..linalg import diagonal
from ..linalg.rounding import Digits
from ..models import AbstractModel, Step
from . import rts_smoother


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
        digits: The verdict on rounding: two flags, `doubtful` and `lost`. In doubt an eager verb
            runs again, with `Method.more_precise` or in float64. Lost digits are a failure.
        variances: The diagonal of `cov`, from a method that finds it more cheaply. With it, `cov`
            is computed only for a caller that keeps it.
        innovation_variances: The same for `innovation_cov`.
        predictive: The distribution of `y` given the earlier observations, if it is not Gaussian:
            a pytree with `quantile(probability)`, from which a forecast takes its intervals.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"] | None = None
    log_likelihood: Float[Array, ""] | None = None
    innovation: Float[Array, " m"] | None = None
    innovation_cov: Float[Array, "m m"] | None = None
    status: Any = None
    extras: dict[str, Any] = eqx.field(default_factory=dict)
    digits: Digits | None = None
    variances: Float[Array, " n"] | None = None
    innovation_variances: Float[Array, " m"] | None = None
    predictive: Any = None


class History(NamedTuple):
    """A finished forward pass over one sequence; every array has a leading time axis."""

    timeline: Timeline
    ys: Float[Array, "T m"]
    seen: Bool[Array, "T m"]
    estimates: Estimate
    before: Any  # the method's state before each update
    after: Any


class FlatLoss(Protocol):
    """A loss of the raw values of all marks in a model and a method, laid end to end."""

    start: np.ndarray

    def evaluate(self, vector: np.ndarray, key: Any = None) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""


LossOf = Callable[[AbstractModel, "Method"], FlatLoss]


class Method(eqx.Module):
    """A way to estimate: pure `init`, `predict` and `update` over a state of the method's own.

    The state is any pytree of arrays whose shapes and dtypes stay the same. The model and the
    method arrive with marked values already replaced by plain arrays.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        watch_overrides(cls, ("prepare", "init", "predict", "update", "smooth", "sample"))

    @property
    def needs_key(self) -> bool:
        """Whether the method draws random numbers, for which it gets `step.key`."""
        return False

    @property
    def allows_diffuse(self) -> bool:
        """Whether the method can start from a model with `diffuse=True`."""
        return False

    @property
    def allows_quaternions(self) -> bool:
        """Whether the method can take a model with quaternions, whose `cov` is smaller than `mean`.

        It must then move and compare states by `model.add_to_state` and `model.state_difference`,
        and observations by `model.observation_difference`. `seen` has an entry for each of that
        difference's, and a quaternion that is not seen is (1, 0, 0, 0) in `y`.
        """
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
        return rts_smoother.smooth_estimates(history.timeline, *self._moments(history))

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        """One path given all observations; by default from the Gaussian that `smooth` describes."""
        return rts_smoother.sample_estimates(history.timeline, *self._moments(history), key)

    # What the drivers ask, so that they need not know a method's class.

    @property
    def ready_density(self) -> Any:
        """The density, such as `kf.Poisson()`, that stands in for the model's noise; or None."""
        return None

    def check_observations(self, name: str, ys: Any) -> None:
        """Refuse, on the host, a value that the method's density cannot have given."""
        if self.ready_density is not None:
            self.ready_density.check(name, ys)

    def for_training(self, model: AbstractModel) -> "Method":
        """A method with the same results, whose gradient `fit` and `tune` follow in its place."""
        return self

    def faster_equivalent(self, timeline: Timeline) -> "Method":
        """A method with the same results that the forward pass runs in its place."""
        return self

    def more_precise(self) -> "Method | None":
        """The same method in a form that loses fewer digits, if it has one.

        By default the methods inside it are asked.
        """
        parts, tree = self._parts()
        found = [part.more_precise() if isinstance(part, Method) else None for part in parts]
        if all(new is None for new in found):
            return None
        pairs = zip(parts, found, strict=True)
        return jax.tree.unflatten(tree, [old if new is None else new for old, new in pairs])

    def first_order_form(self) -> "Method | None":
        """The filter with which `smooth` iterates toward the most probable path of the model.

        None if the method assumes other noise than the model states, or no single Gaussian.
        """
        return None

    def checked_smooth(self, history: History) -> tuple[Array, Array, Digits | None]:
        """`smooth`, with a verdict on each step's rounding error if the method has one."""
        return *self.smooth(history), None

    def smooth_variances(self, history: History) -> tuple[Array, Array, Digits | None]:
        """`checked_smooth` with only the diagonals, for a method that finds them more cheaply."""
        mean, cov, digits = self.checked_smooth(history)
        return mean, jax.vmap(diagonal)(cov), digits

    def checked_sample(self, history: History, key: PRNGKeyArray) -> tuple[Array, Digits | None]:
        """`sample`, with the same verdict."""
        return self.sample(history, key), None

    @property
    def smooths_padded_series(self) -> bool:
        """Whether `smooth` ends at `timeline.last`, so that one compilation serves many lengths."""
        return False

    @property
    def smooths_row_by_row(self) -> bool:
        """Whether `smooth` is one reverse `timeline.scan`, and otherwise treats each row alone."""
        return type(self).smooth is Method.smooth

    def states_for_history(self, before: Any, after: Any) -> tuple[Any, Any]:
        """The states around an update, as `History` keeps them for `smooth` and `sample`."""
        return before, after

    def predictions_at_once(
        self, timeline: Timeline, first: Any, ys: Float[Array, "T m"], seen: Bool[Array, "T m"]
    ) -> tuple[Any, Int[Array, " T"]] | None:
        """The state before every update and a status for each, if they take no loop over time."""
        return None

    @property
    def has_exact_gradient(self) -> bool:
        """Whether gradients are the results' true slopes, as L-BFGS and standard errors need."""
        return all(part.has_exact_gradient for part in self._parts()[0] if isinstance(part, Method))

    @property
    def has_discrete_settings(self) -> bool:
        """Whether `tune` should call `search_discrete_settings` between two fits of the marks."""
        return False

    def search_discrete_settings(
        self, model: AbstractModel, loss_of: LossOf, key: Any, steps: int, budget: int
    ) -> tuple[AbstractModel, "Method"] | None:
        """A better model and method, if about `budget` evaluations of the loss find any."""
        return None

    def _parts(self) -> tuple[list[Any], Any]:
        """The leaves and the structure, with each method inside as one leaf."""
        return jax.tree.flatten(self, lambda node: isinstance(node, Method) and node is not self)

    def _moments(self, history: History) -> tuple[Array, Array]:
        if history.estimates.cov is None:
            raise ValueError(
                f"{type(self).__name__} reports no covariance, which smoothing needs; use a "
                "method that has one, such as kf.Kalman() or kf.EKF()"
            )
        return history.estimates.mean, history.estimates.cov
