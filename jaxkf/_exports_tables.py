from .evaluation.exact_error import error_covariance
from .methods.gain_table import GainTable
from .methods.least_squares import ExtendedLeastSquares

__all__ = ["ExtendedLeastSquares", "GainTable", "error_covariance"]
