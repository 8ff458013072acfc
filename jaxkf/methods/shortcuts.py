"""What the drivers know of the library's own methods, beyond the protocol. None of it is public."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..compiler.calls.snapshot import is_ours
from ..data.timeline import Instant
from ..models import AbstractModel
from ..models.densities.base import Density
from ..models.modules import parts_of
from .protocol import Method

_MOST_SWEPT = 24  # states, or observed components


class Shortcuts(NamedTuple):
    """Quicker ways to the same results. A method lists its own in the property `_shortcuts`.

    Attributes:
        stand_in: From the timeline to a method that the forward pass runs instead, or to None.
        beliefs: From a stand-in's states around an update to those that `smooth` expects.
        predictions: From (timeline, first state, ys, seen) to the state before every update and a
            status for each, with no loop over time.
        smooths_padded: Whether `smooth` ends at `timeline.last`, so that one compilation serves
            many lengths.
        smooths_by_row: Whether `smooth` is one reverse `timeline.scan`, and otherwise treats each
            row alone.
        points: How many particles or members it has, over which a step runs as SIMD loops.
        by_sensor: Whether its state is one `Gaussian`, which it can update on a model that has only
            some of the sensors that it was prepared for.
    """

    stand_in: Callable[..., Method | None] = lambda timeline: None
    beliefs: Callable[[Any, Any], tuple[Any, Any]] = lambda before, after: (before, after)
    predictions: Callable[..., Any] | None = None
    smooths_padded: bool = False
    smooths_by_row: bool = False
    points: int | None = None
    by_sensor: bool = False

    def long_axis(self, first: Instant) -> int | None:
        """`points`, unless the model is so large that XLA's products of matrices are as fast."""
        sizes = first.model.state_size, first.model.observation_size(first.step)
        return self.points if max(sizes) <= _MOST_SWEPT else None


def shortcuts_of(method: Method) -> Shortcuts:
    """A user's subclass may have changed any step, and so takes none."""
    return getattr(method, "_shortcuts", Shortcuts()) if is_ours(type(method)) else Shortcuts()


def ready_density(*holders: Method | AbstractModel) -> Density | None:
    """The first density within a method or a model, such as `kf.Poisson()`, that is of counts."""
    return next(iter(parts_of(holders, Density)), None)


class FlatLoss(Protocol):
    """A loss of the raw values of all marks in a model and a method, laid end to end."""

    start: np.ndarray

    def evaluate(self, vector: np.ndarray, key: Any = None) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""


LossOf = Callable[[AbstractModel, Method], FlatLoss]


class DiscreteSettings(Method):
    """A method with settings that no gradient can move, which `tune` searches between two fits."""

    @property
    @abc.abstractmethod
    def _is_searched(self) -> bool:
        """Whether any of them is free to move."""

    @abc.abstractmethod
    def _search(
        self, model: AbstractModel, loss_of: LossOf, key: Any, steps: int, budget: int
    ) -> tuple[AbstractModel, Method] | None:
        """A better model and method, if about `budget` evaluations of the loss find any."""
