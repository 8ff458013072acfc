"""Telling a cloud of particles that has collapsed for good from one that recovers.

Any run may leave all its weight to a particle or two now and then, as at an outlier, and in time
all its particles descend from one draw of the prior. Neither does harm if the process noise spreads
the cloud again, and the observations make it forget that draw. Three signs show that they do not:
the cloud collapses at most steps; it stays on one side of the data; or the last family's spread
stays far below what the families had between them, and is still only growing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...linalg import matmul, only_where, reciprocal, safe_sqrt
from ..weighted_points import LOG_ZERO, log_sum, weights_of

_MOST_STRAIN = 10
# A sound filter's updates are white, and shorter than the cloud's deviation. So its `drag` has a
# deviation below 3.2, and no outlier adds more than 2. Innovations count in units of `_FAR`.
_FADING, _LONGEST_PULL, _MOST_DRAG, _FAR = 0.95, 2, 22, 2.5
_NEARLY_ALL = 0.9  # of the weight, for a family to be the last
_HALF = 10  # of the observations in which it must recover
# From the first half to the second, noise that merely adds up raises a variance 2.8 times.
_GROWING = 1.8
_SHRINKING = 0.85  # of a variance, in one move
# Shares of the variance that there was before. A cloud that is that narrow, and at once
# collapses or misses the data this often, is not waited for.
_DEPLETED, _NARROW, _MOST_RELAPSES = 0.1, 1e-4, 2


class Watch(NamedTuple):
    families: Int[Array, " N"]  # each particle's ancestor among the draws from the prior
    strain: Int[Array, ""]  # how far the collapses of late outnumber the other updates
    age: Int[Array, ""]  # the observations since one family became the last, or -1
    relapses: Int[Array, ""]  # the collapses and far misses just after that
    drag: Float[Array, " n+m"]  # fading sums of the mean's updates and of the innovations
    before: Float[Array, " n"]  # the variances while there were other families
    halves: Float[Array, "2 n"]  # the sums of the last family's over each half of its time

    @staticmethod
    def fresh(count: int, size: int, width: int, dtype: np.dtype) -> "Watch":
        counts = (jnp.int32(value) for value in (0, -1, 0))
        sums = (jnp.zeros(shape, dtype) for shape in (size + width, size, (2, size)))
        return Watch(jnp.arange(count, dtype=np.int32), *counts, *sums)

    def after(
        self, deviations: Array, shares: Array, weights: Array, misses: Array, seen: Array
    ) -> tuple["Watch", Bool[Array, ""]]:
        """The watch after an update from `shares` to `weights`, and whether the cloud is lost.

        `misses` are the innovations, each over its standard deviation.
        """
        deviations, shares, weights, misses = lax.stop_gradient(
            (deviations, shares, weights, misses)
        )
        is_seen, best = seen.any(), jnp.argmax(weights)
        collapsed = is_seen & (jnp.sum(weights**2) > len(weights) ** (-1 / 6))
        strain = jnp.maximum(self.strain + jnp.where(collapsed, 1, -1 * is_seen), 0)

        apart = deviations - deviations[best][None, :]  # exactly zero for a copy
        variances = _variances(shares, apart)
        pulls = matmul(weights - shares, apart) * reciprocal(safe_sqrt(variances))
        pulls = jnp.clip(jnp.append(pulls, misses / _FAR), -_LONGEST_PULL, _LONGEST_PULL)
        counts = jnp.append(jnp.full(len(variances), is_seen), seen)
        drag = jnp.where(counts, _FADING * self.drag + pulls, self.drag)

        is_kin, is_last = self.families == self.families[best], self.age >= 0
        own = jnp.where(is_kin, shares, 0)
        own = _variances(own * reciprocal(jnp.sum(own)), apart)
        age = self.age + jnp.where(is_last, is_seen, jnp.sum(weights * is_kin) > _NEARLY_ALL)
        # What an outlier takes may come back slowly, so long as it does come back.
        is_far = jnp.any(seen & (jnp.abs(misses) > _LONGEST_PULL * _FAR))
        allowance = jnp.where(is_far, _NARROW, 1)
        # A state that the moves themselves shrink has nothing to regain.
        lost = jnp.where(variances < _SHRINKING * self.before, 0, allowance * variances)
        before = jnp.where(
            is_last, self.before, jnp.where(age < 0, _variances(weights, apart), lost)
        )
        relapses = self.relapses + (is_last & (collapsed | is_far) & (age < _HALF // 2))
        is_in = is_last & is_seen & ((age - 1) // _HALF == np.arange(2, dtype=np.int32))
        halves = self.halves + jnp.where(is_in[:, None], own[None, :], 0)
        is_stuck = (age == _HALF) & (halves[0] == 0)
        is_stuck |= (age == 2 * _HALF) & (halves[1] > _GROWING * halves[0])
        is_hopeless = (relapses > self.relapses) & (relapses >= _MOST_RELAPSES)

        is_lost = jnp.any(
            is_stuck & (own < _DEPLETED * before) | is_hopeless & (own < _NARROW * before)
        )
        is_lost |= (strain >= _MOST_STRAIN) | jnp.any(jnp.abs(drag) > _MOST_DRAG)
        strain, age = strain.astype(np.int32), jnp.minimum(age, 2 * _HALF + 1)
        return Watch(self.families, strain, age, relapses, drag, before, halves), is_lost


def _variances(weights: Float[Array, " N"], points: Float[Array, "N n"]) -> Float[Array, " n"]:
    return matmul(weights, (points - matmul(weights, points)[None, :]) ** 2)


def for_spread(log_weights: Float[Array, " N"]) -> Float[Array, " N"]:
    """The weights, with the heaviest cut down to that of all the others together.

    One particle has no spread, but it is known only to within its distance from the next best.
    """
    weights = weights_of(log_weights)

    def cut() -> Array:
        is_top = jnp.arange(len(log_weights)) == jnp.argmax(log_weights)
        others = log_sum(jnp.where(is_top, LOG_ZERO, log_weights))
        return weights_of(jnp.minimum(log_weights, jnp.where(is_top, others, math.inf)))

    return only_where(jnp.max(lax.stop_gradient(weights)) > 0.5, cut, weights)
