"""Weekly CO2 at Mauna Loa: a local linear trend with a yearly season, here and in statsmodels.

The data are C. D. Keeling and T. P. Whorf's, 1958 to 2001, as statsmodels distributes them.
"""

import time
import warnings
from typing import Any

import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.statespace.initialization import Initialization

import jaxkf as kf
from experiments.common import best_times, panels, parser, print_table, save

YEAR, HARMONICS = 365.25 / 7, 3  # in weeks
STATES = 2 + 2 * HARMONICS
WIDE = 1e6  # the variance with which statsmodels starts every state


def our_model(exact: bool) -> kf.LinearModel:
    season = {"period": YEAR, "harmonics": HARMONICS, "season_variance": 1.0 if exact else 0.0}
    model = kf.problems.trend(level_noise=None, **season)
    return model if exact else model.replace(diffuse=False, P0=WIDE)


def their_model(ys: Any, exact: bool) -> Any:
    season = [{"period": YEAR, "harmonics": HARMONICS}]
    model = sm.tsa.UnobservedComponents(ys, "local linear trend", freq_seasonal=season)
    model.loglikelihood_burn = 0
    if exact:
        start, waves = Initialization(STATES), STATES - 2
        start.set((0, 2), "diffuse")
        start.set((2, STATES), "known", constant=np.zeros(waves), stationary_cov=np.eye(waves))
        model.ssm.initialization = start
    return model


def in_their_terms(fitted: kf.Fit) -> list[float]:
    """In discrete time the same process has a sixth of the slope's noise less in its level."""
    R, level, slope, season = (
        float(fitted.parameters[name])
        for name in ("R", "params.level_noise", "params.slope_noise", "params.season_noise")
    )
    return [R, level - slope / 6, slope, season]


def compare(ys: Any, exact: bool, repeats: int) -> tuple[kf.Fit, list[list[Any]]]:
    """Each library from its own starting values, without standard errors."""
    peer = their_model(ys, exact)

    def ours() -> kf.Fit:
        return kf.fit(our_model(exact), ys, statistics=False)

    def theirs() -> Any:
        with warnings.catch_warnings(action="ignore"):
            return peer.fit(maxiter=500, disp=False, cov_type="none")

    results, first = [], []
    for call in (ours, theirs):
        start = time.perf_counter()
        results.append(call())
        first.append(time.perf_counter() - start)
    fitted, other = results
    later = best_times({"ours": ours, "theirs": theirs}, repeats) if repeats else {}
    judged = peer.loglike(in_their_terms(fitted))
    name = "exact diffuse" if exact else "variance 1e6"
    rows = [
        [name, "jaxkf", f"{-fitted.loss:.4f}", f"{judged:.4f}", first[0], later.get("ours", "")],
        [name, "statsmodels", *[f"{other.llf:.4f}"] * 2, first[1], later.get("theirs", "")],
    ]
    return fitted, rows


def main() -> None:
    options = parser(__doc__).parse_args()
    co2 = sm.datasets.co2.load_pandas().data.co2.rename("CO₂ (ppm)").rename_axis("year")
    co2 = co2.iloc[:400] if options.quick else co2
    fitted, rows = compare(co2, False, 0 if options.quick else 2)
    if not options.quick:
        fitted, more = compare(co2, True, 2)
        rows += more
    print(f"{len(co2)} weeks, {co2.isna().sum()} of them missing")
    header = ["start", "library", "log-likelihood", "by statsmodels", "first fit, s", "later, s"]
    print_table(header, rows)
    print(fitted)

    figure, (left, right) = panels(1, 2)
    early = co2.iloc[:400]
    kf.plot.observations(fitted.model, early, kf.smooth(fitted.model, early), axes=left)
    recent = co2.iloc[-200:]
    ahead = kf.forecast(fitted.model, co2, steps=156)
    kf.plot.observations(fitted.model, recent, ahead, axes=right)
    save(figure, options.out, "mauna_loa")


if __name__ == "__main__":
    main()
