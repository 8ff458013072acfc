"""The record of an optimisation: its history, its best point and its progress bar."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...progress import progress_bar

INTERRUPTED = "it was interrupted"


def at_limit(iterations: int) -> str:
    return f"it stopped at the limit of {iterations} iterations"


class EarlyStop(Exception):
    """Leaves the optimiser once the validation loss has stopped falling.

    Its argument is the training loss at that time.
    """


class Choice(NamedTuple):
    """A point with its training loss, and the loss that it is judged by."""

    point: np.ndarray
    loss: float
    score: float


class Record:
    """Used as a context manager, which shows a progress bar where standard error is a terminal.

    Attributes:
        validate: The validation loss of a point, if there is one.
        patience: How many iterations may pass without a better validation loss.
        keep: Takes the `state` from which the run can be resumed, at every `checkpoint`.
        solver: What the optimiser left at the last `checkpoint`.
    """

    def __init__(
        self, name: str, start: np.ndarray, iterations: int, progress: bool | None
    ) -> None:
        self.name, self.iterations = name, iterations
        self.history: list[float] = []
        self.best, self.best_loss = start, np.inf
        self.converged, self.message = False, at_limit(iterations)
        self.finished = False
        self.validate: Callable[[np.ndarray], float] | None = None
        self.patience = iterations
        self.keep: Callable[[dict[str, Any]], None] | None = None
        self.solver: dict[str, Any] = {}
        self._scores: dict[int, float] = {}
        self._chosen = Choice(start, np.inf, np.inf)
        self._shown = progress
        self._bar: Any = None

    def __enter__(self) -> "Record":
        done = self.iterations - self.remaining
        self._bar = progress_bar(self.name, self.iterations, self._shown, done)
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def remaining(self) -> int:
        """The iterations left. The history begins with the loss at the start."""
        return self.iterations - max(len(self.history) - 1, 0)

    @property
    def choice(self) -> Choice:
        """The point to return: the best on the validation data, or else on the training data."""
        return self._chosen if self.validate else Choice(self.best, self.best_loss, self.best_loss)

    @property
    def has_scores(self) -> bool:
        return bool(self._scores)

    @property
    def validation_history(self) -> np.ndarray | None:
        scores = [self._scores.get(i, np.nan) for i in range(len(self.history))]
        return np.array(scores) if self.validate else None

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

    def judge(self, point: np.ndarray, loss: float) -> None:
        """Take the validation loss of the present iteration's point."""
        if self.validate is None or loss == np.inf:
            return
        score, now = self.validate(point), len(self.history) - 1
        self._scores[now] = min(score, self._scores.get(now, np.inf))
        if score < self._chosen.score:
            self._chosen = Choice(point.copy(), loss, score)

    def checkpoint(self, point: np.ndarray, loss: float, solver: dict[str, Any]) -> None:
        """Mark a place where the run can stop early, or be resumed with the `solver`'s state."""
        self.judge(point, loss)
        self.solver = solver
        if self.keep is not None:
            self.keep(self.state())
        if self._chosen.score < np.inf:
            since = len(self.history) - 1 - min(self._scores, key=self._scores.__getitem__)
            if since >= self.patience:
                raise EarlyStop(loss)

    def finish(self, converged: bool, message: str) -> None:
        self.converged, self.message, self.finished = converged, message, True

    def state(self) -> dict[str, Any]:
        """Arrays and numbers by name, for `restore`."""
        return {
            "history": np.array(self.history),
            "best": self.best,
            "best_loss": self.best_loss,
            "scores": np.array(list(self._scores.items())),
            **{f"chosen_{name}": value for name, value in self._chosen._asdict().items()},
            **({"converged": self.converged, "message": self.message} if self.finished else {}),
            **{f"solver_{name}": value for name, value in self.solver.items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.history = state["history"].tolist()
        self.best, self.best_loss = state["best"], state["best_loss"]
        self._scores = {int(i): score for i, score in state["scores"].tolist()}
        self._chosen = Choice(*(state[f"chosen_{name}"] for name in Choice._fields))
        self.solver = {k[7:]: value for k, value in state.items() if k.startswith("solver_")}
        if "message" in state:
            self.finish(state["converged"], state["message"])
