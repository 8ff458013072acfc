"""Training a proposal and a model together, each by the gradient that suits it."""

import dataclasses
from typing import Any, Self

import equinox as eqx
from jax import lax
from jaxtyping import Array

from ...linalg.guards import with_value
from ...models import AbstractModel, Step
from ...models.modules import with_fields
from ..protocol import Estimate, Method, Wrapper
from ..shortcuts import Shortcuts, shortcuts_of

_TRAINED_ON = ("mean", "cov", "log_likelihood")


def _frozen(tree: Any) -> Any:
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


class BothGradients(Wrapper):
    """The same particle filter twice, with the same draws.

    The likelihood does not depend on the proposal, so its gradient says nothing of it. `method`
    gives that gradient for the model, and `bound` that of the variational bound for the proposal.
    """

    bound: Method

    has_exact_gradient = property(lambda self: False)

    @property
    def _shortcuts(self) -> Shortcuts:
        return Shortcuts(points=shortcuts_of(self.method).points)

    def _each(self, model: AbstractModel, step: Step) -> list[Any]:
        method = with_fields(self.method, proposal=_frozen(self.method.proposal))
        bound = with_fields(self.bound, log_density=_frozen(self.method.log_density))
        return [(method, model, step), (bound, *_frozen((model, step)))]

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        return with_fields(super().prepare(model, step), bound=self.bound.prepare(model, step))

    def init(self, model: AbstractModel, step: Step) -> Any:
        return [method.init(*instant) for method, *instant in self._each(model, step)]

    def predict(self, model: AbstractModel, state: Any, step: Step) -> Any:
        pairs = zip(self._each(model, step), state, strict=True)
        return [method.predict(model, own, step) for (method, model, step), own in pairs]

    def update(
        self, model: AbstractModel, state: Any, y: Array, seen: Array, step: Step
    ) -> tuple[Any, Estimate]:
        (first, estimate), (second, other) = (
            method.update(model, own, y, seen, step)
            for (method, model, step), own in zip(self._each(model, step), state, strict=True)
        )
        pairs = {name: (getattr(estimate, name), getattr(other, name)) for name in _TRAINED_ON}
        sums = {name: with_value(ours, ours + theirs) for name, (ours, theirs) in pairs.items()}
        return [first, second], dataclasses.replace(estimate, **sums)
