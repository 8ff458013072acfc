"""The method that a verb uses when it is given none."""

from typing import Any

from ..models import AbstractModel, LinearModel
from ..models.base import check_model
from ..models.checks import check_count
from ..models.modules import parts_of, with_fields
from ..models.sde.model import SDEModel
from .bounded.filter import Bounded
from .bounded.horizon import MovingHorizon
from .gaussian.base import GaussianMethod
from .gaussian.kalman import Kalman
from .gaussian.likelihoods.base import Likelihood
from .gaussian.likelihoods.laplace import Laplace
from .gaussian.likelihoods.robust import with_gates
from .gaussian.linearize.ekf import EKF
from .kalman_bucy.filter import KalmanBucy
from .particles.filter import ParticleFilter
from .protocol import Method
from .switching.imm import IMM
from .truncated import Truncated


def _usual(model: AbstractModel) -> Method:
    if model.modes is not None:
        if model.process_density is not None:
            raise ValueError("no method follows both `modes` and a `process_density`: name one")
        return IMM(method=None if model.density is None else Laplace())
    if model.process_density is not None or (model.bounds and model.density is not None):
        return ParticleFilter()
    if model.density is not None:
        return Laplace()
    if isinstance(model, SDEModel) and model.observed == "continuous":
        return KalmanBucy()
    return Kalman() if isinstance(model, LinearModel) else EKF()


def follows_density(method: Method) -> bool:
    """Whether it takes the observations by a density, and not as Gaussian."""
    return bool(parts_of(method, Laplace | ParticleFilter))


def _check_densities(model: AbstractModel, method: Method) -> None:
    """A method that knows nothing of a density needs the Gaussian noise that it is to assume."""
    cases = (
        ("R", "density", follows_density(method)),
        ("Q", "process_density", parts_of(method, ParticleFilter)),
    )
    models = model, *parts_of(method, AbstractModel)
    for noise, name, follows in cases:
        stands_in = (noise in m.unstated and getattr(m, name) is not None for m in models)
        if not follows and any(stands_in):
            raise ValueError(
                f"{type(method).__name__} cannot follow the model's `{name}`: leave out `method`, "
                f"or give the model the `{noise}` that it is to assume"
            )


def _has_outliers_in_averages(model: AbstractModel) -> bool:
    return model.density is not None and getattr(model, "observed", None) == "continuous"


def _check_averages(model: AbstractModel, method: Method) -> None:
    """The methods that follow a density take it about h of one state, and not about an average."""
    if _has_outliers_in_averages(model) and (parts := parts_of(method, Laplace | ParticleFilter)):
        raise ValueError(
            f"{type(parts[0]).__name__}, like the default method, cannot follow a `density` with "
            'observed="continuous": name kf.KalmanBucy(), which assumes Gaussian noise with '
            'the model\'s `R`, or use observed="sampled" with R / dt'
        )


def _within_bounds(model: AbstractModel, method: Method) -> Method:
    """`method` in the form that keeps the model's bounds, if it has any."""
    if type(method) is Truncated:
        return with_fields(method, method=_within_bounds(model, method.method))
    if type(method) is Bounded:
        method = method.method
    if any(inner.bounds for inner in parts_of(method, AbstractModel)):
        raise ValueError(f"{type(method).__name__} cannot keep the `bounds` of the models in it")
    if model.bounds is None and not isinstance(method, Bounded):
        return method
    if type(method) is ParticleFilter:  # It keeps them by itself.
        return method
    inner = method.method if isinstance(method, Bounded) else method
    task = "keep to `bounds`" if model.bounds else "run in a moving horizon"
    # `Bounded` repeats the update on another Gaussian, and would pass over a subclass's own.
    if type(inner).update is not GaussianMethod.update or isinstance(inner, Likelihood):
        raise ValueError(
            f"{type(inner).__name__} cannot {task}: use kf.Kalman(), kf.EKF(), kf.UKF() or, for "
            "bounds alone, kf.ParticleFilter(), and give no sensor a `gate`"
        )
    if getattr(inner, "parallel", False):
        raise ValueError(f"parallel=True cannot {task}: leave it out")
    if model.is_diffuse:
        raise ValueError(f"a diffuse start cannot {task}: give the model `m0` and a wide `P0`")
    if model.state_quaternions or model.observed_quaternions:
        raise ValueError(f"{type(inner).__name__} cannot {task} with quaternions")
    return method if isinstance(method, Bounded) else Bounded(method)


def moving_horizon(method: Method | None, lag: int, iterations: int) -> Method | None:
    """The method of a tracker with these arguments."""
    inner: Any = method.method if type(method) is Bounded else method
    is_plain = check_count("iterations", iterations) == 1
    return method if is_plain else MovingHorizon(lag, iterations, inner)


def choose_method(model: AbstractModel, method: Any = None) -> Method:
    """`method` if it can run on `model`; for None, the usual one for the model's class."""
    check_model("model", model)
    if method is None:
        method = _usual(model)
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`method` must be an instance: write {method.__name__}(...)")
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be a kf.Method, such as kf.EKF(); got {method!r}")
    _check_densities(model, method)
    _check_averages(model, method)
    kept = _within_bounds(model, with_gates(model, method))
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
    for part in parts_of(method, ParticleFilter):
        part.check(model)
    return kept


def usual_method(model: AbstractModel, density: Any) -> Method:
    """The default method for the model's own noise, or for observations of a ready `density`."""
    if _has_outliers_in_averages(model):
        raise ValueError(
            "a relative loss divides by the default method's error, and there is none for a "
            '`density` with observed="continuous": use loss="mse"'
        )
    method = None if density is None else Laplace(density)
    return choose_method(model, method and (method if model.modes is None else IMM(method=method)))
