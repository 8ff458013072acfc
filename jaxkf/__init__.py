"""Differentiable filtering in JAX."""

from . import learn, problems
from .errors import ConvergenceWarning, FilterError, PrecisionWarning, Status
from .evaluation.monte_carlo import monte_carlo
from .evaluation.report import Performance, Report
from .evaluation.simulate import Simulation, simulate
from .inference.results import Filtered, Forecast, Smoothed
from .inference.tracker import Tracker
from .inference.verbs import filter, forecast, sample_posterior, smooth
from .learning.fit import fit
from .learning.optimize import Fit
from .learning.tune import tune
from .methods.ekf import EKF
from .methods.kalman import Kalman
from .methods.protocol import Estimate, Method
from .methods.truncated import Truncated
from .models import LinearModel, Model, Step

__version__ = "0.1.0"

__all__ = [
    "EKF",
    "ConvergenceWarning",
    "Estimate",
    "FilterError",
    "Filtered",
    "Fit",
    "Forecast",
    "Kalman",
    "LinearModel",
    "Method",
    "Model",
    "PrecisionWarning",
    "Simulation",
    "Smoothed",
    "Status",
    "Step",
    "Tracker",
    "Truncated",
    "Report",
    "Performance",
    "monte_carlo",
    "filter",
    "fit",
    "forecast",
    "learn",
    "problems",
    "sample_posterior",
    "simulate",
    "smooth",
    "tune",
]
from ._exports_continuous import *  # noqa: F403
from ._exports_export import *  # noqa: F403
from ._exports_family import *  # noqa: F403
from ._exports_files import *  # noqa: F403
from ._exports_learning import *  # noqa: F403
from ._exports_moments import *  # noqa: F403
from ._exports_tables import *  # noqa: F403
