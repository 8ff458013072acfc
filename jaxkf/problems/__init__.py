"""Ready models and data."""

from .aircraft import landing, landing_table
from .autoregressive.arima import arima
from .autoregressive.factors import factors
from .beacons import ranging
from .bent_sensors import dead_zone, saturation
from .continuous_time import lag_chain, pendulum, van_der_pol
from .gaussian_process import matern
from .identification.state_space import state_space
from .lorenz_attractor import lorenz_decimation, lorenz_states
from .navigation import attitude, inertial, level_and_north
from .nile_flows import nile
from .non_gaussian import (
    benes,
    cubic_sensor,
    double_well,
    duffing,
    exponential_sensor,
    lorenz,
    saturating_sensor,
)
from .time_series import acceleration, level, trend
from .wheeled_robot import unicycle

__all__ = [
    "acceleration",
    "arima",
    "attitude",
    "benes",
    "cubic_sensor",
    "dead_zone",
    "double_well",
    "duffing",
    "exponential_sensor",
    "factors",
    "inertial",
    "lag_chain",
    "landing",
    "landing_table",
    "level",
    "level_and_north",
    "lorenz",
    "lorenz_decimation",
    "lorenz_states",
    "matern",
    "nile",
    "pendulum",
    "ranging",
    "saturating_sensor",
    "saturation",
    "state_space",
    "trend",
    "unicycle",
    "van_der_pol",
]
