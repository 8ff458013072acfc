"""The record of an optimisation: its history, its best point and its progress bar."""

import sys
from typing import Any

import numpy as np


class Record:
    """Used as a context manager, which shows a progress bar where standard error is a terminal."""

    def __init__(
        self, name: str, start: np.ndarray, iterations: int, progress: bool | None
    ) -> None:
        self.name, self.iterations = name, iterations
        self.history: list[float] = []
        self.best, self.best_loss = start, np.inf
        self.converged, self.message = False, f"it stopped at the limit of {iterations} iterations"
        self._shown = bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
        self._bar: Any = None

    def __enter__(self) -> "Record":
        if self._shown:
            from tqdm import tqdm

            self._bar = tqdm(total=self.iterations, desc=self.name, leave=False)
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def remaining(self) -> int:
        """The iterations left. The history begins with the loss at the start."""
        return self.iterations - max(len(self.history) - 1, 0)

    def offer(self, point: np.ndarray, loss: float) -> bool:
        """Keep the point if it is the best so far, and say whether it is."""
        better = loss < self.best_loss
        if better:
            self.best, self.best_loss = point.copy(), loss
        return better

    def log(self, loss: float) -> None:
        if self._bar is not None and self.history:
            self._bar.set_postfix_str(f"loss {loss:.6g}", refresh=False)
            self._bar.update()
        self.history.append(loss)

    def finish(self, converged: bool, message: str) -> None:
        self.converged, self.message = converged, message
