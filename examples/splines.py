# %% [markdown]
# # Learning dynamics with splines
#
# You have a long, noisy recording of a system, and no equation for how it moves. The obvious plan
# is to plot each reading against the one before, and to fit a curve. But the noise is then on both
# axes, and noise on the horizontal axis flattens a fitted curve however many readings you have.
#
# A filter knows that a reading is not the state. So put a flexible curve into a filter as its `f`,
# and choose the curve under which the recording is most likely.
#
# ## The recording
#
# This system has two resting points, and its noise now and then throws it from one to the other.
# From here on, only `ys` and the sensor's noise count as known.

# %% figure="The first 300 readings, which hop between two levels"
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxkf as kf

jax.config.update("jax_enable_x64", True)


def hop(x, step=None):
    return 0.6 * x + 0.5 * jnp.sin(2 * x)


truth = kf.Model(f=hop, Q=0.5**2, h=lambda x, step: x, R=0.3**2, m0=0.0, P0=1.0)
ys = kf.simulate(truth, steps=10_000, key=jax.random.key(0)).observations

figure, panel = plt.subplots(figsize=(8, 2.4), layout="constrained")
panel.plot(ys[:300], ".-", linewidth=0.5)
panel.set(xlabel="step", ylabel="reading")
plt.show()

# %% [markdown]
# ## The obvious plan
#
# A *spline* is a curve made of parabolas that join smoothly at points called *knots*. More knots
# can follow finer detail, and need more data. `Splines.fit` finds the spline that is closest to
# some samples, with its knots spread evenly over a range.

# %%
regression = kf.Splines.fit(samples=(ys[:-1], ys[1:]), box=(-3, 3), knots=9)

# %% [markdown]
# ## Through the filter
#
# A spline can serve as a model's `f`, and its coefficients come marked as learnable. So `fit` can
# start from the regression and improve on it. The strength of the system's own noise, Q, is unknown
# as well, and is learned along with them.
#
# The method matters here. The extended Kalman filter takes f of the mean for the mean of f, which
# is wrong where f is curved. `SplineFilter` corrects for the curvature, which a spline has at hand.
# The curvature changes abruptly at each knot, so the likelihood has many tiny jumps. The default
# optimiser would stop at one and warn, whereas Adam, from Optax, walks over them.

# %%
start = truth.replace(f=regression, Q=kf.learn.positive(1.0))
fitted = kf.fit(start, ys, kf.SplineFilter(), optimizer=optax.adam(0.02), statistics=False)
print(f"Q = {float(fitted.model.Q):.3f}, where the truth is {float(truth.Q):.3f}")

# %% [markdown]
# The learned spline is an ordinary function. Subtracting the straight part, 0.6 x, makes the
# differences between the curves easier to see.

# %% figure="The true curve, the regression and the curve learned through the filter"
x = np.linspace(-2.2, 2.2, 200)[:, None]
figure, panel = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
panel.plot(x, hop(x) - 0.6 * x, "k--", label="truth")
errors = {}
for name, f in {"regression": regression, "through the filter": fitted.model.f}.items():
    panel.plot(x, f(x) - 0.6 * x, label=name)
    errors[name] = np.sqrt(np.mean((f(x) - hop(x)) ** 2))
    print(f"{name}: RMS error {errors[name]:.3f}")
panel.set(xlabel="x", ylabel="f(x) − 0.6 x")
panel.legend(loc="upper left")
plt.show()
assert errors["through the filter"] < 0.7 * errors["regression"]

# %% [markdown]
# The regression has flattened the bends, and the filter has restored them. Trust a learned curve
# only where the system has been: beyond its outer knots, a spline simply goes straight on.
#
# ## Check on new data
#
# A flexible model always fits its own recording better, so judge it on another. The log-likelihood
# measures how well each reading was predicted from the earlier ones. It needs no true states, so
# you can run this check on real data too. Higher is better. The true f is no spline, so all
# three get `SecondOrderEKF`, which makes the same correction for any function.

# %%
fresh = kf.simulate(truth, steps=10_000, key=jax.random.key(1)).observations
models = {"regression": fitted.model.replace(f=regression), "learned": fitted.model, "true": truth}
for name, model in models.items():
    print(f"{name:10}  {kf.filter(model, fresh, kf.SecondOrderEKF()).log_likelihood:.0f}")

# %% [markdown]
# ## Where next
#
# - [Splines and second-order filters](../docs/methods/splines.md) covers several states, and knots
#   of your own choice.
# - If you know part of the dynamics, learn only the rest: see
#   [Learned filters](../docs/guides/learned-filters.md), or [the tutorial on networks](network.py).
