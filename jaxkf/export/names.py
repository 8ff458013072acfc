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
    # Marks
    "learn.bounded": "..models.learnable:Bounded",
    "learn.covariance": "..models.learnable:Covariance",
    "learn.diagonal": "..models.learnable:Diagonal",
    "learn.free": "..models.learnable:Free",
    "learn.positive": "..models.learnable:Positive",
    # Models
    "LinearModel": "..models.linear:LinearModel",
    "Model": "..models.nonlinear:Model",
    # Methods
    "EKF": "..methods.ekf:EKF",
    "Kalman": "..methods.kalman:Kalman",
    # The parts of ready models
    "ranging.f": "..problems.beacons:_drive",
    "ranging.h": "..problems.beacons:_ranges",
    "series": "..problems.components:SeriesModel",
    "series.F": "..problems.components:Transition",
    "series.Q": "..problems.components:Noise",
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
