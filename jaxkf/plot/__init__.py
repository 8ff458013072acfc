"""Figures of results. Each function returns a Matplotlib figure, and draws into `axes` if given."""

from .filtering import estimates, gains, innovations, observations
from .studies import monte_carlo
from .training import history

__all__ = ["estimates", "gains", "history", "innovations", "monte_carlo", "observations"]
