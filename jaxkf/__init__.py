"""Differentiable filtering in JAX."""

from . import learn, plot, problems, quaternion
from .errors import ConvergenceWarning, FilterError, PrecisionWarning, Status
from .evaluation.detection import Detection, detect, log_likelihood_ratio, roc
from .evaluation.diagnostics import Diagnostics, diagnose
from .evaluation.exact_error import error_covariance
from .evaluation.marginals import cumulants_to_moments, marginal_density, moments_to_cumulants
from .evaluation.monte_carlo.report import Performance, Report
from .evaluation.monte_carlo.study import monte_carlo
from .evaluation.operating_curve import ROC
from .evaluation.order_choice import choose_order
from .evaluation.simulate import Simulation, simulate
from .firmware.c_files import export_c
from .firmware.counts import Cost, cost
from .inference.results import Filtered, Forecast, Smoothed
from .inference.tracker import Tracker
from .inference.verbs import filter, forecast, sample_posterior, smooth
from .io.frame import read
from .learning.fit import fit
from .learning.result import Fit, Fits
from .learning.tune import tune
from .learning.uncertainty import IdentifiabilityWarning
from .methods.bounded.horizon import MovingHorizon
from .methods.ensemble.filter import EnsembleKF
from .methods.gain_tables.table import GainTable
from .methods.gaussian.kalman import Kalman
from .methods.gaussian.likelihoods.laplace import Laplace
from .methods.gaussian.likelihoods.robust import Robust
from .methods.gaussian.linearize.ekf import EKF
from .methods.gaussian.linearize.second_order import SecondOrderEKF, SplineFilter
from .methods.gaussian.linearize.sigma_points import UKF, CubatureKF
from .methods.kalman_bucy.filter import KalmanBucy
from .methods.learned_gain import LearnedGain
from .methods.least_squares import ExtendedLeastSquares
from .methods.moments.filter import MomentFilter
from .methods.particles.filter import ParticleFilter
from .methods.protocol import Estimate, Method
from .methods.switching.imm import IMM
from .methods.switching.rao_blackwell import RaoBlackwell
from .methods.truncated import Truncated
from .models import LinearModel, Model, Step
from .models.densities.bernoulli import Bernoulli
from .models.densities.counts import NegativeBinomial, Poisson
from .models.densities.student import StudentT
from .models.residual import Residual
from .models.sde.model import SDEModel
from .models.sensors.sensor import Sensor
from .models.splines.function import Splines
from .models.switching import Switching
from .saving.archive import LoadError
from .saving.verbs import load, save

__version__ = "0.1.0"

__all__ = [
    "Bernoulli",
    "ConvergenceWarning",
    "Cost",
    "CubatureKF",
    "Detection",
    "Diagnostics",
    "EKF",
    "EnsembleKF",
    "Estimate",
    "ExtendedLeastSquares",
    "FilterError",
    "Filtered",
    "Fit",
    "Fits",
    "Forecast",
    "GainTable",
    "IMM",
    "IdentifiabilityWarning",
    "Kalman",
    "KalmanBucy",
    "Laplace",
    "LearnedGain",
    "LinearModel",
    "LoadError",
    "Method",
    "Model",
    "MomentFilter",
    "MovingHorizon",
    "NegativeBinomial",
    "ParticleFilter",
    "Performance",
    "Poisson",
    "PrecisionWarning",
    "ROC",
    "RaoBlackwell",
    "Report",
    "Residual",
    "Robust",
    "SDEModel",
    "SecondOrderEKF",
    "Sensor",
    "Simulation",
    "Smoothed",
    "SplineFilter",
    "Splines",
    "Status",
    "Step",
    "StudentT",
    "Switching",
    "Tracker",
    "Truncated",
    "UKF",
    "choose_order",
    "cost",
    "cumulants_to_moments",
    "detect",
    "diagnose",
    "error_covariance",
    "export_c",
    "filter",
    "fit",
    "forecast",
    "learn",
    "load",
    "log_likelihood_ratio",
    "marginal_density",
    "moments_to_cumulants",
    "monte_carlo",
    "plot",
    "problems",
    "quaternion",
    "read",
    "roc",
    "sample_posterior",
    "save",
    "simulate",
    "smooth",
    "tune",
]
