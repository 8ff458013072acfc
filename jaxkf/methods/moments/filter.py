"""The filter that carries moments above the second."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...linalg import matmul, reciprocal, safe_sqrt
from ...linalg.laguerre import laguerre_mode
from ...linalg.moments import MAX_ORDER, marginal_moments, multi_indices, shape_extras
from ...models import AbstractModel, Step
from ...models.checks import check_choice, check_count
from ..protocol import Estimate, History, Method
from ..settings import check_smooths_means
from .arguments import checked_indices, checked_moments, restricted
from .belief import Belief
from .closures import Closure, Cumulant, Normal
from .maxent import MaximumEntropy
from .move import advance
from .nodes import PLAIN_NODES, gaussian_moments
from .start import first_belief
from .update import correct

# The most entries in the table of every polynomial at every node: 256 MiB in float64.
TABLE_LIMIT = 2**25
# Nodes along each axis, by the number of axes.
_NODES = {1: 65, 2: 33, 3: 15, 4: 9, 5: 7, 6: 5}
_CLOSURES = {"maxent": MaximumEntropy, "cumulant": Cumulant}


class MomentFilter(Method):
    """Carries the mean and all mixed central moments up to `order`, for any nonlinearity.

    A closure turns the moments into a density, which quadrature takes through the model. On a
    linear model this is the Kalman filter. The cost grows exponentially with the state's size.

    `extras` has, for each coordinate, the `mean`, the `mode`, the `central_moments` of orders 0
    to `order`, from order 3 the `skewness` and from order 4 the excess `kurtosis`. It also has
    the `mixed_moments` that `powers` lists, and `fallback`, which is 0 at a regular step and
    otherwise a sum of 1 (the moments gave no density, so a smoother one or a lower order was
    taken), 2 (the likelihood was too sharp for the nodes, and was widened), 4 (nodes at which the
    model fails were dropped), 8 (no stationary initial moments were found) and 16 (the posterior
    lies at the edge of the nodes). Beyond them the run fails with `Status.BEYOND_THE_NODES`.

    Code 1 has these causes. A cumulant series with over 10% of negative mass (weighted by 1 + |z|²,
    for z in deviations) is drawn toward the Gaussian. A tail past 6 deviations is drawn in. Where
    maximum entropy misses a moment by over 5%, a smoother density stands in; where its mean or
    covariance is another between the nodes than on them, the next lower order does.

    Args:
        order: From 2 to 6; `choose_order` picks one from data.
        closure: "maxent" takes the density of maximum entropy, which is always positive.
            "cumulant" sets the higher cumulants to zero and takes a Hermite series.
        estimate: Whether the result's `mean` is the posterior "mean", or the "mode" of each
            marginal's series. `cov` is the posterior covariance in both cases.
        coordinates: The states that have higher moments, by default all. Given these, the others
            are Gaussian.
        positive: States whose mode comes from Laguerre's series and not from Edgeworth's.
        nodes: Quadrature nodes along each axis: by default 65, 33, 15, 9, 7 and 5 for 1 to 6 states
            in `coordinates` and 3 for more, but at least `order` + 1, and 13 + 2 `order` for 3
            states with "maxent". Any other state takes 5. The table of every polynomial at every
            node may have 2²⁵ entries, and a batch takes that memory for each sequence.
        initial_moments: Central moments of the prior above the second, by their powers:
            `{(3, 0): 0.2}` is E[(x₀ - m₀)³]. They may be marked learnable.
        missing_moments: What the prior's other higher moments are: "gaussian" gives them zero
            cumulants, and "stationary" finds by Newton's method those that a move preserves.
    """

    order: int = eqx.field(static=True)
    closure: str = eqx.field(static=True)
    estimate: str = eqx.field(static=True)
    coordinates: tuple[int, ...] | None = eqx.field(static=True)
    positive: tuple[int, ...] = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    initial_powers: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    initial_values: tuple[Any, ...]
    missing_moments: str = eqx.field(static=True)

    def __init__(
        self,
        order: int = 4,
        closure: str = "maxent",
        *,
        estimate: str = "mean",
        coordinates: Sequence[int] | None = None,
        positive: Sequence[int] = (),
        nodes: int | None = None,
        initial_moments: Mapping[Any, Any] | None = None,
        missing_moments: str = "gaussian",
    ) -> None:
        self.order = check_count("order", order, 2)
        if order > MAX_ORDER:
            raise ValueError(f"`order` must be at most {MAX_ORDER}, got {order}")
        check_choice("closure", closure, tuple(_CLOSURES))
        check_choice("estimate", estimate, ("mean", "mode"))
        check_choice("missing_moments", missing_moments, ("gaussian", "stationary"))
        self.closure, self.estimate, self.missing_moments = closure, estimate, missing_moments
        if order == 2 and (coordinates is not None or missing_moments != "gaussian"):
            raise ValueError(
                "`coordinates` and `missing_moments` concern moments above the second, which "
                "order 2 does not have"
            )
        self.coordinates = (
            None if coordinates is None else checked_indices("coordinates", coordinates)
        )
        if self.coordinates == ():
            raise ValueError("`coordinates` is empty: for no higher moments, use order 2")
        self.positive = checked_indices("positive", positive)
        self.nodes = None if nodes is None else check_count("nodes", nodes, order + 1)
        self.initial_powers, self.initial_values = checked_moments(initial_moments, order)

    def powers(self, states: int) -> np.ndarray:
        """For a model of this many states, the powers in each of the `mixed_moments`: (K, n)."""
        chosen = list(self._chosen(states))
        return np.array(multi_indices(len(chosen), self.order)) @ np.eye(states, dtype=int)[chosen]

    def _chosen(self, states: int) -> tuple[int, ...]:
        return self.coordinates or tuple(range(states))

    def _layout(self, model: AbstractModel) -> tuple[Closure, tuple[int, ...]]:
        """The closure, and the states in the sequence that puts those with higher moments first."""
        n = model.state_size
        chosen = self._chosen(n)
        kind: Any = Normal if self.order == 2 else _CLOSURES[self.closure]
        count = max(_NODES.get(len(chosen), 3), self.order + 1)
        if kind is MaximumEntropy and len(chosen) == 3:
            count = 13 + 2 * self.order  # its densities are sharper than a polynomial's
        closure = kind(len(chosen), n - len(chosen), self.order, self.nodes or count)
        return closure, (*chosen, *(i for i in range(n) if i not in chosen))

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if model.depends_on_state("R"):
            raise ValueError(
                "MomentFilter needs an `R` that is the same at every state, but it depends on x: "
                "use kf.ParticleFilter(...), kf.UKF() or kf.EKF()"
            )
        n = model.state_size
        for name, indices in (("coordinates", self.coordinates), ("positive", self.positive)):
            if indices and max(indices) >= n:
                raise ValueError(f"`{name}` must hold indices below {n}, got {indices}")
        closure = self._layout(model)[0]
        nodes = closure.count**closure.size * PLAIN_NODES**closure.plain
        width = max(closure.terms, n * n)
        if nodes * width > TABLE_LIMIT:
            raise ValueError(
                f"MomentFilter(order={self.order}) on {n} states needs a table of about "
                f"10^{math.log10(nodes * width):.1f} numbers ({closure.count} nodes an axis, "
                f"{width:,} numbers at each node), and the limit is {TABLE_LIMIT:,}. Lower `order` "
                "or `nodes`, name fewer `coordinates`, or use kf.UKF() or kf.ParticleFilter(...)"
            )
        return self

    def init(self, model: AbstractModel, step: Step) -> Belief:
        closure, axes = self._layout(model)
        powers = [restricted(powers, axes, closure.size) for powers in self.initial_powers]
        given = dict(zip(powers, self.initial_values, strict=True))
        return first_belief(closure, axes, model, step, given, self.missing_moments == "stationary")

    def predict(self, model: AbstractModel, state: Belief, step: Step) -> Belief:
        # Recomputed for a gradient, which would otherwise keep every step's tables.
        move = functools.partial(advance, *self._layout(model))
        return eqx.filter_checkpoint(move)(model, state, step)

    def update(
        self,
        model: AbstractModel,
        state: Belief,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Belief, Estimate]:
        weigh = functools.partial(correct, self._layout(model)[0])
        after, estimate = eqx.filter_checkpoint(weigh)(model, state, y, seen, step)
        extras = self._extras(after)
        extras["mode"] = model.wrap_state(extras["mode"])
        estimate = dataclasses.replace(estimate, mean=extras[self.estimate], extras=extras)
        return after._replace(fallback=jnp.zeros_like(after.fallback)), estimate

    def _extras(self, belief: Belief) -> dict[str, Array]:
        mean, weights = belief.mean, belief.weights
        extras = shape_extras(mean, belief.offsets, weights, self.order)
        std = safe_sqrt(extras["central_moments"][:, 2])
        standard = belief.offsets * reciprocal(std)[None, :]
        for i in self.positive:
            usable = (mean[i] > 0) & (std[i] > 0)
            ratio = jnp.where(usable, std[i] * reciprocal(mean[i]), 0.5)
            z = laguerre_mode(marginal_moments(standard[:, i, None], weights, self.order)[0], ratio)
            mode = jnp.where(usable, mean[i] + std[i] * z, extras["mode"][i])
            extras["mode"] = extras["mode"].at[i].set(jnp.maximum(mode, 0))
        chosen = np.array(self._chosen(len(mean)))
        mixed = matmul(gaussian_moments(standard[:, chosen], None, self.order), weights)
        units = gaussian_moments(std[None, chosen], None, self.order)[:, 0]
        return extras | {"mixed_moments": mixed * units, "fallback": belief.fallback}

    def smooth(self, history: History) -> Any:
        check_smooths_means(self)
        return super().smooth(history)

    def sample(self, history: History, key: PRNGKeyArray) -> Any:
        means = dataclasses.replace(history.estimates, mean=history.estimates.extras["mean"])
        return super().sample(history._replace(estimates=means), key)
