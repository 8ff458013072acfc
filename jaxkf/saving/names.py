"""The names under which built-in classes and functions are saved.

A name is part of the file format and never changes; its place follows the code. Loading imports
nothing but these places.
"""

import functools
import importlib
from typing import Any

PLACES = {
    "Diagnostics": "..evaluation.diagnostics:Diagnostics",
    "Fit": "..learning.result:Fit",
    "Fits": "..learning.result:Fits",
    # Marks
    "learn.bounded": "..models.learnable:Bounded",
    "learn.covariance": "..models.learnable:Covariance",
    "learn.diagonal": "..models.learnable:Diagonal",
    "learn.entries": "..models.learnable.entries:Entries",
    "learn.free": "..models.learnable:Free",
    "learn.low_rank": "..problems.identification.minimal:LowRank",
    "learn.polynomial": "..problems.autoregressive.polynomials:Polynomial",
    "learn.positive": "..models.learnable:Positive",
    # Models
    "Layer": "..models.network:Layer",
    "LinearModel": "..models.linear:LinearModel",
    "Model": "..models.nonlinear.model:Model",
    "Residual": "..models.residual:Residual",
    "Residual.network": "..models.network:Network",
    "Residual.polynomial": "..models.residual:Monomials",
    "Residual.scaled": "..models.residual:Scaled",
    "SDEModel": "..models.sde.model:SDEModel",
    "Sensor": "..models.sensors.sensor:Sensor",
    "sensors.H": "..models.sensors.joined:Matrices",
    "sensors.R": "..models.sensors.joined:Noises",
    "sensors.R_of_state": "..models.sensors.joined:StateNoises",
    "sensors.h": "..models.sensors.joined:Functions",
    "Splines": "..models.splines.function:Splines",
    # Methods
    "Bounded": "..methods.bounded.filter:Bounded",
    "MovingHorizon": "..methods.bounded.horizon:MovingHorizon",
    "CubatureKF": "..methods.gaussian.linearize.sigma_points:CubatureKF",
    "EKF": "..methods.gaussian.linearize.ekf:EKF",
    "EnsembleKF": "..methods.ensemble.filter:EnsembleKF",
    "ExtendedLeastSquares": "..methods.least_squares:ExtendedLeastSquares",
    "GainTable": "..methods.gain_tables.table:GainTable",
    "IMM": "..methods.switching.imm:IMM",
    "Kalman": "..methods.gaussian.kalman:Kalman",
    "KalmanBucy": "..methods.kalman_bucy.filter:KalmanBucy",
    "Laplace": "..methods.gaussian.likelihoods.laplace:Laplace",
    "LearnedGain": "..methods.learned_gain:LearnedGain",
    "MomentFilter": "..methods.moments.filter:MomentFilter",
    "ParticleFilter": "..methods.particles.filter:ParticleFilter",
    "RaoBlackwell": "..methods.switching.rao_blackwell:RaoBlackwell",
    "Robust": "..methods.gaussian.likelihoods.robust:Robust",
    "SecondOrderEKF": "..methods.gaussian.linearize.second_order:SecondOrderEKF",
    "SplineFilter": "..methods.gaussian.linearize.second_order:SplineFilter",
    "Truncated": "..methods.truncated:Truncated",
    "UKF": "..methods.gaussian.linearize.sigma_points:UKF",
    # Densities
    "Bernoulli": "..models.densities.bernoulli:Bernoulli",
    "NegativeBinomial": "..models.densities.counts:NegativeBinomial",
    "Poisson": "..models.densities.counts:Poisson",
    "StudentT": "..models.densities.student:StudentT",
    # The parts of ready models
    "arima": "..problems.autoregressive.arima:ArimaModel",
    "arima.F": "..problems.autoregressive.lags:Transition",
    "arima.H": "..problems.autoregressive.lags:Sensor",
    "arima.Q": "..problems.autoregressive.lags:Noise",
    "arima.d": "..problems.autoregressive.lags:regression",
    "attitude": "..problems.navigation.orientation:AttitudeModel",
    "attitude.Q": "..problems.navigation.orientation:_bias_walk",
    "attitude.R": "..problems.navigation.orientation:_direction_noise",
    "attitude.f": "..problems.navigation.orientation:_turn",
    "attitude.h": "..problems.navigation.orientation:_directions",
    "attitude.input_noise": "..problems.navigation.orientation:_gyroscope_noise",
    "benes.drift": "..problems.non_gaussian:_tanh",
    "cubic_sensor.h": "..problems.non_gaussian:_cube",
    "dead_zone.h": "..problems.bent_sensors:_deaden",
    "double_well.drift": "..problems.non_gaussian:_wells",
    "duffing.drift": "..problems.non_gaussian:_duffing",
    "exponential_sensor.h": "..problems.non_gaussian:_exponential",
    "factors": "..problems.autoregressive.factors:FactorModel",
    "factors.layout": "..problems.autoregressive.factors:Layout",
    "inertial": "..problems.navigation.strapdown:InertialModel",
    "inertial.Q": "..problems.navigation.strapdown:_bias_walks",
    "inertial.R": "..problems.navigation.strapdown:_fix_noise",
    "inertial.f": "..problems.navigation.strapdown:_fly",
    "inertial.h": "..problems.navigation.strapdown:_fix",
    "inertial.input_noise": "..problems.navigation.strapdown:_sensor_noise",
    "lorenz.drift": "..problems.non_gaussian:_lorenz",
    "lorenz_decimation.h": "..problems.lorenz_attractor:_itself",
    "lorenz_decimation.runge_kutta": "..problems.lorenz_attractor:_runge_kutta",
    "lorenz_decimation.taylor": "..problems.lorenz_attractor:_taylor",
    "matern": "..problems.gaussian_process:MaternModel",
    "matern.F": "..problems.gaussian_process:Transition",
    "matern.P0": "..problems.gaussian_process:Prior",
    "matern.Q": "..problems.gaussian_process:Noise",
    "pendulum.drift": "..problems.continuous_time:_pendulum",
    "ranging.f": "..problems.beacons:_drive",
    "ranging.h": "..problems.beacons:_ranges",
    "saturating_sensor.h": "..problems.non_gaussian:_saturate",
    "saturation.f": "..problems.bent_sensors:_oscillate",
    "saturation.h": "..problems.bent_sensors:_saturate",
    "series": "..problems.components:SeriesModel",
    "series.F": "..problems.components:Transition",
    "series.Q": "..problems.components:Noise",
    "state_space": "..problems.identification.state_space:StateSpaceModel",
    "state_space.affine": "..problems.identification.state_space:Affine",
    "unicycle.Q": "..problems.wheeled_robot:_slip",
    "unicycle.f": "..problems.wheeled_robot:_drive",
    "unicycle.h": "..problems.wheeled_robot:_sight",
    "van_der_pol.drift": "..problems.continuous_time:_van_der_pol",
}


def built_in(name: str) -> Any:
    module, attribute = PLACES[name].split(":")
    return getattr(importlib.import_module(module, __package__), attribute)


@functools.cache
def _names() -> dict[int, str]:
    return {id(built_in(name)): name for name in PLACES}


def stable_name(code: Any) -> str | None:
    """The name of a built-in class or function; None for a user's."""
    return _names().get(id(code))


def own_name(code: Any) -> str:
    """What to call a user's class or function in a message."""
    name = getattr(code, "__name__", None)
    return name if isinstance(name, str) else type(code).__name__
