"""The cost of a step of SplineFilter and of SecondOrderEKF, on one spline model of growing size."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments.common import best_times, panels, parser, print_table, save

METHODS = {"SplineFilter": kf.SplineFilter(), "SecondOrderEKF": kf.SecondOrderEKF()}


def random_model(n: int) -> kf.Model:
    """n states and n observed components; f and h each have 2n dense directions and 5 knots."""
    rng = np.random.default_rng(n)
    f, h = (
        kf.Splines(rng.normal(size=(2 * n, n)) / n, rng.normal(size=(n, 2 * n, 6)) / (4 * n))
        for _ in range(2)
    )
    return kf.Model(f=f, Q=0.1, h=h, R=0.1, m0=np.zeros(n), P0=1.0)


def operations_in_step(model: kf.Model, method: kf.Method) -> float:
    """XLA's count for one prediction and update."""
    step = kf.Step(jnp.int32(0), jnp.zeros(()), jnp.ones(()))

    def advance(model: kf.Model, state: Any, y: jax.Array) -> Any:
        state = method.predict(model, state, step)
        return method.update(model, state, y, ~jnp.isnan(y), step)[0]

    arguments = model, method.init(model, step), jnp.zeros(model.state_size)
    return jax.jit(advance).lower(*arguments).compile().cost_analysis()["flops"]


@eqx.filter_jit
def means(model: kf.Model, ys: jax.Array, method: kf.Method) -> jax.Array:
    return kf.filter(model, ys, method).mean


def microseconds(model: kf.Model) -> dict[str, float]:
    """The time of a step of `kf.filter`, by method."""
    steps = max(4, 2**15 // model.state_size**2)
    ys = jnp.asarray(np.random.default_rng(0).normal(0, 0.3, (steps, model.state_size)))
    calls = {name: functools.partial(means, model, ys, method) for name, method in METHODS.items()}
    return {name: 1e6 * time / steps for name, time in best_times(calls, repeats=3).items()}


def exponent(sizes: list[int], costs: list[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(costs), 1)[0])


def report(sizes: list[int], operations: dict[str, Any], times: dict[str, Any]) -> Any:
    """Print both tables, and return their figure."""
    figure, both = panels(1, 2)
    for axes, (unit, costs) in zip(
        both, {"operations": operations, "µs": times}.items(), strict=True
    ):
        rows = [
            [name, *cost, exponent(sizes, cost), exponent(sizes[-2:], cost[-2:])]
            for name, cost in costs.items()
        ]
        print_table([f"{unit} a step", *map(str, sizes), "exponent", "of the last two"], rows)
        for name, cost in costs.items():
            axes.loglog(sizes, cost, "o-", label=name)
        axes.set(xlabel="states", ylabel=f"{unit} a step")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.legend()
    return figure


def main() -> None:
    args = parser(__doc__).parse_args()
    sizes = [4, 16] if args.quick else [4, 16, 32, 64]
    models = [random_model(n) for n in sizes]
    operations = {name: [operations_in_step(m, METHODS[name]) for m in models] for name in METHODS}
    measured = [microseconds(model) for model in models]
    times = {name: [row[name] for row in measured] for name in METHODS}
    save(report(sizes, operations, times), args.out, "spline_cost")


if __name__ == "__main__":
    main()
