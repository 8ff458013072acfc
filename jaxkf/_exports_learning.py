from .evaluation.diagnostics import Diagnostics, diagnose
from .learning.uncertainty import IdentifiabilityWarning

__all__ = ["Diagnostics", "IdentifiabilityWarning", "diagnose"]
