# %% [markdown]
# # Attitude from an IMU
#
# An inertial measurement unit (IMU) has three sensors, and none of them alone tells you its
# *attitude*: which way it is turned.
#
# | Sensor | Measures | Its fault |
# |---|---|---|
# | gyroscope | the rate of turning | a small offset, its *bias*, adds up to an ever larger error |
# | accelerometer | which way is up | every shake disturbs it, and it is blind to the heading |
# | magnetometer | which way is north | it is noisy |
#
# The gyroscope is good over seconds, and the other two are good on average. A filter takes the best
# of each, and learns the bias along the way.
#
# ## The model
#
# `kf.problems.attitude` is that model, ready made. Its state is the attitude, as a unit quaternion
# of four numbers, and the bias about three axes. The gyroscope's readings move the state, so they
# are the *inputs*. The other two sensors check it, so they are the observations.
#
# We simulate a minute of tumbling at 100 readings a second. With a real IMU you would load
# `gyroscope`, in rad/s, and `ys` from its log.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf as kf

sensor = dict(
    dt=0.01,
    magnetic_field=[0.0, 20.0, -44.0],  # toward east, north and up, in µT
    gyroscope_density=1e-3,  # its white noise in rad/s/√Hz, from the data sheet
)
truth = kf.problems.attitude(
    **sensor, orientation=[1.0, 0, 0, 0], accelerometer_std=0.5, magnetometer_std=2.0
)

t = 0.01 * np.arange(6000)
gyroscope = 0.6 * np.column_stack([np.sin(0.5 * t), np.cos(0.3 * t), np.sin(0.2 * t + 1)])
data = kf.simulate(truth, steps=6000, inputs=gyroscope, key=jax.random.key(0))
ys = np.asarray(data.observations)  # the accelerometer's three columns, then the magnetometer's

# %% [markdown]
# ## Start, and learn the noise
#
# `level_and_north` finds an attitude from one reading of up and north. The filter would start from
# that by itself. We give it as the `orientation`, to have a start even when we hide those sensors.
#
# The accelerometer's error is mostly the body's own shaking, which no data sheet gives. So we mark
# both observation noises as unknown, and let `fit` learn them from the log, without any truth.

# %%
unaided = kf.problems.level_and_north(ys[:, :3], ys[:, 3:])  # an attitude from each row alone
guess = kf.problems.attitude(
    **sensor,
    orientation=unaided[0],
    accelerometer_std=kf.learn.positive(2.0),
    magnetometer_std=kf.learn.positive(5.0),
)
fitted = kf.fit(guess, ys, inputs=gyroscope, statistics=False)
print(fitted)

# %% [markdown]
# ## Filter
#
# To see what each sensor adds, filter three times, and hide some columns behind NaN, which means
# "missing". Quaternions cannot be compared by subtracting them. `state_difference` gives the
# rotation from one to the other, as a vector whose length is the angle.


# %% figure="The error of attitude over a minute, with each set of sensors"
def with_columns(count):
    return kf.filter(fitted.model, np.where(np.arange(6) < count, ys, np.nan), inputs=gyroscope)


result = with_columns(6)
estimates = {
    "no gyroscope": np.hstack([unaided, np.zeros((6000, 3))]),
    "gyroscope alone": with_columns(0).mean,
    "no magnetometer": with_columns(3).mean,
    "all three": result.mean,
}
figure, panel = plt.subplots(figsize=(8, 3.6), layout="constrained")
for name, mean in estimates.items():
    rotation = truth.state_difference(data.states, mean)[:, :3]
    degrees = np.degrees(np.linalg.norm(rotation, axis=1))
    print(f"{name:16} {degrees[3000:].mean():5.2f}° in the last half minute")
    panel.semilogy(t, degrees, linewidth=1, label=name, color="0.8" if "no g" in name else None)
panel.set(xlabel="seconds", ylabel="error, degrees")
figure.legend(loc="outside upper center", ncols=4)
plt.show()
assert degrees[3000:].mean() < 1

# %% [markdown]
# The gyroscope alone drifts away. The accelerometer stops the drift, but cannot correct the heading
# that the filter started with. All three together are far better than any part.
#
# ## The bias
#
# Nothing measures the bias. The filter infers it from the way in which the gyroscope keeps
# disagreeing with the other sensors.
#
# Mind the columns. A rotation has three degrees of freedom, so `std` and `cov` have three entries
# for the quaternion where `mean` has four. The bias is the last three of each.

# %% figure="The estimated bias about each axis settles on the true one"
bias, spread = np.degrees(result.mean[:, -3:]), 2 * np.degrees(result.std[:, -3:])
figure, panel = plt.subplots(figsize=(8, 3.2), layout="constrained")
for axis, name in enumerate("xyz"):
    panel.plot(t, bias[:, axis], label=f"{name}, ± 2σ")
    panel.fill_between(t, (bias - spread)[:, axis], (bias + spread)[:, axis], alpha=0.2)
panel.plot(t, np.degrees(data.states[:, -3:]), "k--", linewidth=0.8, label=["truth", None, None])
panel.set(xlabel="seconds", ylabel="bias, degrees a second", xlim=(0, 30))
figure.legend(loc="outside upper center", ncols=4)
plt.show()

# %% [markdown]
# Simulated shaking is white noise, which is kind to a filter. A real body can accelerate one way
# for seconds, and iron nearby bends the magnetic field, so expect larger errors from a real log.
#
# ## Where next
#
# - [Navigation](../docs/guides/navigation.md) states the axes and units, and adds position and
#   velocity.
# - [Rotations](../docs/guides/rotations.md) shows how to put a quaternion into a model of your own.
# - [Live tracking](../docs/guides/live.md) runs a filter on readings as they arrive.
