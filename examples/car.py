# %% [markdown]
# # Fusing a car's sensors
#
# A car has a gyroscope that reports 50 times a second, wheels that report their speed 10 times, and
# a satellite receiver that gives a position once a second. No two clocks tick together. This
# tutorial gives each sensor a name, learns how noisy each one is, and follows the car through a
# tunnel.
#
# ## The car and its sensors
#
# The state is the position, the heading, the speed, the rate of turn, and the gyroscope's bias. The
# time between reports varies, so the model is in continuous time. A sensor says what it sees of the
# state, and with what variance. The receiver also has a *gate*, since a reflected signal can put a
# fix far away.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxkf as kf


def drift(x, step):
    _, _, heading, speed, turn, _ = x
    velocity = speed * jnp.array([jnp.cos(heading), jnp.sin(heading)])
    return jnp.array([*velocity, turn, 0.05 * (12 - speed), -0.5 * turn, 0])


def car(gps, wheels, gyroscope):
    """The model, given each sensor's variance."""
    return kf.SDEModel(
        drift=drift,
        diffusion=np.diag([0, 0, 0, 0.7, 0.1, 1e-4]),
        sensors={
            "gps": kf.Sensor(lambda x, step: x[:2], gps, gate=0.9999),
            "wheels": kf.Sensor(lambda x, step: x[3], wheels),
            "gyroscope": kf.Sensor(lambda x, step: x[4] + x[5], gyroscope),
        },
        m0=[0, 0, 0, 12, 0, 0],
        P0=np.diag([3, 3, 0.1, 1, 0.1, 0.01]) ** 2,
        state_angles=[2],
        substeps=1,
    )


# %% [markdown]
# ## Two drives
#
# A sensor's data are a *stream*: a pair of its times and its values, or a pandas object that is
# indexed by time. We simulate the streams here, so that there is a truth to compare with.
# `simulate` draws every sensor at every time, and each stream keeps its own share. One fix is 80 m
# off, and for 20 seconds there are none.

# %%
truth = car(gps=3.0**2, wheels=0.2**2, gyroscope=0.02**2)
clocks = {
    "gps": np.r_[0.303:60:1.0, 80.303:120:1.0],
    "wheels": np.arange(0.007, 120, 0.1),
    "gyroscope": np.arange(0, 120, 0.02),
}
times = np.unique(np.concatenate(list(clocks.values())))


def drive(seed):
    run = kf.simulate(truth, steps=len(times), times=times, key=jax.random.key(seed))
    streams = {
        name: (own, np.array(run.observations)[np.isin(times, own), truth.sensor_columns[name]])
        for name, own in clocks.items()
    }
    streams["gps"][1][30] += [80, 0]
    return streams, np.asarray(run.states)


(train, _), (test, states) = drive(0), drive(1)

# %% [markdown]
# ## Learn the noise
#
# Start from a poor guess. `diagnose` tests each sensor's innovations by themselves, and so tells
# which of the guesses is wrong, and which way. A normalised innovation squared (NIS) of 1 is right.

# %%
guess = car(*map(kf.learn.positive, [5.0**2, 0.1**2, 0.1**2]))
report = kf.diagnose(kf.filter(guess, train))
fitted = kf.fit(guess, train)
for name, sensor in fitted.model.sensors.items():
    nis, deviation = report.sensors[name].nis, float(sensor.R) ** 0.5
    print(f"{name:9}  NIS of the guess {nis:5.2f}, learned deviation {deviation:.3f}")
    assert abs(deviation / float(truth.sensors[name].R) ** 0.5 - 1) < 0.25

# %% [markdown]
# ## Follow the other drive
#
# The result has a row for each time at which any sensor reported, and `result.sensors` has the rows
# of each one. In the tunnel the error grows, and the filter knows by how much.

# %% figure="The error of the position and twice its standard deviation, by time"
result = kf.filter(fitted.model, test)
fixes = result.sensors["gps"]
print("fixes rejected at", fixes.times[np.asarray(fixes.extras["rejected"][:, 0])], "s")

error = np.linalg.norm(result.mean[:, :2] - states[:, :2], axis=1)
plt.plot(result.times, error, label="error")
plt.plot(result.times, 2 * np.linalg.norm(result.std[:, :2], axis=1), label="two deviations")
plt.axvspan(60, 80, color="0.9", label="tunnel")
plt.xlabel("time (s)")
plt.ylabel("metres")
plt.legend()
plt.show()

# %% [markdown]
# ## On board
#
# A tracker takes the reports one at a time, each with its sensor's name. Here every fix arrives 0.2
# seconds late. The tracker keeps enough steps to put it in its place, so it ends where `filter`
# does.

# %%
reports = [(t, name, y) for name, stream in test.items() for t, y in zip(*stream, strict=True)]
tracker = kf.Tracker(fitted.model, lag=20)
for t, name, y in sorted(reports, key=lambda r: r[0] + 0.2 * (r[1] == "gps")):
    tracker = tracker.step(y, t=t, sensor=name)
assert np.allclose(tracker.mean, result.mean[-1], atol=1e-3)

# %% [markdown]
# ## Where next
#
# [Sensors with their own clocks](../docs/guides/sensors.md) has the rules for streams and inputs,
# and the C function that each sensor gets.
