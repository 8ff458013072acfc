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
    if result.mean is None:
        raise ValueError('a figure needs the means: add "mean" to `outputs`')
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


def long_gaps(times: np.ndarray) -> np.ndarray:
    """The rows that follow a gap of many usual steps, which is wide enough to be seen."""
    gaps = np.diff(times).astype(float)
    if not (gaps > 0).any():
        return np.array([], int)
    return np.flatnonzero(gaps > max(10 * np.median(gaps[gaps > 0]), 0.005 * gaps.sum())) + 1


def _line(axes: Any, times: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """A line that breaks at long gaps, with a dot where a value then stands alone."""
    breaks = long_gaps(times)
    times, values = np.insert(times, breaks, times[breaks]), np.insert(values, breaks, np.nan)
    known = np.pad(~np.isnan(values), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        style |= {"marker": ".", "markevery": alone.tolist()}
    return axes.plot(times, values, **style)[0]


def band(axes: Any, times: np.ndarray, mean: Any, std: Any, sigmas: float, **style: Any) -> None:
    """A line with `sigmas` deviations on either side.

    Both break where those are infinite, and at long gaps in time, of which the rows say nothing.
    """
    mean = np.asarray(mean, float)
    if std is None:
        _line(axes, times, mean, linewidth=1.2, **style)
        return
    reach = np.where(np.isfinite(std), sigmas * np.asarray(std, float), np.nan)
    style["label"] = style["label"] and f"{style['label']} ± {sigmas:g}σ"
    between(axes, times, mean, mean - reach, mean + reach, **style)


def between(axes: Any, times: np.ndarray, mean: Any, low: Any, high: Any, **style: Any) -> None:
    """A line within a band from `low` to `high`."""
    is_known = np.isfinite(low + high)
    mean, low, high = (np.where(is_known, rows, np.nan) for rows in (mean, low, high))
    line = _line(axes, times, mean, linewidth=1.2, **style)
    if not len(mean):
        return
    breaks, stride = long_gaps(times), -(-len(mean) // _DETAIL)
    # The rows at either side of a gap, and the last, keep their own values.
    edges = [*breaks - 1, *breaks, len(mean) - 1]
    starts = np.union1d(np.arange(0, len(mean), stride), edges).astype(int)
    low, high = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    at = np.searchsorted(starts, breaks)
    x = np.insert(times[starts], at, times[breaks])
    low, high = np.insert(low, at, np.nan), np.insert(high, at, np.nan)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def truth(axes: Any, times: np.ndarray, values: np.ndarray, label: str | None = "truth") -> None:
    _line(axes, times, values, color="k", linestyle="--", linewidth=0.9, label=label)


def dots(axes: Any, times: np.ndarray, values: Any, among: int = 0, **style: Any) -> None:
    """`among` is the number of dots in the whole panel, if it has others."""
    count = max(among, len(times), 1)
    size = float(np.clip(60 / count**0.5, 1.2, 5))
    style |= {"markersize": size, "zorder": 0.5, "rasterized": count > _DETAIL}
    axes.plot(times, values, ".", **{"color": "0.5"} | style)


def without_font(texts: list[Any]) -> list[Any]:
    """Give each text an installed font with its characters, and list those that find none."""
    from matplotlib.font_manager import findfont, fontManager, get_font

    def has(path: Any, text: Any) -> bool:
        try:
            return (
                set(map(ord, text.get_text().replace("\n", "")))
                <= get_font(path).get_charmap().keys()
            )
        except (OSError, RuntimeError):  # A font was removed, or cannot be scaled.
            return False

    left = []
    for text in texts:
        if not has(findfont(text.get_fontproperties()), text):
            fonts = (font for font in fontManager.ttflist if "Last Resort" not in font.name)
            if name := next((font.name for font in fonts if has(font.fname, text)), None):
                text.set_fontfamily([*text.get_fontfamily(), name])
            else:
                left.append(text)
    return left


def _as_text(legend: Any) -> None:
    for text in legend.get_texts():
        text.set_parse_math(False)


def figure_legend(figure: Any, axes: Any) -> None:
    """The legend of these axes, in a strip of its own above all panels."""
    handles, labels = axes.get_legend_handles_labels()
    columns = int(np.clip(100 // (max(map(len, labels), default=0) + 8), 1, 6))
    _as_text(
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    )


def finish(
    column: np.ndarray, names: list[str], times: np.ndarray, time_name: str, legend: bool = True
) -> None:
    """Label a column of axes. Names are the user's text, and never Matplotlib's mathematics."""
    for axes, name in zip(column, names, strict=True):
        axes.set_ylabel(name, parse_math=False)
        if times.dtype.kind == "M":
            from matplotlib.dates import ConciseDateFormatter

            ticks = axes.xaxis.get_major_locator()
            axes.xaxis.set_major_formatter(ConciseDateFormatter(ticks, axes.xaxis.get_units()))
    column[-1].set_xlabel(time_name, parse_math=False)
    without_font([column[-1].xaxis.label, *(axes.yaxis.label for axes in column)])
    if legend and column[0].get_legend_handles_labels()[0]:
        # Above the panel, and to the right, since an axis writes its 1e6 at the left.
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        _as_text(column[0].legend(ncols=4, frameon=False, **place))
