# %% [markdown]
# # Learning a proposal
#
# A particle filter moves its particles by the model, and only then looks at the observation. If the
# sensor is sharp, nearly all of them land where the observation rules them out. A *proposal* moves
# them with the observation in view, and corrects their weights for having done so. This tutorial
# learns one.
#
# ## A sharp sensor
#
# The state wanders by about 1 in a step, and the sensor reads it to within 0.1. The model is
# linear, so the Kalman filter gives the exact likelihood to compare with.

# %%
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from numpyro.distributions import Normal

import jaxkf as kf

model = kf.LinearModel(F=0.9, Q=1.0, H=1.0, R=0.1**2, m0=0.0, P0=1.0)
train = kf.simulate(model, steps=1000, key=jax.random.key(0)).observations
test = kf.simulate(model, steps=100, runs=200, key=jax.random.key(1)).observations
exact = kf.filter(model, test).log_likelihood


def shortfall(method):
    """How far the log-likelihood of each test sequence falls below the exact one."""
    result = kf.filter(model, test, method, key=jax.random.key(2), throw=False)
    lost = np.mean(result.status != 0)
    found = np.asarray(exact - result.log_likelihood)[result.status == 0]
    print(f"{lost:.0%} of the runs collapse; the others are {found.mean():.1f} nats short")
    return found


blind = shortfall(kf.ParticleFilter(100))

# %% [markdown]
# ## A proposal with a network
#
# A proposal is a function of the previous state `x`, the observation `y`, the flags `seen` and the
# `step`. It returns a distribution for the new state: any object with `sample(key)` and
# `log_prob(value)`, such as one of NumPyro's. Here a small network gives its mean and its width. It
# starts out knowing nothing of the model.

# %%


class Proposal(eqx.Module):
    network: eqx.nn.MLP
    line: eqx.nn.Linear

    def __call__(self, x, y, seen, step):
        both = jnp.concatenate([x, y])
        shift, log_width = self.line(both) + 0.1 * self.network(both)
        return Normal(y + shift, jnp.exp(log_width))


keys = jax.random.split(jax.random.key(3))
line = jax.tree.map(jnp.zeros_like, eqx.nn.Linear(2, 2, key=keys[0]))
proposal = Proposal(eqx.nn.MLP(2, 2, 8, depth=1, activation=jnp.tanh, key=keys[1]), line)
untrained = shortfall(kf.ParticleFilter(100, proposal=proposal))

# %% [markdown]
# ## Train
#
# On average, a particle filter's log-likelihood lies below the exact one, and the better the
# proposal, the closer it comes. That average is the *variational bound*, and `fit` raises it. Mark
# the network, and nothing else. Any marks in the model would be learned at the same time.

# %% figure="The negative of the variational bound, by iteration"
start = kf.ParticleFilter(100, proposal=kf.learn.free(proposal, scale=0.125))
fitted = kf.fit(model, train, start, key=jax.random.key(4), statistics=False)
kf.plot.history(fitted)
plt.show()

# %% [markdown]
# ## Ten particles are now enough
#
# The proposal does not depend on the number of particles, so try it with ten, on the test data. For
# a model with Gaussian noise there is also a ready proposal, `"gaussian"`. On a linear model it is
# the best there is, so it shows how much is left to learn.

# %%
learned = shortfall(kf.ParticleFilter(10, proposal=fitted.method.proposal))
best = shortfall(kf.ParticleFilter(10, proposal="gaussian"))
assert learned.mean() < best.mean() + 1 < blind.mean()

# %% [markdown]
# Try `"gaussian"` first. Learn a proposal where that does not apply or does badly: when the noise
# is not Gaussian, or the sensor bends within one step's noise.
#
# ## Where next
#
# [Particle filters](../docs/methods/particles.md) has the rules for proposals, and compares the
# ways to differentiate through resampling.
