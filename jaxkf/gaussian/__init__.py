"""The arithmetic of a Gaussian belief. It knows nothing of models or of time.

`update.py` has the Kalman update, and `belief.py` the prediction. `Observation.condition` is the
way in: it takes a diffuse belief or many channels to the forms of that update which suit them.
"""

from .belief import Gaussian, Linearization, propagate, spread, with_infinities
from .conditioning import Observation, condition
from .update import Conditioned, joseph

__all__ = [
    "Conditioned",
    "Gaussian",
    "Linearization",
    "Observation",
    "condition",
    "joseph",
    "propagate",
    "spread",
    "with_infinities",
]
