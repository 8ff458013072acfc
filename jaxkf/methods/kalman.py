"""The Kalman filter."""

from typing import Self

import equinox as eqx
from jaxtyping import Array, Float

from ..models import AbstractModel, LinearModel, Step
from ..models.checks import check_choice
from . import parallel as associative
from .gaussian import GaussianMethod
from .protocol import History


class Kalman(GaussianMethod):
    """The exact filter for a `LinearModel`.

    Args:
        sqrt: Carry a factor of the covariance, which needs half as many digits. Use it for
            ill-conditioned models, above all in float32.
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

    def smooth(self, history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
        return associative.smooth(history) if self.parallel else super().smooth(history)
