"""Filtering one observation at a time."""

from .advance import _Fixed, _Progress
from .tracker import Tracker

# Pickled trackers look for the two private classes here.
__all__ = ["Tracker", "_Fixed", "_Progress"]
