"""ARIMA here and in statsmodels' SARIMAX, both with the exact diffuse start and default settings.

The data are statsmodels' copies of US quarterly figures from the Federal Reserve Bank of St. Louis
and of C. D. Keeling and T. P. Whorf's CO2 at Mauna Loa, and simulated series of random orders.
"""

import time
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from scipy.signal import lfilter
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

import jaxkf as kf
from experiments.common import best_times, parser, print_table

NAMES = ("regression", "ar", "ma", "seasonal_ar", "seasonal_ma", "variance")  # in SARIMAX's order
AHEAD = 12
SAME = 1e-3  # nats


class Case(NamedTuple):
    order: tuple[int, int, int]
    seasonal: tuple[int, int, int, int]
    ys: np.ndarray
    inputs: np.ndarray | None = None  # with `AHEAD` rows more than `ys`

    def past_inputs(self) -> np.ndarray | None:
        return None if self.inputs is None else self.inputs[: len(self.ys)]

    def ours(self, **options: Any) -> kf.Fit:
        count = 0 if self.inputs is None else self.inputs.shape[1]
        model = kf.problems.arima(self.order, self.seasonal, count)
        return kf.fit(model, self.ys, inputs=self.past_inputs(), **options)

    def peer(self) -> Any:
        return sm.tsa.SARIMAX(
            self.ys, self.past_inputs(), self.order, self.seasonal, use_exact_diffuse=True
        )

    def theirs(self, **options: Any) -> Any:
        return self.peer().fit(disp=False, **options)


def recorded() -> dict[str, Case]:
    macro = sm.datasets.macrodata.load_pandas().data
    inputs = np.column_stack([np.ones(len(macro)), macro.unemp, macro.tbilrate])
    co2 = sm.datasets.co2.load_pandas().data.co2.resample("MS").mean()
    return {
        "inflation": Case((2, 0, 1), (0, 0, 0, 0), macro.infl.to_numpy()[:-AHEAD], inputs),
        "CO2": Case((1, 1, 1), (0, 1, 1, 12), co2.to_numpy()),
    }


def simulated(orders: int, seed: int, steps: int = 250) -> Case:
    """One in ten values is missing. Series with the same seed for `orders` share their orders."""
    rng = np.random.default_rng(orders)
    p, d, q = rng.integers([4, 3, 3]).tolist()
    P, D, Q = (rng.integers(2, size=3) * (rng.random() < 0.5)).tolist()
    rng = np.random.default_rng([orders, seed])

    def stable(count: int, spacing: int) -> np.ndarray:
        polynomial = np.eye(1, count * spacing + 1)[0]
        if count:
            polynomial[spacing::spacing] = -constrain_stationary_univariate(rng.normal(size=count))
        return polynomial

    ar, ma = np.convolve(stable(p, 1), stable(P, 4)), np.convolve(stable(q, 1), stable(Q, 4))
    ys = 10 ** rng.uniform(-1, 2) * lfilter(ma, ar, rng.normal(size=3 * steps))[-steps:]
    for lag in [1] * d + [4] * D:
        ys = lfilter([1], np.eye(1, lag + 1)[0] - np.eye(1, lag + 1, lag)[0], ys)
    ys[rng.random(steps) < 0.1] = np.nan
    return Case((p, d, q), (P, D, Q, 4 * (P + D + Q > 0)), ys)


def in_their_order(values: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ravel(values.get(f"params.{name}", [])) for name in NAMES])


def differences(case: Case, fitted: kf.Fit) -> list[float]:
    """At our values: the likelihood in nats, the errors as a share, the forecast in deviations."""
    peer = case.peer().filter(in_their_order(fitted.parameters), cov_type="approx")
    future = None if case.inputs is None else case.inputs[len(case.ys) :]
    theirs = peer.get_forecast(AHEAD, exog=future)
    ours = kf.forecast(fitted.model, case.ys, steps=AHEAD, inputs=case.inputs)
    forecasts = np.hstack([ours.observation_mean, ours.observation_std]).T
    errors = in_their_order(fitted.standard_errors or {"params.variance": np.array(np.nan)})
    return [
        abs(fitted.log_likelihood - peer.llf),
        np.abs(errors / peer.bse - 1).max(),
        np.abs((forecasts - [theirs.predicted_mean, theirs.se_mean]) / theirs.se_mean).max(),
    ]


def compare_recorded(cases: dict[str, Case], repeats: int) -> None:
    agreement, seconds = [], []
    for name, case in cases.items():
        start = time.perf_counter()
        fitted = case.ours()
        first = time.perf_counter() - start
        agreement.append([name, f"{fitted.log_likelihood:.4f}", f"{case.theirs().llf:.4f}"])
        agreement[-1] += differences(case, fitted)
        calls = {
            "ours": case.ours,
            "default": case.theirs,  # its errors come from the scores, which is cheaper
            "Hessian": partial(case.theirs, cov_type="approx"),
            "ours, no errors": partial(case.ours, statistics=False),
            "none": partial(case.theirs, cov_type="none"),
        }
        ours, default, hessian, bare, none = best_times(calls, repeats).values()
        seconds.append([name, first, ours, default / ours, hessian / ours, none / bare])
    header = ["series", "jaxkf", "SARIMAX", "apart: likelihood", "errors", "forecast"]
    print_table(header, agreement)
    header = ["series", "first fit, s", "refit, s", "times faster: by default"]
    print_table([*header, "both by the Hessian", "both without errors"], seconds)


def their_maximum(case: Case) -> float:
    try:
        return case.theirs(cov_type="none").llf
    except np.linalg.LinAlgError:
        return -np.inf


def compare_simulated(orders: int, seeds: int) -> None:
    rows = []
    for k in range(orders):
        cases = [simulated(k, seed) for seed in range(seeds)]
        fits = [case.ours() for case in cases]
        gains = np.array([fit.log_likelihood for fit in fits])
        gains -= list(map(their_maximum, cases))
        # A value on a bound, or on a ridge, has no error to compare.
        apart = np.array(list(map(differences, cases, fits)))
        apart[[bool(fit.warnings) for fit in fits], 1] = 0
        counts = [int(np.sum(flags)) for flags in (gains > SAME, abs(gains) <= SAME, gains < -SAME)]
        rows.append([f"{cases[0].order}{cases[0].seasonal}", *counts, gains.min(), *apart.max(0)])
    header = ["orders", "higher", "same", "lower", "least gain", "apart: likelihood"]
    print_table([*header, "errors", "forecast"], rows)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--only", choices=["recorded", "simulated"])
    options = flags.parse_args()
    warnings.simplefilter("ignore")
    if options.only != "simulated":
        cases = dict(list(recorded().items())[: 1 if options.quick else None])
        compare_recorded(cases, 1 if options.quick else 7)
    if options.only != "recorded":
        compare_simulated(*((1, 1) if options.quick else (8, 8)))


if __name__ == "__main__":
    main()
