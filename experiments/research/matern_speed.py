"""A Gaussian process on uneven times: its likelihood and a refit, beside celerite2 if installed."""

import functools
import importlib.util
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxkf as kf
from experiments.common import best_times, parser, print_table

TRUTH, START = (3.0, 2.0, 0.5), (1.0, 1.0, 1.0)  # length, variance, R


def ours(nu: float, values: Any, ys: Any, times: Any) -> Any:
    model = kf.problems.matern(nu, *values)
    return kf.filter(model, ys, times=times, outputs="log_likelihood").log_likelihood


def our_fit(nu: float, ys: Any, times: Any) -> float:
    model = kf.problems.matern(nu, *map(kf.learn.positive, START))
    return -kf.fit(model, ys, times=times, statistics=False).loss


def theirs(nu: float, values: Any, ys: Any, times: Any) -> float:
    from celerite2 import GaussianProcess, terms

    length, variance, noise = values
    if nu == 0.5:
        process = GaussianProcess(terms.RealTerm(a=variance, c=1 / length))
    else:
        process = GaussianProcess(terms.Matern32Term(sigma=variance**0.5, rho=length, eps=1e-3))
    process.compute(times, diag=noise)
    return process.log_likelihood(ys)


def their_fit(nu: float, ys: Any, times: Any) -> float:
    """As in its tutorial: L-BFGS-B on the logarithms, with differences for the gradient."""

    def loss(logs: np.ndarray) -> float:
        return -theirs(nu, np.exp(logs), ys, times) / len(ys)

    return -optimize.minimize(
        loss, np.log(START), method="L-BFGS-B", bounds=[(-3, 3)] * 3
    ).fun * len(ys)


def main() -> None:
    options = parser(__doc__).parse_args()
    count, rows = 500 if options.quick else 100_000, []
    times = np.cumsum(np.random.default_rng(0).exponential(size=count))
    for nu in (1.5,) if options.quick else (0.5, 1.5):
        truth = kf.problems.matern(nu, *TRUTH)
        drawn = kf.simulate(truth, steps=count, times=times, key=jax.random.key(0))
        data = np.asarray(drawn.observations)[:, 0], times
        jitted = jax.jit(functools.partial(ours, nu))
        calls = {
            "likelihood, under jit": functools.partial(jitted, *jax.device_put((TRUTH, *data))),
            "likelihood, eager": functools.partial(ours, nu, TRUTH, *data),
            "refit": functools.partial(our_fit, nu, *data),
        }
        for name, call in calls.items():
            pair = {"jaxkf": call}
            if importlib.util.find_spec("celerite2"):
                given = (their_fit, nu) if name == "refit" else (theirs, nu, TRUTH)
                pair["celerite2"] = functools.partial(*given, *data)
                np.testing.assert_allclose(call(), pair["celerite2"](), rtol=1e-6)
            seconds = best_times(pair, 7)
            rows.append([nu, name, 1e3 * seconds["jaxkf"], 1e3 * seconds.get("celerite2", np.nan)])
    print_table(["nu", "Task", "jaxkf, ms", "celerite2, ms"], rows)


if __name__ == "__main__":
    main()
