"""Differentiable filtering in JAX."""

from . import learn, plot, problems
from .errors import ConvergenceWarning, FilterError, PrecisionWarning, Status
from .evaluation.detection import Detection, detect, log_likelihood_ratio, roc
from .evaluation.diagnostics import Diagnostics, diagnose
from .evaluation.exact_error import error_covariance
from .evaluation.monte_carlo import monte_carlo
from .evaluation.operating_curve import ROC
from .evaluation.report import Performance, Report
from .evaluation.simulate import Simulation, simulate
from .export.archive import LoadError
from .export.c_files import export_c
from .export.counts import Cost, cost
from .export.saving import load, save
from .inference.marginals import cumulants_to_moments, marginal_density, moments_to_cumulants
from .inference.order_choice import choose_order
from .inference.results import Filtered, Forecast, Smoothed
from .inference.tracker import Tracker
from .inference.verbs import filter, forecast, sample_posterior, smooth
from .learning.fit import fit
from .learning.optimize import Fit
from .learning.tune import tune
from .learning.uncertainty import IdentifiabilityWarning
from .methods.ekf import EKF
from .methods.ensemble import EnsembleKF
from .methods.gain_table import GainTable
from .methods.imm import IMM
from .methods.kalman import Kalman
from .methods.kalman_bucy import KalmanBucy
from .methods.learned_gain import LearnedGain
from .methods.least_squares import ExtendedLeastSquares
from .methods.moment_filter import MomentFilter
from .methods.particle import ParticleFilter
from .methods.protocol import Estimate, Method
from .methods.robust import Robust
from .methods.second_order import SecondOrderEKF, SplineFilter
from .methods.sigma_points import UKF, CubatureKF
from .methods.truncated import Truncated
from .models import LinearModel, Model, Step
from .models.residual import Residual
from .models.sde import SDEModel
from .models.splines import Splines

__version__ = "0.1.0"

__all__ = [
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
    "Forecast",
    "GainTable",
    "IMM",
    "IdentifiabilityWarning",
    "Kalman",
    "KalmanBucy",
    "LearnedGain",
    "LinearModel",
    "LoadError",
    "Method",
    "Model",
    "MomentFilter",
    "ParticleFilter",
    "Performance",
    "PrecisionWarning",
    "ROC",
    "Report",
    "Residual",
    "Robust",
    "SDEModel",
    "SecondOrderEKF",
    "Simulation",
    "Smoothed",
    "SplineFilter",
    "Splines",
    "Status",
    "Step",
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
    "roc",
    "sample_posterior",
    "save",
    "simulate",
    "smooth",
    "tune",
]
