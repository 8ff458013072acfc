"""A forecast's observations by drawing them, for a model whose densities give no formula."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..data.timeline import Timeline, instant_at
from ..linalg import ldl, matmul
from ..methods.protocol import Cloud
from ..models.densities.distributions import sample_observation

# A forecast keeps about this many numbers, within these limits on the draws for each step.
_NUMBERS, _FEWEST, _MOST = 2**23, 2**11, 2**16


class Draws(eqx.Module):
    """Equally likely future observations."""

    values: Float[Array, "*rows draws m"]

    def quantile(self, probability: float) -> Float[Array, "*rows m"]:
        place = round(probability * (self.values.shape[-2] - 1))
        return jnp.sort(self.values, -2)[..., place, :]

    def moments(self) -> tuple[Float[Array, "steps m"], Float[Array, "steps m m"]]:
        mean = self.values.mean(1)
        deviations = self.values - mean[:, None]
        return mean, deviations.mT @ deviations / (self.values.shape[1] - 1)


def drawn(timeline: Timeline, first: Array, clouds: Cloud, sequences: int) -> Draws:
    """Observations of the states in `clouds`, whose rows are the steps from `first` on."""
    steps, size = len(clouds.points), timeline.model.observation_size(timeline.at(0).step)
    count = min(max(_NUMBERS // (sequences * steps * size), _FEWEST), _MOST)

    def of_step(index: Array, cloud: Cloud) -> Array:
        row = jax.tree.map(lambda column: column[index], timeline.rows)
        model, step = instant_at(timeline.model, index, row)

        def one(point: Array, key: PRNGKeyArray) -> Array:
            state_key, noise_key = jax.random.split(key)
            if cloud.cov is not None:
                normals = jax.random.normal(state_key, (len(cloud.cov),), point.dtype)
                point = model.states.add(point, matmul(ldl(cloud.cov).root(), normals))
            return sample_observation(model, point, step, noise_key)

        levels = (jnp.arange(count, dtype=cloud.weights.dtype) + 0.5) / count
        chosen = jnp.searchsorted(jnp.cumsum(cloud.weights)[:-1], levels)
        # The draws only stand in for an integral, so they are the same in every call.
        return jax.vmap(one)(cloud.points[chosen], jax.random.split(jax.random.key(0), count))

    return Draws(jax.vmap(of_step)(first + jnp.arange(steps, dtype=jnp.int32), clouds))
