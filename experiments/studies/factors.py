"""A dynamic factor model of 30 simulated series with gaps, here and in statsmodels.

DynamicFactorMQ is given the same model: white noise in each series, and a stationary start. It
holds the means at those of the sample, where jaxkf learns them.
"""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxkf as kf
from experiments.common import best_times, parser, print_table


def simulated(seed: int, factors: int, order: int, steps: int, series: int = 30) -> np.ndarray:
    """Series in units of their own. One in ten values is missing, and three series start late."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 0.9, factors) * rng.dirichlet(np.ones(order))[:, None]
    path = rng.normal(size=(2 * steps, factors))
    for k in range(order, len(path)):
        path[k] += np.sum(weights * path[k - order : k], 0)
    ys = path[steps:] @ rng.normal(size=(factors, series))
    ys += rng.uniform(0.5, 2, series) * rng.normal(size=ys.shape) + rng.normal(size=series)
    ys[rng.random(ys.shape) < 0.1] = ys[: steps // 3, -3:] = np.nan
    return ys * 10 ** rng.uniform(-1, 1, series)


def compare(ys: np.ndarray, factors: int, order: int, repeats: int) -> list[Any]:
    def ours(statistics: bool = False) -> kf.Fit:
        return kf.fit(kf.problems.factors(ys.shape[1], factors, order), ys, statistics=statistics)

    def peer() -> Any:
        options = dict(factor_multiplicities=factors, factor_orders=order, idiosyncratic_ar1=False)
        return sm.tsa.DynamicFactorMQ(pd.DataFrame(ys), factors=1, **options)

    def theirs() -> Any:
        return peer().fit(disp=False)

    start = time.perf_counter()
    fitted = ours()
    first = time.perf_counter() - start
    # Its likelihood is that of the standardised series.
    units = np.sum(~np.isnan(ys), 0) @ np.log(np.nanstd(ys, 0, ddof=1))
    likelihood = peer().loglike(theirs().params) - units
    best = best_times({"ours": ours, "theirs": theirs, "errors": lambda: ours(True)}, repeats)
    return [f"{-fitted.loss:.2f}", f"{likelihood:.2f}", first, *best.values()]


def main() -> None:
    options = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    rows, steps = [], 60 if options.quick else 300
    for factors, order, seed in [(2, 1, 0), (2, 1, 1), (3, 2, 0), (3, 2, 1)]:
        ys = simulated(seed, factors, order, steps)
        rows.append([factors, order, seed, *compare(ys, factors, order, 1 if options.quick else 3)])
        if options.quick:
            break
    header = ["factors", "order", "seed", "jaxkf", "DynamicFactorMQ", "first fit, s", "refit"]
    print_table([*header, "DynamicFactorMQ", "refit with errors"], rows)


if __name__ == "__main__":
    main()
