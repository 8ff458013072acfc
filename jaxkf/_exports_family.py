from .methods.ensemble import EnsembleKF
from .methods.imm import IMM
from .methods.particle import ParticleFilter
from .methods.robust import Robust
from .methods.sigma_points import UKF, CubatureKF

__all__ = ["IMM", "UKF", "CubatureKF", "EnsembleKF", "ParticleFilter", "Robust"]
