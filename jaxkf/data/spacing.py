"""The spacing that a fitted model keeps for calls that give no `times`."""

from typing import Any

import numpy as np

from ..compiler.calls.float64 import remembering
from ..models import AbstractModel
from ..models.learnable import is_learnable
from ..models.modules import with_fields
from .columns import in_seconds
from .series import Series
from .warnings import fields_read


def with_usual_spacing(
    model: AbstractModel, series: Series, times: Any, sequence: int | None = None
) -> AbstractModel:
    """The model with the median gap of `times` for its `dt`, unless it was given a `dt` of its own.

    Its values are per unit of those times, and would mean something else at the default spacing.
    """
    if times is None or is_learnable(model.dt) or model.first_dt != 1:
        return model
    times = np.asarray(in_seconds(times), float)
    times = times if sequence is None or times.ndim == 1 else times[sequence]
    gaps = np.diff(times)
    if not (gaps > 0).any():
        return model
    spacing = np.median(gaps[gaps > 0])
    read = fields_read(model, series.blank_row(), series.dtype)
    origin = float(np.nanmedian(times[..., 0])) if "t" in read else 0.0
    if model.origin is None and (spacing, origin) == (1, 0):
        return model
    return with_fields(model, dt=remembering(spacing, model.dt.dtype), origin=origin)
