"""`jaxkf demo`: tune a gain table, learn a real series' noise and tune a mistuned filter."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import LinearModel, filter, fit, learn, problems, simulate, smooth, tune
from ..evaluation.exact_error import error_covariance
from ..methods.gain_tables.table import GainTable


def register(commands: Any) -> None:
    parser = commands.add_parser("demo", help="learn and tune filters on built-in problems")
    parser.add_argument(
        "--plot", type=Path, default=Path("jaxkf-demo.png"), help="where to save the figure"
    )
    parser.set_defaults(run=run)


def _landing(axes: Any) -> None:
    model, steps = problems.landing(), 300
    print("A landing aircraft: a table of 3 + 4 gains in place of the Kalman filter")
    print('(A. Volovyk, "Synthesis of quasi-optimal fast filters by the least square criterion")')
    print(f"Error variance over the Kalman filter's, averaged over {steps} steps", flush=True)
    fitted = GainTable.from_kalman(model, steps=steps, segments=(3, 4))
    tuned = tune(model, fitted, steps=steps, loss="relative_mse", exact=True).method
    methods = {
        "Volovyk's table": problems.landing_table(3),
        "fitted to the gain": learn.values(fitted),
        "tuned": learn.values(tuned),
        "Kalman": None,
    }
    variances = {
        name: np.einsum("tii->ti", error_covariance(model, method, steps=steps))
        for name, method in methods.items()
    }
    print(f"  {'':20}{'angle':>8}{'rate':>8}{'both':>8}")
    for name, variance in variances.items():
        ratios = variance / variances["Kalman"]
        print(f"  {name:20}" + "".join(f"{r:8.3f}" for r in (*ratios.mean(0), ratios.mean())))
        style = "k--" if name == "Kalman" else "-"
        axes.plot(np.arange(1, steps + 1), ratios.mean(1), style, label=name)
    print(f"The tuned {tuned}")
    axes.set(title="Landing: tuned gain table", xlabel="step", xscale="log")
    axes.set_ylabel("error variance over Kalman's")
    axes.legend()


def _nile(axes: Any) -> None:
    years, flows = problems.nile()
    guess = LinearModel(F=1.0, H=1.0, Q=learn.positive(1.0), R=learn.positive(1.0), diffuse=True)
    fitted = fit(guess, flows, statistics=False)
    print("The Nile's yearly flow (Cobb, 1978): noise learned by maximum likelihood")
    print(f"  {'':8}{'Q':>10}{'R':>10}{'log-likelihood':>17}")
    for name, model, loss in (
        ("before", guess, fitted.history[0]),
        ("after", fitted.model, fitted.loss),
    ):
        print(f"  {name:8}{float(model.Q):10.1f}{float(model.R):10.1f}{-loss:17.4f}")

    level = smooth(fitted.model, flows)
    mean, band = np.ravel(level.mean), 2 * np.ravel(np.asarray(level.std))
    axes.plot(years, flows, ".", color="0.4", label="measured")
    axes.plot(years, mean, label="level ± 2σ")
    axes.fill_between(years, mean - band, mean + band, alpha=0.25)
    axes.set(title="Nile: learned noise", xlabel="year", ylabel="flow (10⁸ m³)")
    axes.legend()


def _ranging(axes: Any) -> None:
    truth, steps = problems.ranging(), 100
    guess = truth.replace(Q=learn.diagonal([1.0, 1.0, 1e-4, 1e-5]), R=learn.diagonal([0.01, 0.01]))
    tuned = tune(guess, truth=truth, steps=steps, runs=32, key=jax.random.key(0))
    fresh = simulate(truth, steps=steps, runs=2000, key=jax.random.key(1))
    print("An EKF that tracks a vehicle by two ranges: noise tuned on simulated MSE")
    print(f"  {'':12}{'position RMSE on 2,000 new runs':>33}")
    for name, model in (("before", guess), ("after", tuned.model), ("true noise", truth)):
        estimates = filter(learn.values(model), fresh.observations).mean
        squares = np.sum(np.asarray(estimates - fresh.states)[..., :2] ** 2, -1)
        print(f"  {name:12}{np.sqrt(squares.mean()):33.3f}")
        axes.plot(np.sqrt(squares.mean(0)), "k--" if model is truth else "-", label=name)
    axes.set(title="EKF: tuned noise", xlabel="step", ylabel="position RMSE", ylim=(0, None))
    axes.legend()


def run(options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    if not options.plot.parent.is_dir():
        raise ValueError(f"--plot: the folder {options.plot.parent} does not exist")
    parts = (_landing, _nile, _ranging)
    figure = Figure(figsize=(5 * len(parts), 3.6), layout="constrained")
    for part, axes in zip(parts, figure.subplots(1, len(parts)), strict=True):
        part(axes)
        print(flush=True)
    figure.savefig(options.plot, dpi=110)
    print(f"Saved {options.plot}")
