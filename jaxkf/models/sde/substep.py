"""One substep of a stochastic differential equation, under each scheme."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...gaussian import Linearization
from ...linalg import ldl, matmul, mirror, safe_sqrt
from ..space import Space, linearized
from ..step import Step
from .discretize import Discrete

T = TypeVar("T")


class Equation(Protocol):
    """What a scheme asks of an `SDEModel`."""

    @property
    def drift(self) -> Any: ...

    @property
    def state_size(self) -> int: ...

    @property
    def states(self) -> Space: ...

    def drift_at(self, x: Array, step: Step) -> Array: ...

    def diffusion_at(self, x: Array, step: Step) -> Array: ...

    def driven(self, x: Array, step: Step, increment: Array) -> Array: ...

    def noise_size(self, step: Step) -> int: ...

    def is_additive(self, step: Step) -> bool: ...


def repeat(function: Callable[[T, Any], T], carry: T, count: int) -> T:
    """Apply `carry = function(carry, index)` for each index below `count`."""
    if count == 1:
        return function(carry, 0)
    indices = np.arange(count, dtype=np.int32)
    return lax.scan(lambda carry, index: (function(carry, index), None), carry, indices)[0]


@dataclasses.dataclass(frozen=True)
class Substep(abc.ABC):
    """Part number `index`, of length `dt`, of the move into `step`."""

    model: Equation
    step: Step
    dt: Float[Array, ""]
    index: Any = 0

    def at(self, fraction: Any) -> Step:
        """`step` with the time that lies this far through the substep."""
        elapsed = (jnp.asarray(self.index).astype(self.dt.dtype) + fraction) * self.dt
        return dataclasses.replace(self.step, t=self.step.t - self.step.dt + elapsed)

    @property
    @abc.abstractmethod
    def normals(self) -> int:
        """How many standard normal numbers `draw` takes."""

    @abc.abstractmethod
    def move(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Where the drift alone takes `x`."""

    @abc.abstractmethod
    def linearize(self, x: Float[Array, " n"]) -> Linearization:
        """`move`, its Jacobian, and the covariance that the noise adds on the way from `x`."""

    @abc.abstractmethod
    def draw(self, x: Float[Array, " n"], normals: Array) -> Float[Array, " n"]:
        """The move from `x` with its noise."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exact(Substep):
    """For an affine drift and a constant diffusion."""

    discrete: Discrete
    offset: Float[Array, " n"]

    @property
    def normals(self) -> int:
        return self.model.state_size

    def move(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return matmul(self.discrete.transition, x) + matmul(self.discrete.response, self.offset)

    def linearize(self, x: Float[Array, " n"]) -> Linearization:
        return Linearization(self.move(x), self.discrete.transition, self.discrete.noise)

    def draw(self, x: Float[Array, " n"], normals: Array) -> Float[Array, " n"]:
        return self.move(x) + matmul(ldl(self.discrete.noise).root(), normals)


class Stepped(Substep):
    """A scheme that samples the drift and the diffusion."""

    @abc.abstractmethod
    def integrate(self, rate: Callable[[T, Step], T], start: T) -> T:
        """Solve dy/dt = rate(y, step) over the substep, for any pytree y."""

    @abc.abstractmethod
    def added_noise(self, start: Array, end: Array, jacobian: Array) -> Float[Array, "n n"]:
        """The covariance added along a path with these ends and this Jacobian."""

    @property
    def sources(self) -> int:
        return self.model.noise_size(self.step)

    def move(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Integrate in the chart about `x`, which is a vector space: Munthe-Kaas's method.

        So a quaternion keeps its length, and the scheme its order.
        """
        states = self.model.states

        def rate(z: Array, step: Step) -> Array:
            return states.chart_rate(z, self.model.drift_at(states.uncharted(z, x), step))

        return states.uncharted(self.integrate(rate, states.charted(x)), x)

    def linearize(self, x: Float[Array, " n"]) -> Linearization:
        value, jacobian = linearized(self.move, x, self.model.states, self.model.states)
        return Linearization(value, jacobian, self.added_noise(x, value, jacobian))


def _along(start: T, length: Any, slope: T) -> T:
    return jax.tree.map(lambda y, k: y + length * k, start, slope)


class Euler(Stepped):
    """Euler and Maruyama's scheme."""

    @property
    def normals(self) -> int:
        return self.sources

    def integrate(self, rate: Callable[[T, Step], T], start: T) -> T:
        return _along(start, self.dt, rate(start, self.at(0)))

    def added_noise(self, start: Array, end: Array, jacobian: Array) -> Float[Array, "n n"]:
        loading = self.model.diffusion_at(start, self.at(0))
        return self.dt * mirror(matmul(loading, loading.T))

    def draw(self, x: Float[Array, " n"], normals: Array) -> Float[Array, " n"]:
        noise = safe_sqrt(self.dt) * self.model.driven(x, self.at(0), normals)
        return self.model.states.add(self.move(x), noise)


class RungeKutta(Stepped):
    """The classical fourth-order rule for the drift, with noise of weak order 2."""

    @property
    def normals(self) -> int:
        return self.sources * (2 if self._is_additive else 4)

    @property
    def _is_additive(self) -> bool:
        """Rotations do not commute, so even a constant diffusion does not simply add to them."""
        return not self.model.states.quaternions and self.model.is_additive(self.step)

    def integrate(self, rate: Callable[[T, Step], T], start: T) -> T:
        def stage(carry: tuple[T, T], row: Array) -> tuple[tuple[T, T], None]:
            (point, total), (node, reach, weight) = carry, row
            slope = rate(point, self.at(node))
            return (_along(start, reach * self.dt, slope), _along(total, weight, slope)), None

        # As a loop, the drift is compiled once and not four times.
        table = np.array([[0, 3, 1], [3, 3, 2], [3, 6, 2], [6, 0, 1]], self.dt.dtype) / 6
        total = lax.scan(stage, (start, jax.tree.map(jnp.zeros_like, start)), table)[0][1]
        return _along(start, self.dt, total)

    def added_noise(self, start: Array, end: Array, jacobian: Array) -> Float[Array, "n n"]:
        # The noise's effect on the end is taken to vary linearly with the time it enters.
        early = matmul(jacobian, self.model.diffusion_at(start, self.at(0)))
        late = self.model.diffusion_at(end, self.at(1))
        total, change = early + late, early - late
        return self.dt * mirror(matmul(total, total.T) / 4 + matmul(change, change.T) / 12)

    def draw(self, x: Float[Array, " n"], normals: Array) -> Float[Array, " n"]:
        if self._is_additive:
            return self._draw_additive(x, *normals.reshape(2, -1))
        first, second = normals.reshape(2, 2, -1)
        return self._shake(self.move(self._shake(x, self.at(0), *first)), self.at(1), *second)

    def _draw_additive(self, x: Array, increment: Array, area: Array) -> Array:
        """Follow a straight stand-in for the Brownian path: strong order 1.5.

        The line has the path's own mean over the substep, and is √2 times as steep as the chord,
        which gives it the path's expected square as well.
        """
        whole, tilt = (
            safe_sqrt(self.dt) * self.model.driven(x, self.at(0.5), z) for z in (increment, area)
        )
        rise = math.sqrt(2) * whole
        jump = (whole - rise) / 2 + tilt / math.sqrt(12)
        push = rise / jnp.where(self.dt > 0, self.dt, 1)
        end = self.integrate(lambda x, step: self.model.drift_at(x, step) + push, x + jump)
        return end + (whole - rise - jump)

    def _shake(self, x: Array, step: Step, increment: Array, turns: Array) -> Array:
        """Half a substep of the diffusion alone, by its Itô-Taylor series of weak order 2.

        A quaternion follows dq = q ⊗ (0, G dW / 2), which is right but for its length.
        """
        states = self.model.states

        def loading(x: Array) -> Array:
            diffusion = self.model.diffusion_at(states.projected(x), step)
            return safe_sqrt(self.dt / 2) * states.entry_changes(x, diffusion)

        def derivatives(column: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: jax.jvp(loading, (x,), (column,))[1], (x,), (column,))

        here = loading(x)
        slopes, bends = jax.vmap(derivatives)(here.T)
        below = np.tri(len(turns), k=-1, dtype=x.dtype)
        # Products of `turns` have the mean and covariance of the Lévy areas.
        areas = jnp.outer(turns, turns) * (below - below.T)
        doubles = (jnp.outer(increment, increment) - np.eye(len(turns), dtype=x.dtype) + areas) / 2
        first_order = matmul(here + jnp.sum(bends, 0) / 4, increment)
        return states.projected(x + first_order + jnp.sum(slopes * doubles[:, None, :], (0, 2)))
