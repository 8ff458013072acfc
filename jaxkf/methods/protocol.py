"""What every method provides."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..compiler.calls.snapshot import watch_overrides
from ..data.timeline import Timeline
from ..gaussian.rounding import Digits
from ..models import AbstractModel, Step
from ..models.modules import with_fields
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
        digits: Two flags on the rounding error, `doubtful` and `lost`. In doubt an eager verb runs
            again, with `Method.more_precise` or in float64. Lost digits are a failure.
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


class Cloud(NamedTuple):
    """A `predictive` that is only a belief about the state, from which a forecast then draws."""

    points: Float[Array, "N n"]
    weights: Float[Array, " N"]
    cov: Float[Array, "n n"] | None = None  # of a Gaussian about each point

    def quantile(self, probability: float) -> Array:
        raise ValueError("a tracker draws nothing from the model's densities: use kf.forecast")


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

    def smooth(self, history: History) -> Estimate | tuple[Array, Array]:
        """Means and covariances given all observations; by default Rauch-Tung-Striebel's.

        In place of the pair it may give an `Estimate` of all steps, with `variances`, `digits` or
        `extras`.
        """
        return rts_smoother.smooth_estimates(history.timeline, *_moments(self, history))

    def sample(self, history: History, key: PRNGKeyArray) -> Estimate | Float[Array, "T n"]:
        """One path given all observations; by default from the Gaussian that `smooth` describes.

        To report `digits`, it may give the path as the `mean` of an `Estimate`.
        """
        return rts_smoother.sample_estimates(history.timeline, *_moments(self, history), key)

    def check_observations(self, name: str, ys: Any) -> None:
        """Refuse, on the host, a value that the method cannot take."""

    def first_order_form(self) -> "Method | None":
        """The filter with which `smooth` iterates toward the most probable path, if any."""
        return None

    def more_precise(self) -> "Method | None":
        """The same method in a form that loses fewer digits. By default those inside are asked."""
        parts, tree = _parts(self)
        found = [part.more_precise() if isinstance(part, Method) else None for part in parts]
        if all(new is None for new in found):
            return None
        pairs = zip(parts, found, strict=True)
        return jax.tree.unflatten(tree, [old if new is None else new for old, new in pairs])

    def for_training(self, model: AbstractModel) -> "Method":
        """A method with the same results, whose gradient `fit` and `tune` follow in its place."""
        return self

    @property
    def has_exact_gradient(self) -> bool:
        """Whether gradients are the results' true slopes, as L-BFGS and standard errors need."""
        return all(part.has_exact_gradient for part in _parts(self)[0] if isinstance(part, Method))


class Wrapper(Method):
    """A method around another, which answers for it wherever a subclass says nothing else."""

    method: Any

    needs_key = property(lambda self: self.method.needs_key)
    allows_diffuse = property(lambda self: self.method.allows_diffuse)
    allows_quaternions = property(lambda self: self.method.allows_quaternions)
    reads_data = property(lambda self: self.method.reads_data)

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        return with_fields(self, method=self.method.prepare(model, step))

    def init(self, model: AbstractModel, step: Step) -> Any:
        return self.method.init(model, step)

    def predict(self, model: AbstractModel, state: Any, step: Step) -> Any:
        return self.method.predict(model, state, step)

    def update(
        self, model: AbstractModel, state: Any, y: Array, seen: Array, step: Step
    ) -> tuple[Any, Estimate]:
        return self.method.update(model, state, y, seen, step)

    def smooth(self, history: History) -> Estimate | tuple[Array, Array]:
        return self.method.smooth(history)

    def sample(self, history: History, key: PRNGKeyArray) -> Estimate | Float[Array, "T n"]:
        return self.method.sample(history, key)

    def check_observations(self, name: str, ys: Any) -> None:
        self.method.check_observations(name, ys)

    def first_order_form(self) -> Method | None:
        return self.method.first_order_form()

    def for_training(self, model: AbstractModel) -> Method:
        inner = self.method.for_training(model)
        return self if inner is self.method else with_fields(self, method=inner)


def smoothed_by(method: Method, history: History) -> tuple[Array, Any, Digits | None]:
    """The smoother's means, covariances and digits."""
    found = as_estimate(method.smooth(history))
    return found.mean, found.cov, found.digits


def as_estimate(result: Any) -> Estimate:
    """What `smooth` or `sample` gave, in whichever of its forms."""
    if isinstance(result, Estimate):
        return result
    return Estimate(*result) if isinstance(result, tuple | list) else Estimate(result)


def _parts(method: Method) -> tuple[list[Any], Any]:
    """The leaves and the structure, with each method inside as one leaf."""
    return jax.tree.flatten(method, lambda node: isinstance(node, Method) and node is not method)


def _moments(method: Method, history: History) -> tuple[Array, Array]:
    if history.timeline.model.bounds is not None:
        raise ValueError(f"{type(method).__name__} has no smoother that keeps to `bounds`")
    if history.estimates.cov is None:
        raise ValueError(
            f"{type(method).__name__} reports no covariance, which smoothing needs; use a "
            "method that has one, such as kf.Kalman() or kf.EKF()"
        )
    return history.estimates.mean, history.estimates.cov
