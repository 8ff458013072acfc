"""Models of inertial sensors. docs/guides/navigation.md states their axes, units and timing."""

from .orientation import attitude
from .start import level_and_north
from .strapdown import inertial

__all__ = ["attitude", "inertial", "level_and_north"]
