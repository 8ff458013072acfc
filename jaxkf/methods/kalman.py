"""The Kalman filter."""

from typing import Self

from ..models import AbstractModel, LinearModel, Step
from .gaussian import GaussianMethod


class Kalman(GaussianMethod):
    """The exact filter for a `LinearModel`.

    Args:
        sqrt: Carry a factor of the covariance, which needs half as many digits. Use it for
            ill-conditioned models, above all in float32.
    """

    def __init__(self, sqrt: bool = False) -> None:
        self.sqrt = sqrt

    @property
    def allows_diffuse(self) -> bool:
        return True

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if not isinstance(model, LinearModel):
            raise TypeError(
                f"Kalman needs a LinearModel, got a {type(model).__name__}; use kf.EKF() for it"
            )
        return self
