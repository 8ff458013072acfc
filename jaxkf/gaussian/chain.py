"""The most probable path of a linear Gaussian chain within bounds.

A primal-dual interior-point method takes each Newton step by one pass of a smoother, in which a
bound with the slack s and the multiplier z is an observation of precision z / s. See Bell, Burke
and Pillonetto, "An inequality constrained nonlinear Kalman-Bucy smoother" (2009).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..linalg import diagonal, epsilon, ldl, matmul, only_where, reciprocal, sandwich
from ..linalg.products import invert_unit
from .belief import Linearization
from .truncation import Bounds, bounded_states

_NEWTON_STEPS = 80
_CENTRING, _TO_BOUNDARY = 0.1, 0.995


class Pins(NamedTuple):
    """Observations of the bounded states that have the effect of the bounds."""

    targets: Float[Array, "rows b"]
    precisions: Float[Array, "rows b"]


class Chain(NamedTuple):
    """Row k is `links.value + links.jacobian @ row k - 1`, with noise. The first has no Jacobian.

    The sensors' `value` is what was observed of `jacobian @ row k`, in independent components.
    """

    links: Linearization
    sensors: Linearization  # whose `noise` holds only the variances
    picks: Float[Array, "b n"]  # the bounded states
    scan: Callable[..., Any]

    @staticmethod
    def of(
        links: Linearization, sensors: Linearization, bounds: Bounds | None, scan: Any = lax.scan
    ) -> "Chain":
        def independent(sensor: Linearization) -> Linearization:
            unit, variances = ldl(sensor.noise)
            unmix = invert_unit(unit)
            return Linearization(
                matmul(unmix, sensor.value), matmul(unmix, sensor.jacobian), variances
            )

        identity = np.eye(links.value.shape[1], dtype=links.value.dtype)
        picks: Any = identity[bounded_states(bounds)]
        return Chain(links, jax.vmap(independent)(sensors), picks, scan)

    def solve(self, pins: Pins | None = None) -> tuple[Array, Array, Array]:
        """The smoothed means, by Bryson and Frazier's pass; the filtered means and covariances."""

        def components(sensor: Linearization, pin: Pins | None) -> list[Any]:
            """(h, y, a, b) for the observation y of h x, whose variance is b / a."""
            own = [(h, y, 1, r) for y, h, r in zip(*sensor, strict=True)]
            pinned = [] if pin is None else zip(self.picks, *pin, strict=True)
            return own + [(h, y, precision, 1) for h, y, precision in pinned]

        def forward(belief: Any, row: Any) -> Any:
            link, updates = row[0], []
            mean = link.value + matmul(link.jacobian, belief[0])
            cov = sandwich(link.jacobian, belief[1]) + link.noise
            for h, y, a, b in components(*row[1:]):
                cross = matmul(cov, h)
                inverse = reciprocal(a * jnp.sum(h * cross) + b)
                gain, miss = a * inverse * cross, y - jnp.sum(h * mean)
                short = cov - gain[:, None] * cross[None, :]
                rest = matmul(short, h) - b * inverse * cross  # Joseph's form
                mean, cov = mean + gain * miss, short - rest[:, None] * gain[None, :]
                cov = (cov + cov.T) / 2
                updates.append((gain, a * inverse * miss))
            return (mean, cov), (mean, cov, updates)

        def backward(slope: Array, row: Any) -> Any:
            (link, *observed), (mean, cov, updates) = row
            smoothed = mean + matmul(cov, slope)
            for (h, *_), (gain, pull) in zip(
                components(*observed)[::-1], updates[::-1], strict=True
            ):
                slope = slope + h * (pull - jnp.sum(gain * slope))
            return matmul(slope, link.jacobian), smoothed

        rows = self.links, self.sensors, pins
        start = jnp.zeros_like(self.links.value[0]), jnp.zeros_like(self.links.noise[0])
        filtered = self.scan(forward, start, rows)[1]
        return self.scan(backward, start[0], (rows, filtered), reverse=True)[1], *filtered[:2]

    def pins(self, origins: Float[Array, "rows n"], bounds: Bounds) -> tuple[Pins, Bool[Array, ""]]:
        """The pins that keep `origins` plus the path within `bounds`, and whether any can.

        They stay where they are as the problem changes, which gives the path the right derivatives.
        """
        moves = origins - lax.stop_gradient(origins)
        links, sensors, origins = lax.stop_gradient((self.links, self.sensors, origins))
        chain, eps = self._replace(links=links, sensors=sensors), epsilon(origins)

        def picked(rows: Array) -> Array:
            return jnp.stack([rows[:, i] for i in bounded_states(bounds)], 1)

        free, _, covs = chain.solve()
        free, variances = picked(free), picked(jax.vmap(diagonal)(covs))
        # All that follows is in deviations from the free path, and has a first axis for the side.
        limits = np.asarray(bounds, origins.dtype)[:, None, bounded_states(bounds)]
        signs = np.array([1, -1], origins.dtype)[:, None, None]
        units = jnp.sqrt(jnp.where(variances > 0, variances, 1))
        counts = np.isfinite(limits) & (variances > 0)[None]
        room = signs * (
            (picked(origins)[None] - np.nan_to_num(limits, posinf=0, neginf=0)) + free[None]
        )
        is_stuck = np.isfinite(limits) & ~counts & (room < -8 * eps * np.abs(limits))
        room = jnp.where(counts, room / units[None], 1)
        depth = jnp.maximum(-jnp.min(room), 1)

        # No pin has less than this share of a state's variance, or the smoother would lose its
        # digits. That shortens a step, and leaves the solution where it is.
        softness, small = eps**0.5, eps**0.7

        def as_pins(x: Array, force: Array, precision: Array) -> Pins:
            return Pins(free + units * (x + force * reciprocal(precision)), precision / units**2)

        def newton(state: Any) -> Any:
            x, s, z, length, left = state
            gap = jnp.sum(s * z) / jnp.maximum(jnp.sum(counts.astype(s.dtype)), 1)
            aim = jnp.maximum(gap * jnp.maximum(_CENTRING, (1 - length) ** 2 / 2), small / 10)
            aim, width = jnp.where(counts, aim, 0), s + softness * z
            weights = z / width
            push = (aim - z * (room + signs * x[None])) / width
            pins = as_pins(x, jnp.sum(signs * (z + push), 0), jnp.sum(weights, 0))
            dx = (picked(chain.solve(pins)[0]) - free) / units - x
            dz = push - weights * signs * dx[None]
            ds = jnp.where(counts, (aim - s * (z + dz)) * reciprocal(z), 0)
            worst = jnp.max(jnp.maximum(-ds / s, -dz * reciprocal(z)))
            length = _TO_BOUNDARY / jnp.maximum(worst, _TO_BOUNDARY)
            return x + length * dx, s + length * ds, z + length * dz, length, left * (1 - length)

        def is_solved(state: Any, limit: float) -> Array:
            """Whether each bound is kept, and either touched or without force."""
            x, s, z, _, left = state
            is_kept = jnp.abs(room + signs * x[None] - s) <= limit * depth
            is_settled = (s * z <= limit) | (s <= limit * depth)
            return jnp.all(~counts | (is_kept & is_settled)) & (left <= limit)

        def search() -> tuple[Pins, Array]:
            def step(state: Any, _: None) -> Any:
                return only_where(~is_solved(state, small), lambda: newton(state), state), None

            s, one = jnp.maximum(room, depth), jnp.ones_like(depth)
            first = jnp.zeros_like(free), s, jnp.where(counts, depth**2 / s, 0), one, one
            x, s, z, *_ = end = lax.scan(step, first, length=_NEWTON_STEPS)[0]
            precision = jnp.sum(z / (s + softness * z), 0)
            return as_pins(x, jnp.sum(signs * z, 0), precision), is_solved(end, eps**0.35)

        loose = Pins(free, jnp.zeros_like(free)), jnp.bool_(True)
        pins, is_found = only_where(jnp.any(room < 0), search, loose)
        return pins._replace(targets=pins.targets - picked(moves)), is_found & ~jnp.any(is_stuck)
