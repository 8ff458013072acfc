# %% [markdown]
# # From a gain table to firmware
#
# A Kalman filter spends most of its arithmetic on the covariance, and needs that only to find the
# *gain*: the factor by which a surprise in the measurement corrects each state. On a linear model
# the gain does not depend on the data. A small processor can therefore look it up, and skip the
# covariance altogether.
#
# The gain changes at every step, though, and there may be room for only a few numbers. This
# tutorial chooses those numbers, measures what the shortcut costs in accuracy, and ends with C
# code. Its last cell needs a C compiler.
#
# ## The problem
#
# A landing aircraft's elevation angle is measured about 40 times a second, for 300 steps. The
# state is that angle and its rate. The simplest shortcut is the one gain that the Kalman filter
# settles to. A better one cuts each entry of the gain into a few constant *segments*, as close to
# the Kalman gain as they can be.

# %%
import subprocess
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxkf as kf

model = kf.problems.landing()
constant = kf.GainTable.steady_state(model)
closest = kf.GainTable.from_kalman(model, steps=300, segments=(3, 4))
print(closest)

# %% [markdown]
# ## Tune the table
#
# Being close to the Kalman gain is not the aim: a small error in the state is. `tune` moves the
# table's values, and the steps at which they change, to lower that error. Since everything here is
# linear, it computes the expected error exactly and simulates nothing.
#
# An angle and a rate have different units, so their squared errors should not simply be added.
# `"relative_mse"` first divides each by the Kalman filter's, which makes 1 the best possible loss.

# %%
tuned = kf.tune(model, closest, steps=300, loss="relative_mse", exact=True).method
print(tuned)

# %% [markdown]
# That is the mean of the ratios over all steps. If the requirement is on the worst step,
# `"peak_relative_mse"` lowers the largest of them instead.

# %%
level = kf.tune(model, closest, steps=300, loss="peak_relative_mse", exact=True).method

# %% [markdown]
# ## What the shortcut costs
#
# A table carries no covariance, so it cannot tell you its own error. `error_covariance` can, for
# every step.


# %% figure="Each table's error variance over the Kalman filter's, by step"
def variances(method):
    errors = kf.error_covariance(model, kf.learn.values(method), steps=300)
    return np.diagonal(errors, axis1=1, axis2=2)


best = variances(kf.Kalman())
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
tables = {"constant": constant, "closest": closest, "peak": level, "tuned": tuned}
for name, table in tables.items():
    ratio = variances(table) / best
    print(f"{name:8}  mean {ratio.mean():.3f}, worst step {ratio.max():.2f}")
    for panel, column, title in zip(axes, ratio.T, ["angle", "rate"], strict=True):
        panel.semilogx(np.arange(1, 301), column, label=name)
        panel.set(title=title, xlabel="step", ylim=(0.95, 2.5))
axes[0].set_ylabel("error variance / Kalman's")
axes[0].legend()
plt.show()
assert ratio.mean() < 1.05

# %% [markdown]
# The constant gain is off the chart at the start, when the filter has most to learn, and ideal in
# the end. Seven tuned values stay within a few percent of the Kalman filter on average, though
# single steps are much worse than that. The table tuned on the peak has no such step, and pays for
# it in the mean. In return for either loss of accuracy, a step needs far less arithmetic:

# %%
print(kf.cost(model, kf.Kalman()))
print(kf.cost(model, tuned))

# %% [markdown]
# ## Export to C
#
# `export_c` writes a header and a source file with the model's numbers built in. They need no heap,
# and no library but `math.h`. On the device, you call `landing_init` once and `landing_step` for
# each measurement. This program does so for numbers that it reads from its input.

# %%
header, source = kf.export_c(model, tuned, "firmware", name="landing", dtype="float")
main = Path("firmware/main.c")
main.write_text(r"""
#include <stdio.h>
#include "landing.h"

int main(void)
{
    landing_state state;
    float angle;
    landing_init(&state);
    while (scanf("%f", &angle) == 1) {
        if (landing_step(&state, &angle) != LANDING_OK)
            return 1;
        printf("%.9g %.9g\n", state.mean[0], state.mean[1]);
    }
    return 0;
}
""")

# %% [markdown]
# Before it goes onto a device, check on your own computer that the C code gives what Python gives.
# The test includes a gap, which both take as NaN.

# %%
angles = np.array(kf.simulate(model, steps=300, key=jax.random.key(0)).observations[:, 0])
angles[100:110] = np.nan

subprocess.run(["cc", "-std=c99", "-O2", main, source, "-lm", "-o", "firmware/run"], check=True)
printed = subprocess.check_output("firmware/run", input=" ".join(map(str, angles)), text=True)
difference = np.abs(np.loadtxt(printed.splitlines()) - kf.filter(model, angles, tuned).mean).max()
print(f"largest difference: {difference:.1g}")
assert difference < 1e-4

# %% [markdown]
# ## Where next
#
# - [Gain tables](../docs/methods/gain-tables.md) has sloped segments, and explains why a table
#   copes badly with long gaps.
# - [Export to C](../docs/guides/export.md) shows how to export an EKF with your own functions and
#   inputs.
