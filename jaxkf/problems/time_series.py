"""Ready models of a series: level, trend and constant acceleration, with seasons."""

import datetime
from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np

from ..models import LinearModel
from ..models.checks import check_count, finite_numbers, is_traced
from ..models.learnable import is_learnable, values
from ..models.learnable.marking import diagonal, positive
from .components import DERIVATIVES, Noise, SeriesModel, Transition


class Options(TypedDict, total=False):
    R: Any
    period: Any
    harmonics: int | Sequence[int]
    season_noise: Any
    season_variance: Any
    dimensions: int
    dt: Any


def level(*, level_noise: Any = None, **options: Unpack[Options]) -> LinearModel:
    """A level that wanders as Brownian motion, seen in noise. It is exact for any `times`.

    What you leave out is marked learnable; a number is held fixed; a mark gives the starting
    value. Each `_noise` is an intensity: the variance that its state gains in one unit of time.
    Nothing is assumed about the level at the start.

    Args:
        level_noise: A number, or one for each dimension.

    Other Args:
        R: The variance of an observation's noise.
        period: The length of a season, in the unit of `times`, or a list of several. For dates,
            that unit is the second, and a duration such as "365.25D" or "24h" will do.
        harmonics: How many sine waves make up a season, or a number for each period; 3 by default.
        season_noise: How fast the waves change; 0 for a season that repeats exactly.
        season_variance: The variance of a wave at the start: half its squared amplitude.
        dimensions: How many independent series are observed, such as 2 for a position in a plane.
        dt: The spacing where no `times` are given, and the scale of the starting values.
    """
    return _model([level_noise], **options)


def trend(
    *, slope_noise: Any = None, level_noise: Any = 0.0, **options: Unpack[Options]
) -> LinearModel:
    """Nearly constant velocity: a level whose slope wanders. The arguments are as in `level`.

    With `level_noise=None` the level's own noise is learned too: the local linear trend.
    """
    return _model([level_noise, slope_noise], **options)


def acceleration(
    *,
    acceleration_noise: Any = None,
    slope_noise: Any = 0.0,
    level_noise: Any = 0.0,
    **options: Unpack[Options],
) -> LinearModel:
    """Nearly constant acceleration: level, slope and acceleration. See `level` for the rest."""
    return _model([level_noise, slope_noise, acceleration_noise], **options)


def duration(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [duration(name, item) for item in value]
    if not isinstance(value, str | datetime.timedelta | np.timedelta64):
        return value
    import pandas as pd

    try:
        if isinstance(value, str) and not value[-1:].isalpha() and ":" not in value:
            raise ValueError("it has no unit")
        return pd.Timedelta(value) / pd.Timedelta(1, "s")
    except ValueError as error:
        raise ValueError(
            f"`{name}` must be a number or a duration such as '24h' or '365.25D', got {value!r}: "
            f"{error}"
        ) from None


def _variance(name: str, given: Any, shape: tuple[int, ...], start: Any) -> Any:
    if given is None:
        return positive(np.full(shape, start).tolist())
    array = finite_numbers(name, values(given))
    if array.shape not in ((), shape):
        expected = f" or have shape {shape}" if shape else ""
        raise ValueError(f"`{name}` must be one number{expected}, got shape {array.shape}")
    if not is_traced(array) and (array < 0).any():
        raise ValueError(f"`{name}` is a variance and must not be negative, got {given}")
    return given if is_learnable(given) else jnp.asarray(array, float)


def _seasons(period: Any, harmonics: Any) -> tuple[Any, tuple[int, ...]]:
    period = duration("period", period)
    lengths = finite_numbers("period", values(period))
    if lengths.ndim > 1 or not lengths.size or not (is_traced(lengths) or (lengths > 0).all()):
        raise ValueError(f"`period` must be a positive number or a list of them, got {period}")
    counts = [harmonics] * lengths.size if np.ndim(harmonics) == 0 else list(harmonics)
    if len(counts) != lengths.size:
        raise ValueError(
            f"`harmonics` must be one integer or one for each of the {lengths.size} periods, got "
            f"{harmonics}"
        )
    period = period if is_learnable(period) else jnp.asarray(lengths, float)
    return period, tuple(check_count("harmonics", count) for count in counts)


def _model(noises: list[Any], **options: Any) -> LinearModel:
    for name in options:
        if name not in Options.__annotations__:
            known = [f"{name}_noise" for name in DERIVATIVES[: len(noises)]]
            known += Options.__annotations__
            raise TypeError(f"`{name}` is not an argument of this model: it has {', '.join(known)}")
    dimensions = check_count("dimensions", options.get("dimensions", 1))
    dt = duration("dt", options.get("dt", 1.0))
    spacing = finite_numbers("dt", values(dt))
    # The model itself refuses a bad `dt`.
    unit = 1.0 if is_traced(spacing) or spacing.ndim or spacing <= 0 else float(spacing)
    each = (dimensions,) * (dimensions > 1)

    params = {}
    for k, given in enumerate(noises):
        if not (isinstance(given, int | float) and given == 0):
            name = f"{DERIVATIVES[k]}_noise"
            params[name] = _variance(name, given, each, unit ** -(2 * k + 1))
    harmonics: tuple[int, ...] = ()
    if options.get("period") is not None:
        params["period"], harmonics = _seasons(options["period"], options.get("harmonics", 3))
    elif unused := [
        name for name in ("harmonics", "season_noise", "season_variance") if name in options
    ]:
        raise ValueError(f"`{unused[0]}` describes a season, so it needs a `period`")
    F = Transition(len(noises), harmonics, dimensions)
    if harmonics:
        for name, start in (("season_noise", 0.01 / unit), ("season_variance", 1.0)):
            params[name] = _variance(name, options.get(name), F.season_shape, start)

    R = options.get("R")
    if R is None:
        R = diagonal([1.0] * dimensions) if each else positive(1.0)
    elif each and not (is_learnable(R) or callable(R)) and np.shape(R) == each:
        R = jnp.diag(jnp.asarray(R, float))
    seen = np.array([[1] + [0] * (F.order - 1) + [1, 0] * len(F.waves)])
    is_trend = np.repeat(np.arange(F.size) < F.order, dimensions)
    return SeriesModel(
        F=F,
        Q=Noise(F.order, harmonics, dimensions),
        H=F.repeated(seen, int),
        R=R,
        m0=[0.0] * len(is_trend),
        P0=0.0,
        diffuse=is_trend.tolist() if harmonics else True,
        params=params,
        dt=dt,
    )
