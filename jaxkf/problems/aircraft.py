"""The elevation of a landing aircraft, and the gain tables that Volovyk published for it."""

from typing import Any

import numpy as np

from ..methods.gain_tables.table import GainTable
from ..models import LinearModel
from ..models.checks import check_count

_VARIANTS: tuple[list[Any], ...] = (
    [0.24, 0.02],
    [0.267, 0.183],
    [{1: 1.0, 15: 0.32, 300: 0.1}, {2: 0.0, 14: 1.0, 34: 0.34, 300: 0.12}],
    [
        {2: 0.95, 5: 0.25, 20: 0.2, 40: 0.15, 300: 0.07},
        {2: 0.0, 5: 0.8, 15: 1.08, 31: 0.4, 50: 0.17, 300: 0.11},
    ],
    [{2: 1.0, 300: 0.1}, {3: 0.0, 23: 1.0, 300: 0.1}],
)


def landing() -> LinearModel:
    """An aircraft's elevation angle (degrees) and its rate, with the angle seen every 24.7 ms.

    The numbers are from A. Volovyk, "Synthesis of quasi-optimal fast filters by the least square
    criterion", which follows the aircraft for 300 steps.
    """
    dt = 0.0247
    return LinearModel(
        F=[[1.0, dt], [0.0, 1.0]],
        Q=np.diag([0.0, 1e-4]),
        H=[[1.0, 0.0]],
        R=0.0081,
        m0=[0.7, 0.15],
        P0=np.diag([0.49, 0.16]),
        dt=dt,
        predict_first=True,
    )


def landing_table(variant: int = 3) -> GainTable:
    """One of that paper's five tables for `landing`, numbered from 1. It prefers the third."""
    if check_count("variant", variant) > len(_VARIANTS):
        raise ValueError(f"`variant` must be at most {len(_VARIANTS)}, got {variant}")
    return GainTable(_VARIANTS[variant - 1])
