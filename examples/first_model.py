# %% [markdown]
# # Your own model
#
# A camera watches a pendulum, and reports how far to the side the bob is. You want its angle and
# how fast it turns. The camera is noisy and never sees the speed at all, so differencing its
# readings would give mostly noise. A filter does better because it also knows how a pendulum moves.
#
# This tutorial goes once through the whole of jaxkf: describe a system, simulate it, filter it,
# learn what you did not know about it, and compare the resulting filters.
#
# ## Describe the system
#
# A model has two functions. `f` moves the state on by one step, and `h` says what the sensor would
# read if it had no noise. Write both with `jax.numpy`, and JAX finds their derivatives for you.
# Their second argument, `step`, carries everything but the state: here the length of a step, and
# the model's own parameters.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxkf as kf


def swing(x, step):
    angle, rate = x
    rate = rate - step.dt * (9.81 * jnp.sin(angle) + step.params["drag"] * rate)
    return jnp.array([angle + step.dt * rate, rate])


def camera(x, step):
    return jnp.sin(x[0])


truth = kf.Model(
    f=swing,
    Q=jnp.diag(jnp.array([0.0, 0.001])),  # the covariance of a step's noise: gusts change the rate
    h=camera,
    R=0.1**2,  # the variance of the camera's noise
    m0=[1.0, 0.0],  # the first state's mean
    P0=0.2**2,  # and its covariance; a number stands for that multiple of the identity
    params={"drag": 0.5},
    dt=0.05,
)

# %% [markdown]
# ## Simulate and filter
#
# Try a filter on simulated data first, since only there do you know the right answer. JAX has no
# hidden random state: whatever draws random numbers takes a *key*, and the same key gives the same
# draws.
#
# For a nonlinear model, `filter` runs the extended Kalman filter (EKF), which is the Kalman filter
# with `f` and `h` replaced by their tangents at the current estimate.

# %% figure="The estimated angle and rate follow the true ones"
data = kf.simulate(truth, steps=200, key=jax.random.key(0))
result = kf.filter(truth, data.observations)
print(result.mean.shape, result.cov.shape)
kf.plot.estimates(result, states=data.states, names=["angle", "rate"])
plt.show()

# %% [markdown]
# The band is two standard deviations wide on each side, so it should hold the truth about 95% of
# the time. The filter has found the rate, which nothing measured.
#
# ## Notice a wrong model
#
# Suppose that you had not thought of the drag. On real data there is no truth to show you the
# mistake, but there are the *innovations*: each observation less the filter's prediction of it.
# Under the right model they are independent, and as large as the filter expects. `diagnose` tests
# that. Its NIS, the normalised innovation squared, should be near 1.

# %%
no_drag = truth.replace(params={"drag": 0.0})
verdict = kf.diagnose(kf.filter(no_drag, data.observations))
print(verdict)
assert not verdict.passed

# %% [markdown]
# ## Learn from a recording: `fit`
#
# The best cure is to mend the model. *Mark* each number that you do not know with `kf.learn`, which
# gives it a starting value and a range. `fit` then finds the values under which the observations
# are most likely. It needs no true states.

# %%
unknown = truth.replace(params={"drag": kf.learn.positive(0.1)}, R=kf.learn.positive(1.0))
fitted = kf.fit(unknown, data.observations)
print(fitted)

# %% [markdown]
# The true values are 0.01 and 0.5. The figure after each ± is a standard error: ten seconds of data
# give the drag only roughly, and this estimate is about two standard errors too low. The
# innovations now pass their tests.
#
# ## Learn from a simulator: `tune`
#
# Sometimes the filter has to stay simpler than the world, because the real physics is too slow to
# run in it. The usual remedy is to raise Q by hand until the filter stops trusting its model too
# much. `tune` does that for you. It simulates runs of `truth`, filters them, and follows the
# gradient of the mean squared error (MSE) of the estimates.

# %%
adjustable = no_drag.replace(Q=kf.learn.diagonal([1e-4, 1e-3]))
tuned = kf.tune(adjustable, truth=truth, steps=200, runs=32, key=jax.random.key(1))
print(tuned)

# %% [markdown]
# ## Compare
#
# One run can flatter any filter, and the run that it learned from most of all. `monte_carlo` gives
# the same fresh runs to each of them.

# %%
filters = {"true model": truth, "no drag": no_drag, "tuned": tuned, "fitted": fitted}
report = kf.monte_carlo(truth, filters, runs=1000, steps=200, key=jax.random.key(2))
print(report)
mse = {name: report[name].overall.mean for name in filters}
assert mse["fitted"] < mse["tuned"] < mse["no drag"]

# %% [markdown]
# Tuning wins back about half of what the missing drag cost, and mending the model nearly all.
#
# NEES, the normalised estimation error squared, is the squared error in units of the filter's own
# covariance. It should be near the number of states, 2, and a larger value means that the filter is
# too sure of itself. "In band" is the share of steps at which it is as near as chance allows.
#
# ## Where next
#
# - [Models and conventions](../docs/guides/conventions.md) covers inputs, uneven times and missing
#   values.
# - [Choosing a method](../docs/methods/choosing.md) says what to try where the EKF is not enough.
# - [Learning from data](../docs/guides/learning.md) has the rest of `fit` and `tune`.
