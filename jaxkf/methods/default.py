"""The method that a verb uses when it is given none."""

from typing import Any

from ..models import AbstractModel, LinearModel
from ..models.base import check_model
from ..models.sde.model import SDEModel
from .gaussian.kalman import Kalman
from .gaussian.likelihoods.laplace import Laplace
from .gaussian.linearize.ekf import EKF
from .kalman_bucy.filter import KalmanBucy
from .protocol import Method
from .switching.imm import IMM


def _usual(model: AbstractModel) -> Method:
    if model.modes is not None:
        return IMM()
    if isinstance(model, SDEModel) and model.observed == "continuous":
        return KalmanBucy()
    return Kalman() if isinstance(model, LinearModel) else EKF()


def choose_method(model: AbstractModel, method: Any = None) -> Method:
    """`method` if it can run on `model`; for None, the usual one for the model's class."""
    check_model("model", model)
    if method is None:
        method = _usual(model)
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`method` must be an instance: write {method.__name__}(...)")
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be a kf.Method, such as kf.EKF(); got {method!r}")
    if model.is_diffuse and not method.allows_diffuse:
        raise ValueError(
            f"{type(method).__name__} cannot start from diffuse=True: give the model `m0` and "
            "`P0` instead, or use a method that carries one Gaussian, such as kf.EKF()"
        )
    if (model.state_quaternions or model.observed_quaternions) and not method.allows_quaternions:
        raise ValueError(
            f"{type(method).__name__} cannot take quaternions: use kf.EKF(), kf.UKF(), "
            "kf.CubatureKF() or kf.ParticleFilter(...)"
        )
    if isinstance(method, KalmanBucy):
        method.check(model)
    return method


def usual_method(model: AbstractModel, density: Any) -> Method:
    """The default method for the model's own noise, or for observations of a ready `density`."""
    method = None if density is None else Laplace(density)
    return choose_method(model, method if model.modes is None else IMM(method=method))
