from .non_gaussian import (
    benes,
    cubic_sensor,
    double_well,
    duffing,
    exponential_sensor,
    lorenz,
    saturating_sensor,
)

__all__ = [
    "benes",
    "cubic_sensor",
    "double_well",
    "duffing",
    "exponential_sensor",
    "lorenz",
    "saturating_sensor",
]
