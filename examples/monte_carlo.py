# %% [markdown]
# # A Monte Carlo study on several devices
#
# Is a costlier filter worth it on your problem? One run cannot say, because the luck of the noise
# is often larger than the difference between two filters. A *Monte Carlo study* averages over many
# simulated runs. They are independent, so it is easy to share them among several processors.
#
# ## Devices
#
# JAX calls a processor that it can compute on a *device*, and `monte_carlo` uses all that it finds.
# On a machine with several GPUs there is nothing to set up. So that this tutorial runs anywhere, it
# has JAX present the CPU as four devices, which must be done before any other use of JAX. That only
# shows the mechanism: a study on one CPU uses its cores anyway.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf as kf

jax.config.update("jax_num_cpu_devices", 4)
print(jax.devices())

# %% [markdown]
# ## The question
#
# A vehicle is tracked by its distances to two beacons, and its first position is known only to
# about 8 m. Over that width a circle about a beacon is far from straight, yet the extended Kalman
# filter (EKF) treats it as a line. There are two usual remedies. The iterated EKF draws the line
# again at its new estimate. The unscented filter (UKF) draws none, and tries a few points instead.

# %%
truth = kf.problems.ranging().replace(P0=np.diag([64.0, 64.0, 0.25, 0.04]))
methods = {"EKF": kf.EKF(), "iterated": kf.EKF(iterations=3), "UKF": kf.UKF()}
key = jax.random.key(0)
report = kf.monte_carlo(truth, methods, runs=20_000, steps=40, key=key)
print(report)

# %% [markdown]
# Each device has simulated and filtered a quarter of the runs, a chunk at a time, and kept only
# running sums. A million runs would take longer, but no more memory.
#
# ## Read the report
#
# *MSE* is the mean squared error, over runs, steps and states, with its standard error. The next
# column compares each filter with the first on the very same runs. A difference is real if it is
# several times its standard error.
#
# A filter also claims to know its own error. *NEES* is the squared error in units of the claimed
# covariance, and should average the number of states, 4. *NIS* is the same for the errors of
# predicting the observations, of which there are 2. Larger values mean overconfidence. The
# *Cramér-Rao bound* is an MSE that no filter can beat.

# %% figure="Each state's error, NEES and NIS by step, for the three filters"
kf.plot.monte_carlo(report)
plt.show()
gap = report.difference("EKF", "iterated")
assert gap.mean > 5 * gap.se

# %% [markdown]
# The EKF's first update is wrong by more than it believes, and it takes many steps to recover.
# Iterating removes most of that error.
#
# ## Look at single runs
#
# An average hides whether a filter is always a little wrong or sometimes very wrong. The noise of
# run i depends only on the key and on i, and not on the number of devices or runs. So `simulate`
# with the same key brings back the study's first runs, and `filter` takes them as a batch.

# %%
data = kf.simulate(truth, steps=40, runs=2000, key=key)
errors = np.mean((kf.filter(truth, data.observations).mean - data.states) ** 2, axis=(1, 2))
worst = np.sort(errors)[::-1]
print(f"the EKF's MSE: mean {errors.mean():.2f}, median {np.median(errors):.2f}")
print(f"the worst 5% of the runs hold {worst[:100].sum() / worst.sum():.0%} of its squared error")
print(f"the worst of all is run {errors.argmax()}")

# %% [markdown]
# ## Where next
#
# - [Monte Carlo studies](../docs/guides/monte-carlo.md) shows how to read a report, and how to
#   run on several machines.
# - [On a GPU](../docs/guides/gpu.md) says how to install JAX for one, and what has been tested.
