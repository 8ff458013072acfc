"""The Kalman filter."""

from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ...data.timeline import Timeline
from ...linalg import Gaussian
from ...linalg.rounding import Digits
from ...models import AbstractModel, LinearModel, Step
from ...models.checks import check_choice
from ..protocol import History, Method
from . import parallel as associative
from .base import GaussianMethod
from .steady_state import SettlingKalman, can_settle


class Kalman(GaussianMethod):
    """The exact filter for a `LinearModel`.

    Args:
        sqrt: Carry a factor of the covariance, which needs half as many digits. An eager verb
            goes over to it when it must; ask for it to run an ill-conditioned model under `jit`.
        parallel: Filter and smooth by associative scan: several times the work, in O(log T)
            sequential steps, for long sequences on a GPU. It needs H Q Hᵀ + R to be nonsingular,
            and takes no `sqrt`, diffuse start or angles.
    """

    parallel: bool = eqx.field(static=True, default=False)

    def __init__(self, sqrt: bool = False, parallel: bool = False) -> None:
        check_choice("parallel", parallel, (False, True))
        if sqrt and parallel:
            raise ValueError("Kalman has no square-root form in parallel: set one of the two")
        self.sqrt, self.parallel = sqrt, parallel

    @property
    def allows_diffuse(self) -> bool:
        return True

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if not isinstance(model, LinearModel):
            raise TypeError(
                f"Kalman needs a LinearModel, got a {type(model).__name__}; use kf.EKF() for it"
            )
        if self.parallel and (model.is_diffuse or model.state_angles or model.observed_angles):
            raise ValueError(
                "Kalman(parallel=True) takes neither diffuse=True nor angles: use parallel=False"
            )
        return self

    @property
    def smooths_padded_series(self) -> bool:
        return not self.parallel and super().smooths_padded_series

    def faster_equivalent(self, timeline: Timeline) -> Method:
        model = timeline.model
        plain = type(self) is Kalman and not (self.sqrt or self.parallel)
        settles = plain and isinstance(model, LinearModel) and can_settle(model, timeline.length)
        return SettlingKalman() if settles else self

    def predictions_at_once(
        self, timeline: Timeline, first: Any, ys: Float[Array, "T m"], seen: Bool[Array, "T m"]
    ) -> tuple[Gaussian, Int[Array, " T"]] | None:
        return associative.predictions(timeline, first, ys, seen) if self.parallel else None

    def more_precise(self) -> Method | None:
        return Kalman(sqrt=True) if self.parallel else super().more_precise()

    def _smooth(self, history: History) -> tuple[Array, Array, Digits]:
        return associative.smooth(history) if self.parallel else super()._smooth(history)
