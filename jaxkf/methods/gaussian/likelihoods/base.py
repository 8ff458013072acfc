"""What a likelihood shares. To add one, subclass `Likelihood` and write its `correct`."""

from jaxtyping import Array, Bool, Float

from ....gaussian import Gaussian, Linearization
from ....models import AbstractModel, Step
from ....models.checks import check_choice
from ....models.modules import with_fields
from ...protocol import Method, Wrapper
from ..base import GaussianMethod, check_gaussian
from ..linearize.ekf import EKF


class Likelihood(GaussianMethod, Wrapper):
    """A Gaussian method that takes its linearisation and its covariance's form from `method`.

    `correct` hands the update a pseudo-observation: a Gaussian `Observation` with the effect that
    the real one should have. It puts its own `log_likelihood` and `status` into the result. The
    smoother, posterior draws, `sqrt=True`, a diffuse start and `IMM` then follow.
    """

    def __init__(self, method: GaussianMethod | None = None, *, sqrt: bool = False) -> None:
        if isinstance(method, Likelihood):
            raise TypeError(
                f"`method` is already {type(method).__name__}, and a filter has one likelihood: "
                "give kf.Kalman(), kf.EKF() or another linearisation here"
            )
        check_choice("sqrt", sqrt, (False, True))
        method = EKF() if method is None else check_gaussian(method)
        self.sqrt = sqrt or method.sqrt
        self.method = with_fields(method, sqrt=self.sqrt)

    def init(self, model: AbstractModel, step: Step) -> Gaussian:
        return self.method.init(model, step)

    def predict(self, model: AbstractModel, state: Gaussian, step: Step) -> Gaussian:
        return self.method.predict(model, state, step)

    def linearize_move(self, model: AbstractModel, belief: Gaussian, step: Step) -> Linearization:
        return self.method.linearize_move(model, belief, step)

    def linearize_observation(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> Linearization:
        return self.method.linearize_observation(model, belief, y, seen, step)

    def first_order_form(self) -> Method | None:
        """None, since the most probable path under Gaussian noise is not this method's."""
        return None
