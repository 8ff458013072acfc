"""Volovyk's five gain tables for a landing aircraft, beside least-squares and tuned ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments.common import panels, parser, print_table, save

jax.config.update("jax_enable_x64", True)  # before the model takes its dtype
MODEL, STEPS = kf.problems.landing(), 300
COUNT = np.arange(1, STEPS + 1)
STATES = ("angle", "rate")
PREFERRED = (3, 4)
PEAKS = {"tuned on the peak": 0, "tuned on both": 5}  # the weight of the mean beside the peak


def variances(method: kf.Method) -> np.ndarray:
    return np.einsum("tii->ti", kf.error_covariance(MODEL, kf.learn.values(method), steps=STEPS))


def stored(table: kf.GainTable) -> int:
    """Values and breakpoints. A step table needs no breakpoint for an entry's last segment."""
    count = len(table.breaks)
    return 3 * count if table.linear else 2 * count - int(np.size(table.segments))


def fitted_and_tuned(segments: tuple[int, int], linear: bool) -> tuple[kf.GainTable, kf.GainTable]:
    fitted = kf.GainTable.from_kalman(MODEL, steps=STEPS, segments=segments, linear=linear)
    tuned = kf.tune(MODEL, fitted, steps=STEPS, loss="relative_mse", exact=True)
    return fitted, tuned.method


def lowest_peak(start: kf.GainTable, best: np.ndarray, weight: float) -> kf.GainTable:
    """The table with the least sum of its largest ratio and `weight` times its mean one."""

    def mean_ratio(model: kf.LinearModel, table: kf.GainTable) -> jax.Array:
        errors = kf.error_covariance(model, table, steps=STEPS)
        return weight * jnp.mean(jnp.einsum("tii->ti", errors) / best)

    options: dict[str, Any] = {"exact": True, "penalty": mean_ratio if weight else None}
    return kf.tune(MODEL, start, steps=STEPS, loss="peak_relative_mse", **options).method


def simulated_peaks(start: kf.GainTable, best: np.ndarray) -> None:
    rows = []
    for runs in (128, 1024):
        options: dict[str, Any] = {"runs": runs, "key": jax.random.key(0)}
        tuned = kf.tune(MODEL, start, steps=STEPS, loss="peak_relative_mse", **options)
        rows.append([runs, tuned.loss, np.max(variances(tuned.method) / best)])
    print("Tuned on the peak by simulation")
    print_table(["runs", "reported peak", "exact peak"], rows)


def compare(tables: dict[str, kf.GainTable], best: np.ndarray, runs: int) -> None:
    plain = {name: kf.learn.values(table) for name, table in tables.items()}
    report = kf.monte_carlo(MODEL, plain, runs=runs, steps=STEPS, key=jax.random.key(1))
    rows = []
    for name, table in tables.items():
        exact, simulated = variances(table) / best, report[name].mse / best
        rows.append([name, *exact.mean(0), *simulated.mean(0), exact.mean(), *exact.max(0)])
    print(f"Error variance over the Kalman filter's: exact, and simulated over {runs:,} runs")
    simulated_names = [f"{state}, simulated" for state in STATES]
    print_table(["table", *STATES, *simulated_names, "mean", "worst angle", "worst rate"], rows)


def draw_filters(tables: dict[str, kf.GainTable], best: np.ndarray) -> Any:
    figure, axes = panels(5, 2)
    run = kf.simulate(MODEL, steps=STEPS, key=jax.random.key(2))
    kalman = kf.GainTable.from_kalman(MODEL, steps=STEPS, segments=STEPS).gains(STEPS)
    leading = ("variant 3", "least squares", "tuned")
    colors = {name: f"C{k}" for k, name in enumerate(dict.fromkeys([*leading, *tables]))}
    for i, (state, unit) in enumerate(zip(STATES, ("degrees", "degrees a second"), strict=True)):
        path, gain, near, peaks, far = axes[:, i]
        if i == 0:
            path.plot(COUNT, run.observations[:, 0], ".", color="0.75", ms=3, label="measured")
        path.plot(COUNT, run.states[:, i], "k--", label="true")
        for name, method, color in (("Kalman", None, "k"), ("tuned", tables["tuned"], "C2")):
            means = kf.filter(MODEL, run.observations, method).mean
            path.plot(COUNT, means[:, i], color=color, lw=1, label=name)
        path.set(title=f"One run: {state}", ylabel=unit)
        gain.plot(COUNT, kalman[:, i, 0], "k", label="Kalman")
        gain.set(title=f"Gain of the {state}", xscale="log")
        for name, table in tables.items():
            style: dict[str, Any] = {"label": name, "color": colors[name]}
            if name in leading:
                gain.step(COUNT, table.gains(STEPS)[:, i, 0], where="mid", **style)
            ratio = variances(table)[:, i] / best[:, i]
            if name in ("variant 3", *PEAKS):
                peaks.plot(COUNT, ratio, **style)
            if name not in PEAKS:
                (near if name in (*leading, "variant 4") else far).plot(COUNT, ratio, **style)
        for ratios, scale in ((near, "linear"), (peaks, "linear"), (far, "log")):
            ratios.set(title=f"Variance over Kalman's: {state}", xscale="log", yscale=scale)
    for each in axes.flat:
        each.set_xlabel("step")
        if each.lines:
            each.legend(fontsize="small")
    return figure


def sizes(designs: dict[Any, Any], published: dict[str, kf.GainTable], best: np.ndarray) -> Any:
    def ratio(table: kf.GainTable) -> float:
        return float(np.mean(variances(table) / best))

    rows = [
        ["lines" if linear else "steps", f"{a} + {b}", stored(pair[0]), *map(ratio, pair)]
        for ((a, b), linear), pair in designs.items()
    ]
    print_table(["kind", "segments", "numbers stored", "least squares", "tuned"], rows)
    figure, axes = panels()
    for kind, marker in (("steps", "o-"), ("lines", "s--")):
        points = np.array([row[2:] for row in rows if row[0] == kind]).reshape(-1, 3)
        for column, name in ((1, "least squares"), (2, "tuned")):
            excess = points[:, column] - 1
            axes.plot(points[:, 0], excess, marker, color=f"C{column}", label=f"{name}, {kind}")
    points = np.array([(stored(table), ratio(table) - 1) for table in published.values()])
    axes.plot(*points.T, "x", color="C0", label="the paper's variants")
    for name, point in zip(published, points, strict=True):
        axes.annotate(name[-1], point, xytext=(5, 0), textcoords="offset points", color="C0")
    axes.set(xlabel="numbers stored", ylabel="mean variance ratio less 1", yscale="log")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(fontsize="small")
    return figure


def settling() -> None:
    F, H = np.asarray(MODEL.F), np.asarray(MODEL.H)
    rows = []
    for name, table in {
        "variant 1": kf.problems.landing_table(1),
        "variant 2": kf.problems.landing_table(2),
        "steady_state": kf.GainTable.steady_state(MODEL),
        "from_settling_time, 0.5 s": kf.GainTable.from_settling_time(MODEL, 0.5),
        "from_settling_time, 0.2 s": kf.GainTable.from_settling_time(MODEL, 0.2),
    }.items():
        gain = np.asarray(table.gains(1)[0])
        poles = np.sort(np.abs(np.linalg.eigvals(F - gain @ H @ F)))
        rows.append([name, *gain[:, 0], *(float(MODEL.dt) * np.log(0.05) / np.log(poles))])
    print("Constant gains, and the seconds in which each mode of their error falls to 5%")
    print_table(["gain", *STATES, "fast mode", "slow mode"], rows)


def claims(published: dict[str, kf.GainTable], best: np.ndarray) -> None:
    """What the paper says of the variants' memory, steady errors and transients."""
    rows, third = [], variances(published["variant 3"])
    for name in ("variant 3", "variant 4", "variant 5"):
        table = published[name]
        own, cost = variances(table), kf.cost(MODEL, table)
        ratios, gains = own / best, 100 * (1 - own / third)
        cells = int(np.sum(~np.isin(table.values, (0, 1))))
        settled = 2 + np.flatnonzero(ratios[:, 0] > 1.1 * ratios[-1, 0])[-1]
        memory = [cells, stored(table), cost.memory, cost.constants]
        rows.append([name, *memory, *ratios[-1], settled, *gains.mean(0), *gains[-1]])
    header = ["table", "values but 0 and 1", "numbers stored", "memory", "constants"]
    header += [*(f"last ratio, {state}" for state in STATES), "angle within 10% of that from"]
    header += [f"% below variant 3: {when}, {s}" for when in ("mean", "last") for s in STATES]
    print_table(header, rows)

    def cells_in_paper(n: int, m: int, q: int) -> int:
        return 2 * n + 3 * n * n + 2 * n * m + m + m * m + q * q + n * q

    rng = np.random.default_rng(0)
    F, H, G = (rng.normal(size=shape) / 4 for shape in ((8, 8), (4, 8), (8, 8)))
    dense = kf.LinearModel(F=F, H=H, Q=G @ G.T, R=H @ H.T, m0=0.0, P0=1.0)
    rows = []
    for name, model, sizes in (("landing", MODEL, (2, 1, 1)), ("dense", dense, (8, 4, 8))):
        cost = kf.cost(model, kf.Kalman())
        rows.append([name, sizes, cells_in_paper(*sizes), cost.memory, cost.constants])
    print_table(["Kalman filter", "n, m, q", "the paper's cells", "memory", "constants"], rows)


def main() -> None:
    options = parser(__doc__).parse_args()
    best = variances(kf.Kalman())
    variants = [3] if options.quick else range(1, 6)
    published = {f"variant {v}": kf.problems.landing_table(v) for v in variants}
    shapes = [(PREFERRED, False)]
    if not options.quick:
        shapes = [(counts, False) for counts in ((1, 1), (2, 2), (2, 3), PREFERRED, (5, 6))]
        shapes += [(counts, True) for counts in ((2, 2), (3, 4))]
    designs = {shape: fitted_and_tuned(*shape) for shape in shapes}
    fitted, tuned = designs[PREFERRED, False]
    print("Tuned", tuned, end="\n\n")
    tables = published | {"least squares": fitted, "tuned": tuned}
    for name, weight in PEAKS.items():
        tables[name] = lowest_peak(fitted, best, weight)
        print(name.capitalize(), tables[name], end="\n\n")
    compare(tables, best, 200 if options.quick else 100_000)
    save(sizes(designs, published, best), options.out, "gain-table-sizes")
    save(draw_filters(tables, best), options.out, "gain-tables")
    if not options.quick:
        simulated_peaks(fitted, best)
        settling()
        claims(published, best)


if __name__ == "__main__":
    main()
