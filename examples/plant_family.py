# %% [markdown]
# # One filter for a family of plants
#
# A filter is usually designed for one model, the *nominal* one, and is then installed in a thousand
# machines, of which none is quite like that model. Their parts differ, and their sensors now and
# then give a wild reading. The Kalman filter is the best for the nominal model, but that says
# little about how it does in those machines.
#
# If you can simulate the machines, you can tune the filter on them. This tutorial does so for three
# kinds of filter, and measures what it gains.
#
# ## The nominal model
#
# A mass on a spring is shaken by a random force. A sensor watches its position all the time, and
# reports the average over each tenth of a second. The state is the position and the velocity.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxkf as kf


def spring(stiffness):
    return jnp.array([[0.0, 1.0], [-stiffness, -0.5]])


nominal = kf.SDEModel(
    drift=spring(2.0),
    diffusion=[[0.0], [1.0]],
    h=[[1.0, 0.0]],
    R=0.01,
    m0=0.0,
    P0=1.0,
    observed="continuous",
    dt=0.1,
)

# %% [markdown]
# ## The family
#
# The real system that a filter watches is called the *plant*. A family of plants is a function that
# takes a random key and returns a model. Here the spring has between half and twice the nominal
# stiffness, and the sensor has between a tenth and ten times the nominal noise. That noise follows
# Student's t, which is like a Gaussian but gives far more outliers.
#
# Give such a function in place of a model, and every simulated run draws a plant of its own.


# %% figure="The position and the readings in three plants of the family"
def plant(key):
    a, b = jax.random.uniform(key, (2,), minval=-1, maxval=1)
    return nominal.replace(drift=spring(2.0 * 2**a), R=0.01 * 10**b, density=kf.StudentT(5))


data = kf.simulate(plant, steps=60, runs=3, key=jax.random.key(0))
figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
for run, panel in enumerate(axes):
    panel.plot(data.observations[run], ".", label="reading")
    panel.plot(data.states[run, :, 0], "k", label="position")
    panel.set(title=f"R = {data.model.R[run].item():.2g}", xlabel="step")
axes[0].legend()
plt.show()

# %% [markdown]
# ## Three filters to tune
#
# Each filter is given only the nominal model, and has some numbers that are marked as learnable.
#
# - The Kalman–Bucy filter, which is the Kalman filter for such a sensor, has one. It is
#   [α](alpha.py), an extra noise that the filter assumes, which makes it doubt the sensor.
# - A [gain table](gain_table.py) stores how strongly a reading corrects each state. This one has an
#   early and a late value for each.
# - A [spline model](splines.py) replaces the spring's law by curves. They start straight, and may
#   bend.
#
# `tune` simulates new plants at every iteration, runs the filter on their readings, and moves those
# numbers so that the mean squared error (MSE) falls. The family goes in as `truth`.

# %%
curves = kf.Splines.fit(lambda x: spring(2.0) @ x, [(-2, 2), (-3, 3)], directions=2, knots=5)
designs = {
    "α": (nominal, kf.KalmanBucy(kf.learn.positive(0.01))),
    "table": (nominal, kf.GainTable.from_kalman(nominal, steps=60, segments=2)),
    "splines": (nominal.replace(drift=curves), kf.SplineFilter()),
}
options = dict(truth=plant, steps=60, key=jax.random.key(1))
tuned = {name: kf.tune(model, method, **options) for name, (model, method) in designs.items()}

# %% [markdown]
# ## Tune for the worst runs
#
# A good mean is no comfort to the owner of a bad machine. With `risk=0.1`, `tune` lowers the mean
# error of the worst tenth of the runs, and ignores the rest. Any of the three can be tuned so.

# %%
tuned["α for the worst"] = kf.tune(*designs["α"], risk=0.1, **options)
for name in ("α", "α for the worst"):
    print(f"{name}: {tuned[name].parameters['method.alpha']:.3f}")

# %% [markdown]
# A noisy sensor makes for bad runs, so the filter that is tuned for those doubts its sensor more.
#
# ## Judge them on fresh runs
#
# Never judge a filter on the runs that it was tuned on. With another key, `monte_carlo` draws new
# plants, and runs every filter on the same readings.
#
# Three Kalman–Bucy filters that are not tuned give the scale. One is the nominal design. The second
# is the obvious repair: it is told the family's mean noise. The third is told each run's own plant,
# which no installed filter can be. Its model is a function, which gets the same key as the truth.
# The outliers make the noise's variance 5 / 3 times as large, and the last two are told that too.


# %%
def known(key):
    model = plant(key)
    return model.replace(R=model.R * 5 / 3, density=None)


sample = kf.simulate(plant, steps=60, runs=10_000, key=jax.random.key(3)).model
repaired = nominal.replace(R=sample.R.mean() * 5 / 3)
entries = {"nominal": nominal, "mean noise": repaired, **tuned, "knows the plant": known}
report = kf.monte_carlo(plant, entries, runs=10_000, steps=60, key=jax.random.key(2))
print(f"{'':16} {'mean':15} worst tenth")
for name, result in report.items():
    mean, worst = result.overall, result.risk(0.1)
    print(f"{name:16} {mean.mean:.3f} ± {mean.se:.3f}   {worst.mean:.3f} ± {worst.se:.3f}")
for name in designs:
    assert report["knows the plant"].overall.mean < report[name].overall.mean
    assert report[name].overall.mean < report["nominal"].overall.mean
assert report["α for the worst"].risk(0.1).mean < report["α"].risk(0.1).mean

# %% [markdown]
# The number after each ± is a standard error. All three tuned filters beat the nominal design, and
# they gain more in the worst tenth than in the mean. The table comes close to the others, though it
# carries no covariance.
#
# Be as clear about what tuning did not gain. The obvious repair does about as well, since what
# matters most in this family is one number, the noise. Tuning finds that out without being told,
# which pays where no repair is obvious. On these linear plants the curves do no better than α, and
# tuning for the worst runs changes little. None of the tuned filters comes near the one that knows
# its plant.
#
# ## Who pays
#
# The report keeps every run's error. `simulate` with the same key draws the same plants again, so
# the errors can be sorted by the sensor that each run had.

# %% figure="Each filter's mean squared error against the noise of the plant's sensor"
plants = kf.simulate(plant, steps=60, runs=10_000, key=jax.random.key(2)).model
noises = np.ravel(plants.R)
groups = np.argsort(noises).reshape(10, -1)  # ten groups of runs, from quiet to noisy
figure, panel = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for name in ("nominal", "α", "α for the worst", "knows the plant"):
    errors = report[name].run_mse[groups].mean(1)
    panel.semilogx(noises[groups].mean(1), errors, "-" if name in tuned else "--", label=name)
panel.set(xlabel="the plant's R", ylabel="MSE", xlim=(0.001, 0.1))
panel.legend()
plt.show()

# %% [markdown]
# The tuned filter is a compromise. Where the sensor is quiet it is worse than the nominal design,
# and where the sensor is noisy it is far better. Tuning for the worst runs goes a little further
# the same way.
#
# ## Where next
#
# - [What tuning over a family gains](../docs/studies/plant-family.md) repeats this study with
#   several seeds, and tunes all three filters for the worst tenth.
# - [Noise that is not Gaussian](../docs/guides/densities.md) has other densities, and the filters
#   that recognise an outlier when it comes.
