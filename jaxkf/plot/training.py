"""The figure of an optimisation."""

from typing import Any

import numpy as np

from ..learning.result import Fit
from .drawing import finish, grid


def history(fit: Fit, *, axes: Any = None) -> Any:
    """The loss at each iteration of `fit` or `tune`, with the validation loss if there is one."""
    if not isinstance(fit, Fit):
        raise TypeError(f"`fit` must come from kf.fit or kf.tune, got a {type(fit).__name__}")
    figure, axes = grid(axes, 1)
    panel, shown = axes[0, 0], np.empty(0)
    for name, losses in (("training", fit.history), ("validation", fit.validation_history)):
        if losses is not None:
            iterations = np.flatnonzero(np.isfinite(losses))
            marker = "." if len(iterations) < 60 else ""
            panel.plot(iterations, losses[iterations], marker=marker, label=name)
            shown = np.append(shown, losses[iterations])
    # A careless start lies orders of magnitude above the rest, and would flatten it.
    if shown.size and np.abs(shown).max() > 20 * abs(shown.min()) > 0:
        if shown.min() > 0:
            panel.set_yscale("log")
        else:
            panel.set_yscale("symlog", linthresh=abs(shown.min()))
    panel.xaxis.get_major_locator().set_params(integer=True)
    finish(axes[:, 0], ["loss"], np.empty(0), "iteration")
    return figure
