"""KalmanNet's Lorenz decimation benchmark: filters with a wrong model, trained on another path."""

import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxkf as kf
from experiments.common import panels, parser, print_table, save
from jaxkf import learn

TRAINING_START = (-2.0, 3.0, 8.0)
DRAWS = 20  # of the noise on the test trajectory
NAMES = ("taylor", "network", "splines", "gain", "runge-kutta")


def decibels(mse: Any) -> Any:
    return 10 * np.log10(mse)


def candidate(name: str, states: np.ndarray) -> tuple[str, kf.Model, kf.Method, dict[str, Any]]:
    """A title, what is trained, and how."""
    model = kf.problems.lorenz_decimation("runge-kutta" if name == "runge-kutta" else "taylor")
    key, windows = jax.random.key(0), {"window": 50, "batch_size": 16, "iterations": 1000}
    if name == "gain":
        return "LearnedGain", model, kf.LearnedGain(model, key=key), windows
    if name in ("taylor", "runge-kutta"):
        return (
            f"EKF, {name.title()} model, tuned q",
            model.replace(Q=learn.positive(0.1)),
            kf.EKF(),
            {},
        )
    if name == "network":
        f = kf.Residual.network(model.f, states, key=key)
    else:
        f = kf.Residual.splines(model.f, states)
    model = model.replace(f=f, Q=learn.diagonal([0.1, 0.1, 0.1]))
    return f"EKF, Taylor model and {name}", model, kf.EKF(), windows


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--only", nargs="+", choices=NAMES, help="these filters; one draws no figure"
    )
    options = arguments.parse_args()
    rng = np.random.default_rng(0)
    truth = kf.problems.lorenz_states(3000)
    tests = truth + rng.normal(size=(DRAWS, *truth.shape))
    states = kf.problems.lorenz_states(2000 if options.quick else 30_000, TRAINING_START)
    ys = states + rng.normal(size=states.shape)
    if options.quick:
        warnings.simplefilter("ignore", kf.ConvergenceWarning)

    figure, (training, course) = panels(1, 2)
    rows = []
    for name in options.only or (("taylor", "gain") if options.quick else NAMES):
        title, model, method, how = candidate(name, states)
        how |= {"iterations": 60} if options.quick else {}
        clocks = time.perf_counter(), time.process_time()
        start = model.replace(m0=TRAINING_START)
        fitted = kf.fit(start, ys, method, states=states, statistics=False, **how)
        seconds = time.perf_counter() - clocks[0], time.process_time() - clocks[1]
        means = kf.filter(fitted.model.replace(m0=model.m0), tests, fitted.method).mean
        squares = np.mean((np.asarray(means) - truth) ** 2, 2)
        errors = f"{decibels(squares.mean()):.2f}", f"{decibels(squares.mean(1)).std():.2f}"
        size = sum(value.size for value in learn.raws((model, method)))
        rows.append([title, size, f"{decibels(fitted.loss):.2f}", *errors, *map(round, seconds)])
        print(f"{title}: {errors[0]} dB in {seconds[1]:.0f} CPU s", flush=True)
        blocks = decibels(squares.reshape(DRAWS, -1, 100).mean((0, 2)))
        (line,) = course.plot(np.arange(50, 3000, 100), blocks, label=title)
        if "window" in how:
            means = fitted.history[1:].reshape(-1, 20).mean(1)
            training.plot(
                20 * np.arange(1, len(means) + 1), decibels(means), color=line.get_color()
            )
        else:
            training.axhline(decibels(fitted.loss), color=line.get_color(), linestyle=":")
    header = ["Filter", "Learned", "Training (dB)", "Test (dB)", "SD of a draw", "Wall s", "CPU s"]
    print_table(header, rows)
    if len(rows) > 1:
        training.set(xlabel="iteration", ylabel="MSE (dB)", title="Training")
        course.set(xlabel="step", ylabel="MSE (dB)", title="The test trajectory")
        figure.legend(loc="outside lower center", ncols=3, fontsize=8)
        save(figure, options.out, "lorenz_decimation")


if __name__ == "__main__":
    main()
