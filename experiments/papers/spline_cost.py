"""The cost of a step of SplineFilter and of SecondOrderEKF, on one spline model of growing size."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments.common import best_times, panels, parser, print_table, save

METHODS = {"SplineFilter": kf.SplineFilter(), "SecondOrderEKF": kf.SecondOrderEKF()}
STEPS = 10


def random_model(n: int) -> kf.Model:
    """n states and n observed components; f and h each have 2n dense directions and 5 knots."""
    rng = np.random.default_rng(n)
    f, h = (
        kf.Splines(rng.normal(size=(2 * n, n)) / n, rng.normal(size=(n, 2 * n, 6)) / (4 * n))
        for _ in range(2)
    )
    return kf.Model(f=f, Q=0.1, h=h, R=0.1, m0=np.zeros(n), P0=1.0)


def compiled(model: kf.Model, method: kf.Method) -> tuple[float, Any]:
    """XLA's count of the operations in a step, and a call that takes `STEPS` steps."""
    ys = jnp.zeros((STEPS, model.state_size))
    step = kf.Step(jnp.int32(0), jnp.zeros(()), jnp.ones(()))

    def run(model: kf.Model, ys: jax.Array) -> Any:
        def advance(state: Any, y: jax.Array) -> Any:
            state = method.predict(model, state, step)
            return method.update(model, state, y, ~jnp.isnan(y), step)[0], None

        return jax.lax.scan(advance, method.init(model, step), ys)[0]

    # A loop's body is counted once.
    program = jax.jit(run).lower(model, ys).compile()
    return program.cost_analysis()["flops"], functools.partial(program, model, ys)


def exponent(sizes: list[int], costs: list[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(costs), 1)[0])


def main() -> None:
    args = parser(__doc__).parse_args()
    sizes = [12, 16] if args.quick else [4, 8, 16, 32, 64]
    operations: dict[str, list[float]] = {name: [] for name in METHODS}
    times: dict[str, list[float]] = {name: [] for name in METHODS}
    for n in sizes:
        programs = {name: compiled(random_model(n), method) for name, method in METHODS.items()}
        best = best_times({name: call for name, (_, call) in programs.items()}, repeats=3)
        for name in METHODS:
            operations[name].append(programs[name][0])
            times[name].append(1e6 * best[name] / STEPS)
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
    save(figure, args.out, "spline_cost")


if __name__ == "__main__":
    main()
