"""What the experiments share: their flags, tables, figures and timing."""

import argparse
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"


def parser(description: str | None) -> argparse.ArgumentParser:
    """The flags of every experiment. Experiments run in float64."""
    jax.config.update("jax_enable_x64", True)
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    result.add_argument("--out", type=Path, default=FIGURES, help="the folder for figures")
    return result


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table; floats get four significant digits."""
    cells = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    for row in (header, ["-" * width for width in widths], *cells):
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)


def panels(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6 * columns, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
    print(f"Saved {folder / name}.png")


def _wait_until_idle() -> None:
    """XLA frees a call's memory after the result is ready, which would slow the next in turn."""
    for _ in range(100):
        busy = time.process_time()
        time.sleep(0.005)
        if time.process_time() - busy < 0.001:
            return


def best_times(calls: Mapping[str, Callable[[], Any]], repeats: int = 7) -> dict[str, float]:
    """Each call's least time in seconds, after a first call. Taking turns shares the noise."""
    best = dict.fromkeys(calls, float("inf"))
    for repeat in range(repeats + 1):
        for name, call in calls.items():
            _wait_until_idle()
            start = time.perf_counter()
            jax.block_until_ready(call())
            if repeat:
                best[name] = min(best[name], time.perf_counter() - start)
    return best
