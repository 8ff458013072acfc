# %% [markdown]
# # ARIMA and forecasting
#
# For many series there is no physics to write down, only a history. An ARIMA model predicts the
# next value from the last few values and the last few errors of prediction. It can be written as a
# linear state-space model, and that is worth doing: the Kalman filter then gives its exact
# likelihood, steps over missing values, and puts an interval on every forecast.
#
# ## The data
#
# Keeling and Whorf's record of carbon dioxide at Mauna Loa comes with statsmodels
# (`pip install statsmodels`). We take monthly means, and hide the last ten years in order to test
# forecasts. The values are large beside their changes, so we turn on JAX's double precision.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

monthly = co2.load_pandas().data["co2"].resample("MS").mean()
past, future = monthly[:-120], monthly[-120:]
print(f"{len(past)} months, of which {past.isna().sum()} are missing")

# %% [markdown]
# ## Choose a model
#
# The series rises, and repeats every year. ARIMA removes such patterns by *differencing*: taking
# the change since last month removes the rise, and taking the change in that since last year
# removes the season. What is left hovers about zero, and is modelled by two kinds of term.
#
# | In the order (p, d, q) | Counts |
# |---|---|
# | p | *autoregressive* terms: earlier values that enter the prediction |
# | d | differences |
# | q | *moving-average* terms: earlier errors that enter the prediction |
#
# The seasonal order (P, D, Q, s) says the same for steps of a whole season, s months. A good first
# try for a seasonal series is one difference and one moving-average term of each kind. `fit` learns
# the coefficients by maximum likelihood.

# %%
simple = kf.fit(kf.problems.arima((0, 1, 1), seasonal=(0, 1, 1, 12)), past)
print(simple)

# %% [markdown]
# Read the last lines first. The *innovations* are the errors of predicting one month ahead. If the
# model has caught all that can be predicted, they are uncorrelated, or *white*, and a small p-value
# says that they are not.
#
# Would another term help? It always raises the likelihood, so compare by AIC, which charges for
# each coefficient. Lower is better, and a difference under 2 means little. AIC compares only models
# with the same differences.

# %%
richer = kf.fit(kf.problems.arima((1, 1, 1), seasonal=(0, 1, 1, 12)), past)
print(f"AIC {simple.aic:.1f} without an autoregressive term, and {richer.aic:.1f} with one")
model = richer.model if richer.aic < simple.aic - 2 else simple.model

# %% [markdown]
# ## Forecast
#
# A forecast is the filter run on with no more observations. Since `past` is a pandas series,
# `to_frame` continues its dates.

# %% figure="Three years of forecast with a 95% interval, and what was measured"
forecast = kf.forecast(model, past, steps=36)
print(forecast.to_frame()[["co2", "co2_std"]].iloc[[0, 11, 35]].round(2))

low, high = (bound[:, 0] for bound in forecast.interval(0.95))
figure, panel = plt.subplots(figsize=(8, 3.4), layout="constrained")
panel.plot(past[-60:], "k.-", linewidth=0.5, label="past")
panel.plot(future.index[:36], forecast.observation_mean, label="forecast")
panel.fill_between(future.index[:36], low, high, alpha=0.25, label="95% interval")
panel.plot(future[:36], "C3.", label="hidden")
panel.set_ylabel("CO₂, ppm")
panel.legend()
plt.show()

# %% [markdown]
# ## Test the forecasts
#
# The errors of one forecast rise and fall together, so one picture proves little. A better test
# forecasts each of the ten hidden years from the December before it. The coefficients stay as they
# are, and only the filter sees the newer data.
#
# A model should also beat a rule that needs none. Ours repeats the last year, and adds the average
# yearly rise of the last ten.

# %%
errors, covered = {"ARIMA": [], "rule": []}, []
for end in range(len(past), len(monthly), 12):
    known, actual = monthly[:end], monthly[end : end + 12].to_numpy()
    ahead = kf.forecast(model, known, steps=12)
    errors["ARIMA"].append(actual - ahead.observation_mean[:, 0])
    errors["rule"].append(actual - known[-12:] - known.diff(12)[-120:].mean())
    low, high = ahead.interval(0.95)
    covered.append((low[:, 0] < actual) & (actual < high[:, 0]))

rms = {name: np.sqrt(np.mean(np.square(rows))) for name, rows in errors.items()}
print(f"RMS error: ARIMA {rms['ARIMA']:.2f} ppm, the rule {rms['rule']:.2f} ppm")
print(f"{np.mean(covered):.0%} of the months lie in their 95% interval")
assert rms["ARIMA"] < rms["rule"]

# %% [markdown]
# Expect such intervals to be somewhat too narrow. They take the model and its coefficients as
# exact, and the future as being like the past.
#
# ## Where next
#
# - [Time series](../docs/guides/time-series.md) adds regressors, models with a trend and a season
#   that you can read off, and many series at once.
# - [The command line](../docs/guides/command-line.md) fits and forecasts a file with no code at
#   all.
