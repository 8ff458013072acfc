"""What the figures share. Matplotlib is imported only when something is drawn."""

from typing import Any

import numpy as np

from ..data.labels import Labels, is_pandas
from ..inference.results import Estimates

# More points than this cannot be told apart, and make a filled band slow to draw.
_DETAIL = 4_000


def grid(axes: Any, rows: int, columns: int = 1, **options: Any) -> tuple[Any, np.ndarray]:
    """The figure and its (rows, columns) axes: those given, or new ones."""
    if axes is None:
        from matplotlib import pyplot

        size = (min(5 + 3 * columns, 15), 1 + min(2, 14 / rows) * rows)
        figure = pyplot.figure(figsize=size, layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, sharex="col", **options)
    axes = np.asarray(axes, object)
    if axes.size != rows * columns:
        raise ValueError(f"`axes` must hold {rows} × {columns} axes, got {axes.size}")
    return axes.flat[0].figure, axes.reshape(rows, columns)


def one_run(result: Any, kinds: Any, verbs: str) -> Labels:
    """The labels of a result, which must be of one sequence."""
    if not isinstance(result, kinds):
        raise TypeError(f"`result` must come from {verbs}, got a {type(result).__name__}")
    assert isinstance(result, Estimates)
    if result.mean.ndim != 2:
        raise ValueError(
            "`result` is a batch, and a figure shows one sequence: pick it with "
            "jax.tree.map(lambda field: field[0], result)"
        )
    return result._labels or Labels()


def abscissa(length: int, *candidates: Any, start: int = 0) -> tuple[np.ndarray, str]:
    """The first candidate that is given, as numbers or dates, with its name; else the steps."""
    times = next((times for times in candidates if times is not None), None)
    if times is None:
        return start + np.arange(length), "step"
    if np.shape(times) != (length,):
        raise ValueError(f"`times` must have shape ({length},), got {np.shape(times)}")
    name = getattr(times, "name", None)
    if is_pandas(times):
        import pandas as pd

        times = pd.Index(times)
        times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
        times = times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
    values = np.asarray(times)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), f"{name or 'time'} (s)"
    if values.dtype.kind not in "iufM":
        return start + np.arange(length), "step"
    return values, "time" if name is None else str(name)


def band(axes: Any, times: np.ndarray, mean: Any, std: Any, sigmas: float, **style: Any) -> None:
    """A line with `sigmas` deviations on either side. Where those are infinite it has a gap."""
    mean = np.asarray(mean, float)
    if std is None:
        axes.plot(times, mean, linewidth=1.2, **style)
        return
    reach = np.where(np.isfinite(std), sigmas * np.asarray(std, float), np.nan)
    style["label"] += f" ± {sigmas:g}σ"
    (line,) = axes.plot(times, np.where(np.isnan(reach), np.nan, mean), linewidth=1.2, **style)
    starts = np.arange(0, len(mean), -(-len(mean) // _DETAIL))
    low, high = np.fmin.reduceat(mean - reach, starts), np.fmax.reduceat(mean + reach, starts)
    axes.fill_between(times[starts], low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def dots(axes: Any, times: np.ndarray, values: Any, **style: Any) -> None:
    size = float(np.clip(60 / len(times) ** 0.5, 1.2, 5))
    many = len(times) > _DETAIL
    axes.plot(
        times, values, ".", color="0.5", markersize=size, zorder=0.5, rasterized=many, **style
    )


def finish(column: np.ndarray, names: list[str], times: np.ndarray, time_name: str) -> None:
    """Label a column of axes. Names are the user's text, and never Matplotlib's mathematics."""
    for axes, name in zip(column, names, strict=True):
        axes.set_ylabel(name, parse_math=False)
        if times.dtype.kind == "M":
            from matplotlib.dates import ConciseDateFormatter

            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    column[-1].set_xlabel(time_name, parse_math=False)
    if column[0].get_legend_handles_labels()[0]:
        legend = column[0].legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
