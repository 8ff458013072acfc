"""The figure of a Monte Carlo study."""

from typing import Any

import numpy as np

from ..evaluation.monte_carlo.report import Report
from .drawing import grid


def monte_carlo(report: Report, *, axes: Any = None) -> Any:
    """Each state's RMSE (± 2 standard errors) beside the Cramér-Rao bound; then NEES and NIS.

    Args:
        report: The result of `kf.monte_carlo`.
        axes: Axes to draw into: one for each state, and for NEES and NIS if any method has them.
    """
    if not isinstance(report, Report):
        raise TypeError(f"`report` must come from kf.monte_carlo, got {type(report).__name__}")
    steps, results = np.arange(report.steps), list(report.values())
    states = results[0].mse.shape[1]
    checks = [c for c in ("nees", "nis") if any(getattr(r, c) is not None for r in results)]
    count = states + len(checks)
    columns = next((c for c in (3, 2) if count % c == 0 and count > 3), 1)
    figure, table = grid(axes, count // columns, columns)
    panels = table.ravel()
    for panel in table[-1]:
        panel.set_xlabel("step")

    for state, panel in enumerate(panels[:states]):
        for k, result in enumerate(results):
            mse, margin = result.mse[:, state], 2 * result.mse_se[:, state]
            panel.plot(steps, np.sqrt(mse), color=f"C{k}")
            edges = np.sqrt(np.maximum(mse - margin, 0)), np.sqrt(mse + margin)
            panel.fill_between(steps, *edges, color=f"C{k}", alpha=0.25, linewidth=0)
        if report.cramer_rao is not None:
            panel.plot(steps, np.sqrt(report.cramer_rao[:, state]), "k--", linewidth=1)
        panel.set(ylabel=f"RMSE of state {state}", ylim=(0, None))
    for check, panel in zip(checks, panels[states:], strict=True):
        for k, result in enumerate(results):
            if getattr(result, check) is not None:
                panel.plot(steps, getattr(result, check), color=f"C{k}")
                band = getattr(result, f"{check}_band")
                panel.fill_between(steps, *band.T, color="0.8", linewidth=0, zorder=0)
        panel.set(ylabel=f"{check.upper()} and its 95% band", yscale="log")

    # Escaped, or a name with dollar signs would be read as a formula.
    names = [str(name).replace("$", r"\$") for name in report]
    lines = panels[0].get_lines()
    names += ["Cramér-Rao bound"] * (len(lines) - len(names))
    panels[0].legend(lines, names, fontsize="small")
    return figure
