from .evaluation.diagnostics import Diagnostics, diagnose
from .learning.uncertainty import IdentifiabilityWarning
from .methods.learned_gain import LearnedGain
from .models.residual import Residual

__all__ = ["Diagnostics", "IdentifiabilityWarning", "LearnedGain", "Residual", "diagnose"]
