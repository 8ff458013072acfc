from . import plot
from .export.archive import LoadError
from .export.saving import load, save

__all__ = ["LoadError", "load", "plot", "save"]
