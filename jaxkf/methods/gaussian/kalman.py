"""The Kalman filter."""

from typing import Self

import equinox as eqx

from ...models import AbstractModel, LinearModel, Step
from ...models.checks import check_choice
from ..protocol import Estimate, History, Method
from ..shortcuts import Shortcuts
from . import parallel as associative
from .base import GaussianMethod
from .steady_state import settling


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
    def _shortcuts(self) -> Shortcuts:
        if self.parallel:
            return Shortcuts(predictions=associative.predictions)
        return super()._shortcuts if self.sqrt else super()._shortcuts._replace(stand_in=settling)

    def more_precise(self) -> Method | None:
        return Kalman(sqrt=True) if self.parallel else super().more_precise()

    def smooth(self, history: History) -> Estimate:
        return associative.smooth(history) if self.parallel else super().smooth(history)
