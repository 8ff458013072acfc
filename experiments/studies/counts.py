"""Counts: against a filter on a grid, forecast intervals, and learning from 100 channels."""

import time
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import jaxkf as kf
from experiments.common import panels, parser, print_table, save

KEY = jax.random.key(0)
PERSISTENCE, NOISE = 0.95, 0.05
# By name: the density, the signal's mean, and the probability of y given the signal.
CASES = {
    "Poisson, about 0.02": (kf.Poisson(), -4.0, lambda y, s: stats.poisson.pmf(y, np.exp(s))),
    "Poisson, about 1": (kf.Poisson(), 0.0, lambda y, s: stats.poisson.pmf(y, np.exp(s))),
    "Poisson, about 20": (kf.Poisson(), 3.0, lambda y, s: stats.poisson.pmf(y, np.exp(s))),
    "Negative binomial, about 20": (
        kf.NegativeBinomial(0.5),
        3.0,
        lambda y, s: stats.nbinom.pmf(y, 2, 2 / (2 + np.exp(s))),
    ),
    "Bernoulli": (kf.Bernoulli(), 0.0, lambda y, s: stats.bernoulli.pmf(y, special.expit(s))),
}


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def drifting(level: float) -> kf.LinearModel:
    return kf.LinearModel(F=PERSISTENCE, Q=NOISE, H=1.0, d=level, R=0.0, m0=0.0, P0=0.5)


def on_a_grid(chances: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The exact means, deviations and log-likelihood, from each step's `chances` at x."""
    move = stats.norm.pdf(x[:, None], PERSISTENCE * x, NOISE**0.5) * (x[1] - x[0])
    weights, rows, total = stats.norm.pdf(x, 0, 0.5**0.5) * (x[1] - x[0]), [], 0.0
    for row in chances:
        total += np.log(weights @ row)
        rows.append(weights * row / (weights @ row))
        weights = move @ rows[-1]
    means = np.array(rows) @ x
    return means, np.sqrt(np.array(rows) @ x**2 - means**2), total


def accuracy(steps: int, runs: int) -> None:
    x, rows = np.linspace(-5, 5, 401), []
    for name, (density, level, chance) in CASES.items():
        model, method = drifting(level), kf.Laplace(density)
        data = kf.simulate(model, steps=steps, key=KEY, density=density)
        means, deviations, total = on_a_grid(chance(np.asarray(data.observations), level + x), x)
        result, truth = kf.filter(model, data.observations, method), data.states[:, 0]

        many = kf.simulate(model, steps=55, runs=runs, key=KEY, density=density).observations
        low, high = kf.forecast(model, many[:, :50], method, steps=5).interval(0.9)
        rows.append(
            [
                name,
                rms((result.mean[:, 0] - means) / deviations),
                float(np.mean(result.std[:, 0] / deviations)),
                rms(result.mean[:, 0] - truth) / rms(means - truth),
                f"{result.log_likelihood:.1f}, {total:.1f}",
                float(np.mean((low <= many[:, 50:]) & (many[:, 50:] <= high))),
            ]
        )
    header = ["Distance", "Deviation", "Error", "Log-likelihood, exact", "In the 90% interval"]
    print_table(["Density", *header], rows)


def population(axes: Any, channels: int, steps: int, iterations: int | None) -> None:
    """Three hidden states, two of which oscillate, drive the log rates of many channels."""
    rng, density = np.random.default_rng(0), kf.Poisson()
    turn = 0.97 * np.exp(0.2j)
    F = np.array([[turn.real, -turn.imag, 0], [turn.imag, turn.real, 0], [0, 0, 0.9]])
    H, d = 0.1 * rng.normal(size=(channels, 3)), rng.normal(-0.5, 0.5, channels)
    truth = kf.LinearModel(F=F, Q=1.0, H=H, d=d, R=0.0, m0=np.zeros(3), P0=10.0)
    data = kf.simulate(truth, steps=2 * steps, key=KEY, density=density)
    ys = np.asarray(data.observations)

    start = truth.replace(
        F=kf.learn.free(0.5 * np.eye(3)),
        H=kf.learn.free(0.05 * rng.normal(size=H.shape)),
        d=kf.learn.free(np.log(ys[:steps].mean(0))),
    )
    method, began = kf.Laplace(density), time.process_time()
    fitted = kf.fit(start, ys[:steps], method, iterations=iterations, statistics=False)
    spent = time.process_time() - began
    print(f"Mean count {ys.mean():.2f}; {len(fitted.history) - 1} iterations in {spent:.0f} CPU-s")

    # Any rotation of the states gives the same counts, so the loadings are turned to match.
    found = fitted.parameters
    left, _, right = np.linalg.svd(np.asarray(found["H"]).T @ H)
    loadings, rows = np.asarray(found["H"]) @ left @ right, []
    for name, model in {"Truth": truth, "Start": start, "fit": fitted.model}.items():
        roots = np.linalg.eigvals(np.asarray(model.F))
        roots = roots[np.argsort(-roots.imag)]
        terms = kf.filter(model, ys, method, outputs=["log_likelihood_terms"]).log_likelihood_terms
        rows.append([name, *abs(roots[:2]), np.angle(roots[0]), f"{terms[steps:].mean():.2f}"])
    print_table(["", "Damping", "Third state's", "Frequency", "Later log-likelihood a step"], rows)
    print(f"Loadings: correlation {np.corrcoef(loadings.ravel(), H.ravel())[0, 1]:.4f}")
    print(f"Loadings: error {rms(loadings - H) / rms(H):.1%}; offsets: {rms(found['d'] - d):.3f}\n")

    axes[0].axline((0, 0), slope=1, color="k", linewidth=0.7)
    axes[0].plot(H.ravel(), loadings.ravel(), ".", markersize=4)
    axes[0].set(xlabel="True loading", ylabel="Learned loading")
    smoothed = kf.smooth(fitted.model, ys[steps:], method).mean @ left @ right
    axes[1].plot(data.states[steps : steps + 150], "k", linewidth=0.7)
    axes[1].plot(smoothed[:150], alpha=0.7)
    axes[1].set(xlabel="Step after the training data", ylabel="State: true (black) and smoothed")


def main() -> None:
    arguments = parser(__doc__).parse_args()
    figure, axes = panels(1, 2)
    if arguments.quick:
        population(axes, 20, 150, 20)
    else:
        accuracy(1000, 1000)
        population(axes, 100, 2000, None)
    save(figure, arguments.out, "counts")


if __name__ == "__main__":
    main()
