# %% [markdown]
# # A sensor with no noise: choosing α
#
# The Kalman–Bucy filter is the Kalman filter for a signal that is watched all the time. Its gain is
# P Hᵀ R⁻¹, where R is the strength of the sensor's noise. If your model says that the sensor has no
# noise, that gain is infinite, and there is no filter.
#
# The cure is to *regularise*: use R + α in place of R, for some small α. This tutorial shows what α
# trades against what, and how to choose it.
#
# ## The problem
#
# A force wanders at random. It drives one slow process, which drives another, and only the last is
# measured. Think of a heater of unknown power, the plate that it warms, and a thermometer on that
# plate. To find the first two from the third, a filter must in effect differentiate the signal
# twice.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf as kf

told = kf.problems.lag_chain(R=0.0).replace(dt=0.02)  # the states: thermometer, plate, heater
real = told.replace(R=0.001)
data = kf.simulate(real, steps=500, key=jax.random.key(0))

try:
    kf.filter(told, data.observations)
except ValueError as error:
    print(error)

# %% [markdown]
# The filter is told that the sensor is perfect. As with any real sensor, the data have a little
# noise all the same.
#
# ## What α does
#
# A large α distrusts the sensor, so the estimate is smooth but late. A small α trusts it, and
# differentiates its noise along with the signal.

# %% figure="The plate's temperature, estimated with three values of alpha"
times = 0.02 * np.arange(500)
figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for panel, alpha in zip(axes, [1.0, 1e-3, 1e-6], strict=True):
    result = kf.filter(told, data.observations, kf.KalmanBucy(alpha))
    panel.plot(times, result.mean[:, 1], linewidth=0.8, label="estimate")
    panel.plot(times, data.states[:, 1], "k", linewidth=1, label="truth")
    panel.set(title=f"α = {alpha:g}", xlabel="time")
axes[0].set_ylabel("plate")
axes[0].legend()
plt.show()

# %% [markdown]
# ## Let `tune` choose
#
# Somewhere between those lies the α with the least mean squared error (MSE). The whole filter is
# differentiable, by α too, so gradient descent can find it. Mark α as a positive number to be
# learned, and give `tune` a realistic model to simulate from.

# %%
method = kf.KalmanBucy(kf.learn.positive(1.0))
tuned = kf.tune(told, method, truth=real, steps=500, runs=16, key=jax.random.key(1))
found = float(tuned.parameters["method.alpha"])
print(f"α = {found:.2g}")
assert 0.0005 < found < 0.002

# %% [markdown]
# It has found the noise that the model left out, 0.001. That is as it should be, since with this α
# the regularised filter is the optimal one for the real sensor. Where the model errs in other ways
# too, no formula gives the best α, and `tune` works just the same.
#
# ## How much the choice matters
#
# A sweep on fresh runs checks the answer, and shows what a wrong one would cost. It is quick,
# because a new value of α does not compile anything again.


# %% figure="The mean squared error against alpha"
def mse(alpha):
    entry = {"filter": (told, kf.KalmanBucy(alpha))}
    report = kf.monte_carlo(real, entry, runs=200, steps=500, key=jax.random.key(2))
    return report["filter"].overall.mean


alphas = np.logspace(-6, 0, 13).tolist()
figure, panel = plt.subplots(figsize=(6, 3.2), layout="constrained")
panel.loglog(alphas, [mse(alpha) for alpha in alphas], label="sweep")
panel.loglog(found, mse(found), "o", label="tuned")
panel.set(xlabel="α", ylabel="MSE")
panel.legend()
plt.show()

# %% [markdown]
# The valley is wide, and its left side is the steeper. If you must guess α, guess too high.
#
# ## Where next
#
# - [The regularised Kalman–Bucy filter](../docs/methods/kalman-bucy.md) has a second regulariser,
#   and a rule for α that needs no simulation.
# - [Continuous time](../docs/guides/continuous-time.md) shows how to write such a model yourself.
