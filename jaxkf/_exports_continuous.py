from .evaluation.detection import Detection, detect, log_likelihood_ratio, roc
from .evaluation.operating_curve import ROC
from .methods.kalman_bucy import KalmanBucy
from .methods.second_order import SecondOrderEKF, SplineFilter
from .models.sde import SDEModel
from .models.splines import Splines

__all__ = [
    "ROC",
    "Detection",
    "KalmanBucy",
    "SDEModel",
    "SecondOrderEKF",
    "SplineFilter",
    "Splines",
    "detect",
    "log_likelihood_ratio",
    "roc",
]
