"""Extended least squares against the EKF, through a sensor that saturates or has a dead zone."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments.common import panels, parser, print_table, save

STEPS, SETTLED = 100, 50
ELS = kf.ExtendedLeastSquares
# For each sensor: its model, the β that the paper draws it with, its zone's width, and the sweep.
SENSORS: dict[str, Any] = {
    "saturation": (
        kf.problems.saturation,
        0.1,
        lambda b: 0.48 / b,
        (0.1, 0.25, 0.5, 1.0, 2.0, 4.0),
    ),
    "dead zone": (kf.problems.dead_zone, 5.0, lambda b: 3 * b, (0.03, 0.1, 0.2, 0.33, 0.5, 1.0)),
}


def run_errors(result: kf.Filtered, states: Any) -> Any:
    """Each run's mean squared error in the first state, once the start is forgotten."""
    return jnp.mean((result.mean - states)[:, SETTLED:, 0] ** 2, 1)


def steady_mse(result: kf.Filtered, states: Any) -> Any:
    return run_errors(result, states).mean()


def study(model: kf.Model, quick: bool) -> dict[str, float]:
    """RMSEs on runs that were not tuned on."""
    start = ELS(kf.learn.covariance(model.Q))
    with warnings.catch_warnings():
        # The table judges each result. In a wide dead zone the loss is too rough to settle.
        warnings.simplefilter("ignore", kf.ConvergenceWarning)
        budget = {"runs": 64, "iterations": 30} if quick else {"runs": 512, "iterations": 300}
        tuned = kf.tune(model, start, steps=STEPS, key=jax.random.key(0), loss=steady_mse, **budget)
    methods = {
        "EKF": kf.EKF(),
        "least squares": ELS(diagnostics=True),
        "tuned": kf.learn.values(tuned.method),
    }
    if not quick:
        methods |= {"at x⁻": ELS(linearize_at="predicted"), "UKF": kf.UKF()}
    data = kf.simulate(model, steps=STEPS, runs=200 if quick else 20_000, key=jax.random.key(1))
    row, errors = {}, {}
    for name, method in methods.items():
        result = kf.filter(model, data.observations, method)
        errors[name] = np.asarray(run_errors(result, data.states))
        row[name] = float(np.sqrt(errors[name].mean()))
        if name in ("EKF", "least squares"):
            row[f"{name}, own"] = float(np.sqrt(result.cov[:, SETTLED:, 0, 0].mean()))
    change = errors["tuned"] - errors["least squares"]
    row["change, %"] = 100 * (row["tuned"] / row["least squares"] - 1)
    row["± %"] = float(50 * change.std() / np.sqrt(len(change)) / errors["least squares"].mean())
    return row


def trap() -> None:
    model = kf.problems.dead_zone(0.1).replace(m0=np.zeros(2))
    data = kf.simulate(model, steps=STEPS, runs=20_000, key=jax.random.key(1))
    rows = []
    for name, method in {
        "EKF": kf.EKF(),
        "least squares": ELS(diagnostics=True),
        "UKF": kf.UKF(),
    }.items():
        result = kf.filter(model, data.observations, method)
        rmse = float(np.sqrt(steady_mse(result, data.states)))
        rows.append([name, rmse, float(jnp.abs(result.mean).max())])
    print("Started at 0 in the dead zone, β = 0.1")
    print_table(["method", "RMSE", "largest estimate"], rows)


def narrow_zone() -> None:
    """The paper has the EKF fail in a narrow linear zone. Its ratio of 5 can be read two ways."""
    rows = []
    for noise in (1 / 5, 1 / 25):
        for beta in (1.0, 2.0, 4.0, 8.0, 16.0):
            model = kf.problems.saturation(beta).replace(R=noise)
            data = kf.simulate(model, steps=STEPS, runs=5000, key=jax.random.key(1))
            results = (kf.filter(model, data.observations, m) for m in (kf.EKF(), ELS(), kf.UKF()))
            errors = (float(np.sqrt(steady_mse(result, data.states))) for result in results)
            rows.append([noise, beta, 0.48 / beta, *errors])
    print("Saturation with a narrow linear zone: RMSE of x₁ over 5,000 runs")
    print_table(["R", "β", "zone", "EKF", "least squares", "UKF"], rows)


def draw_sensor(axes: Any, model: kf.Model, reach: float) -> None:
    x = np.linspace(-reach, reach, 201)
    step = kf.Step(0, 0.0, 1.0, params=model.params)
    axes.plot(x, jax.vmap(lambda x: model.observe(x[None], step))(x), label="h")
    axes.plot(x, 0.83 * x, "k:", label="0.83 x")
    axes.set(xlabel="x₁")
    axes.legend(fontsize="small")


def main() -> None:
    options = parser(__doc__).parse_args()
    sensors = {"dead zone": SENSORS["dead zone"]} if options.quick else SENSORS
    figure, axes = panels(len(sensors), 2, squeeze=False)
    for (name, (build, drawn, width, betas)), (shape, sweep) in zip(
        sensors.items(), axes, strict=True
    ):
        betas = (0.1, 0.33) if options.quick else betas
        rows = [study(build(beta), options.quick) for beta in betas]
        print(f"{name.capitalize()}: RMSE of x₁; 'own' is what the filter's covariance says")
        print_table(
            ["β", "zone", *rows[0]],
            [[beta, width(beta), *row.values()] for beta, row in zip(betas, rows, strict=True)],
        )
        draw_sensor(shape, build(drawn), 20)
        shape.set_title(f"{name.capitalize()}, β = {drawn:g}")
        for k, method in enumerate(("EKF", "least squares", "tuned", "UKF")):
            for label, style in ((method, "o-"), (f"{method}, own", ":")):
                if label in rows[0]:
                    values = [row[label] for row in rows]
                    sweep.plot(width(np.array(betas)), values, style, c=f"C{k}", ms=3, label=label)
        zone = "linear zone" if name == "saturation" else name
        sweep.set(title="RMSE of x₁", xlabel=f"width of the {zone}", xscale="log")
        sweep.legend(fontsize="small")
    save(figure, options.out, "least-squares")
    if not options.quick:
        trap()
        narrow_zone()


if __name__ == "__main__":
    main()
