"""The sampling filters against exact answers: convergence, gradients, and learning."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize, stats

import jaxkf as kf
from experiments.common import best_times, panels, parser, print_table, save

KEY = jax.random.key(0)
VOLATILITY = {"F": 0.95, "Q": 0.09, "level": -1.0}


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def convergence(sizes: list[int], runs: int) -> None:
    """Distances from the Kalman filter and smoother, in posterior standard deviations."""
    model = kf.LinearModel(F=[[0.9, 0.3], [0, 0.8]], Q=0.3, H=[1.0, 0], R=1.0, m0=[0, 0], P0=1.0)
    ys = kf.simulate(model, steps=20, key=KEY).observations
    copies, rows = np.broadcast_to(ys, (runs, *ys.shape)), []
    for verb in (kf.filter, kf.smooth):
        exact = verb(model, ys)
        for method in (kf.ParticleFilter, kf.EnsembleKF):
            means = [verb(model, copies, method(size), key=KEY).mean for size in sizes]
            errors = [rms((mean - exact.mean) / exact.std) for mean in means]
            name = f"{method.__name__}, {verb.__name__}"
            rows.append([name, *errors, float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])])
    print_table(["Method", *(f"N = {size}" for size in sizes), "Exponent"], rows)


def gradients(steps: int, runs: int) -> None:
    """The likelihood's gradient in (F, Q, R), away from its maximum, less Kalman's."""

    def model(values: Any) -> kf.LinearModel:
        return kf.LinearModel(F=values[0], Q=values[1], R=values[2], H=1.0, m0=0.0, P0=1.0)

    ys = kf.simulate(model([0.9, 1.0, 1.0]), steps=steps, key=KEY).observations
    point = jnp.array([0.7, 0.7, 1.5])

    def gradient_of(method: kf.Method) -> Any:
        def likelihood(values: Array, key: Any) -> Any:
            return kf.filter(model(values), ys, method, key=key).log_likelihood

        return functools.partial(jax.jit(jax.grad(likelihood)), point)

    def listed(numbers: Any) -> str:
        return ", ".join(f"{number:.0f}" for number in numbers)

    exact, rows = gradient_of(kf.Kalman())(None), []
    print("Kalman's gradient:", listed(exact))
    marginal, guided = {"gradient": "marginal"}, {"proposal": "gaussian"}
    cases: list[tuple[int, dict[str, Any]]] = [
        (100, {}), (1000, {}), (10_000, {}), (100, {"soft": 0.5}), (100, marginal), (300, marginal),
        (100, {"gradient": "transport"}), (100, guided), (100, guided | marginal),
    ]  # fmt: skip
    for count, options in cases:
        gradient = gradient_of(kf.ParticleFilter(count, **options))
        errors = np.array([gradient(key) - exact for key in jax.random.split(KEY, runs)])
        seconds = best_times({"": functools.partial(gradient, KEY)}, 3)[""]
        name = ", ".join(f"{key}={value!r}" for key, value in options.items())
        rows.append([name, count, listed(errors.mean(0)), listed(errors.std(0)), 1e3 * seconds])
    print_table(["Options", "Particles", "Bias", "Deviation", "ms"], rows)


def returns_density(y: Array, x: Array, step: kf.Step) -> Array:
    return jax.scipy.stats.norm.logpdf(y, scale=jnp.exp((x + step.params["level"]) / 2))


def grid_likelihood(values: Any, ys: np.ndarray) -> float:
    """The exact log-likelihood, by a filter on a fine grid."""
    (persistence, variance, level), (x, spacing) = values, np.linspace(-6, 6, 161, retstep=True)
    move = stats.norm.pdf(x[:, None], persistence * x, np.sqrt(abs(variance))) * spacing
    weights, total = stats.norm.pdf(x) * spacing, 0.0
    for row in stats.norm.pdf(ys, scale=np.exp((x + level) / 2)):
        total += np.log(weights @ row)
        weights = move @ (weights * row) / (weights @ row)
    return total


def volatility(axes: Any, steps: int, particles: int, iterations: int | None) -> None:
    truth = kf.LinearModel(F=VOLATILITY["F"], Q=VOLATILITY["Q"], H=0.0, R=1.0, m0=0.0, P0=1.0)
    data = kf.simulate(truth, steps=steps, key=KEY)
    log_variances = np.asarray(data.states) + VOLATILITY["level"]
    ys = np.exp(log_variances / 2) * np.asarray(data.observations)
    start = truth.replace(
        F=kf.learn.bounded(0.6, -1, 1),
        Q=kf.learn.positive(0.5),
        params={"level": kf.learn.free(0.0)},
    )
    method = kf.ParticleFilter(particles, log_density=returns_density)
    fitted = kf.fit(start, ys, method, key=KEY, iterations=iterations)
    found = [float(fitted.parameters[name]) for name in ("F", "Q", "params.level")]
    true = list(VOLATILITY.values())
    best = optimize.minimize(lambda v: -grid_likelihood(v, ys), true, method="Nelder-Mead").x
    points = {"Truth": true, "Start": [0.6, 0.5, 0.0], "fit": found, "Exact maximum": best.tolist()}
    rows = [[name, *v, f"{grid_likelihood(v, ys):.2f}"] for name, v in points.items()]
    print_table(["", "F", "Q", "Level", "Exact log-likelihood"], rows)
    print(f"{len(fitted.history) - 1} iterations; converged: {fitted.converged}")
    print("Standard errors:", fitted.standard_errors, "\n")

    smoothed = kf.smooth(fitted.model, ys, method, key=KEY)
    mean, std = smoothed.mean[:300, 0] + found[2], smoothed.std[:300, 0]
    axes.fill_between(range(len(mean)), mean - 2 * std, mean + 2 * std, alpha=0.3, label="± 2σ")
    axes.plot(mean, label="Smoothed")
    axes.plot(log_variances[:300], "k", linewidth=0.7, label="Truth")
    axes.set(xlabel="Step", ylabel="Log variance")
    axes.legend(fontsize="small", ncols=3)


def main() -> None:
    arguments = parser(__doc__).parse_args()
    figure, axes = panels()
    if arguments.quick:
        volatility(axes, 100, 50, 20)
    else:
        convergence([100, 1000, 10_000], 20)
        gradients(1000, 64)
        volatility(axes, 1000, 200, None)
    save(figure, arguments.out, "particles")


if __name__ == "__main__":
    main()
