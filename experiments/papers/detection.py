"""Detecting a known signal on top of a hidden process: false alarms, and ROC curves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxkf as kf
from experiments.common import panels, parser, print_table, save

STEPS, DT, NOISE = 100, 0.05, 0.05
RATES = (0.1, 0.01)


def known_signal(x: jax.Array, step: kf.Step) -> jax.Array:
    return step.u


def plain(x: jax.Array, step: kf.Step) -> jax.Array:
    return x


def saturating(x: jax.Array, step: kf.Step) -> jax.Array:
    return jnp.tanh(2 * x)


def hypotheses(sensor: Any) -> tuple[kf.SDEModel, kf.SDEModel]:
    null = kf.SDEModel(
        drift=-1.0, diffusion=1.0, h=sensor, R=NOISE, m0=0.0, P0=0.5, observed="continuous", dt=DT
    )
    return null, null.replace(h=kf.Residual(sensor, known_signal))


def separation(signal: np.ndarray) -> float:
    """√(sᵀ Σ⁻¹ s), for the covariance Σ of the linear model's interval averages."""
    lags = DT * np.abs(np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))
    cov = np.exp(-lags) * (np.cosh(DT) - 1) / DT**2
    np.fill_diagonal(cov, (DT - 1 + np.exp(-DT)) / DT**2 + NOISE / DT)
    return float(np.sqrt(signal @ np.linalg.solve(cov, signal)))


def main() -> None:
    args = parser(__doc__).parse_args()
    runs = 2_000 if args.quick else 20_000
    signal = 0.4 * np.sin(5 * DT * np.arange(STEPS))
    options = dict(inputs=signal, runs=runs, key=jax.random.key(0))
    splines = kf.Splines.fit(saturating, (-3, 3), knots=13)
    cases = {
        "linear, KalmanBucy": (plain, plain, None),
        "saturating, second order on splines": (saturating, splines, kf.SplineFilter()),
    }
    figure, axes = panels()
    rows = []
    for name, (sensor, modelled, method) in list(cases.items())[: 1 if args.quick else None]:
        truths, models = hypotheses(sensor), hypotheses(modelled)
        curve = kf.roc(*models, method, steps=STEPS, truths=truths, **options)
        quiet = kf.simulate(truths[0], steps=STEPS, runs=runs, key=jax.random.key(1)).observations
        for rate in RATES:
            measured = kf.detect(*models, quiet, method, false_alarm=rate, **options).detected
            exact = float(norm.sf(norm.isf(rate) - separation(signal))) if method is None else ""
            rows.append([name, rate, float(measured.mean()), curve.power(rate), exact])
        axes.semilogx(curve.false_alarm, curve.detection, label=name)
    print_table(["case", "asked for", "false alarms", "detections", "closed form"], rows)
    rates = np.logspace(-3, 0, 13)
    axes.plot(rates, norm.sf(norm.isf(rates) - separation(signal)), "k.", label="closed form")
    axes.set(xlabel="false-alarm rate", ylabel="detection rate", xlim=(1e-3, 1))
    axes.legend(fontsize="small")
    save(figure, args.out, "detection")


if __name__ == "__main__":
    main()
