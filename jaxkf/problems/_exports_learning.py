from .lorenz_attractor import lorenz_decimation, lorenz_states
from .wheeled_robot import unicycle

__all__ = ["lorenz_decimation", "lorenz_states", "unicycle"]
