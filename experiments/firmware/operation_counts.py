"""Operations in a step, beside the papers' formulas, and the accuracy that they buy."""

from typing import Any

import jax
import numpy as np

import jaxkf as kf
from experiments.common import panels, parser, print_table, save

STEPS = 300


def papers_kalman(n: int, m: int, q: int) -> tuple[int, int]:
    """Volovyk's multiplications and additions for n states, m observations and q noise inputs."""
    shared = 3 * n**3 + 2 * n**2 * m + 2 * n * m**2 + n**2 * q + n * q**2 + m**3
    return shared + 2 * n * m + n**2, shared - 2 * n**2 - n * q


def papers_table(n: int, m: int) -> tuple[int, int]:
    return n * (n + 2 * m), n * (n + 2 * m - 1)


def arithmetic(cost: kf.Cost) -> int:
    return cost.multiplications + cost.additions + cost.divisions + cost.functions


def dense(n: int, m: int) -> tuple[kf.LinearModel, kf.GainTable]:
    """A stable model and a gain in which no entry is 0 or 1."""
    rng = np.random.default_rng(0)
    F, H, K, A, B = (rng.normal(size=s) / (3 * n) for s in ((n, n), (m, n), (n, m), (n, n), (m, m)))
    return kf.LinearModel(F=F, H=H, Q=A @ A.T, R=B @ B.T, m0=0.0, P0=1.0), kf.GainTable(K)


def beside_the_formulas(axes: Any, sizes: list[tuple[int, int]]) -> None:
    cases = [("landing", kf.problems.landing(), kf.problems.landing_table(), 2, 1, 1)]
    cases += [("dense", *dense(n, m), n, m, n) for n, m in sizes]
    rows = []
    for name, model, table, n, m, q in cases:
        kalman, stored = kf.cost(model), kf.cost(model, table)
        counted = [(cost.multiplications, cost.additions) for cost in (kalman, stored)]
        pairs = papers_kalman(n, m, q), counted[0], papers_table(n, m), counted[1]
        rows.append((f"{name}, n = {n}, m = {m}", *pairs))
    print("Multiplications / additions in a step")
    header = ["model", "Kalman: paper", "Kalman: counted", "table: paper", "table: counted"]
    print_table(header, [[name, *(f"{a:,} / {b:,}" for a, b in pairs)] for name, *pairs in rows])
    for column, style in enumerate(("C0--", "C0o", "C1--", "C1o"), 1):
        counts = [row[column][0] for row in rows[1:]]
        axes.loglog([n for n, _ in sizes], counts, style, label=header[column])
    axes.set(title="Dense models, m = n / 2", xlabel="states", ylabel="multiplications")
    axes.set_xticks([n for n, _ in sizes], [n for n, _ in sizes])
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.legend()


def landing(axes: Any, segments: list[int]) -> None:
    model = kf.problems.landing()

    def variances(method: kf.Method) -> np.ndarray:
        return np.diagonal(kf.error_covariance(model, method, steps=STEPS), axis1=1, axis2=2)

    groups: dict[str, dict[str, kf.Method]] = {
        "the paper's variant": {str(k): kf.problems.landing_table(k) for k in range(1, 6)},
        "least-squares segments": {
            str(k): kf.GainTable.from_kalman(model, steps=STEPS, segments=k) for k in segments
        },
        "Kalman": {"": kf.Kalman()},
    }
    best, rows = variances(kf.Kalman()), []
    for (group, methods), style in zip(groups.items(), ("C0s", "C1o-", "C2*"), strict=True):
        points = []
        for name, method in methods.items():
            cost, ratio = kf.cost(model, method), float(np.mean(variances(method) / best))
            rows.append([f"{group} {name}", arithmetic(cost), cost.other, cost.constants, ratio])
            points.append((arithmetic(cost) + cost.other, ratio))
            offset = (5, 4) if "s" in style else (-9, -9)
            axes.annotate(name, points[-1], offset, textcoords="offset points", color=style[:2])
        axes.semilogy(*zip(*points, strict=True), style, label=group)
    print("Landing")
    print_table(["filter", "arithmetic", "other", "constants", "mean variance / Kalman's"], rows)
    axes.set(title="Landing", xlabel="all operations in a step", ylabel="variance / Kalman's")
    axes.margins(0.08)
    axes.set_yticks([1, 2, 5, 10, 20], [1, 2, 5, 10, 20])
    axes.legend()


def dead_zone(axes: Any, runs: int) -> None:
    model = kf.problems.dead_zone()
    truth = kf.simulate(model, steps=100, runs=runs, key=jax.random.key(0))
    methods = {
        "least squares": kf.ExtendedLeastSquares(),
        "EKF": kf.EKF(),
        "second order": kf.SecondOrderEKF(),
        "UKF": kf.UKF(),
    }
    rows = []
    for name, method in methods.items():
        cost, means = kf.cost(model, method), kf.filter(model, truth.observations, method).mean
        rmse = float(np.sqrt(np.mean((means - truth.states)[..., 0] ** 2)))
        rows.append([name, arithmetic(cost), cost.other, rmse])
        axes.plot(arithmetic(cost) + cost.other, rmse, "o", label=name)
    print(f"Dead zone, {runs:,} runs of 100 steps")
    print_table(["filter", "arithmetic", "other", "RMSE of the first state"], rows)
    axes.set(title="Dead zone", xlabel="all operations in a step", ylabel="RMSE", xlim=(0, None))
    axes.legend()


def other_filters() -> None:
    oscillator = kf.problems.van_der_pol()
    splined = oscillator.replace(drift=kf.Splines.fit(oscillator.drift, [(-3, 3), (-4, 4)]))
    cases = {
        "ranging, EKF": (kf.problems.ranging(), kf.EKF()),
        "ranging, EKF(sqrt=True)": (kf.problems.ranging(), kf.EKF(sqrt=True)),
        "ranging, least squares": (kf.problems.ranging(), kf.ExtendedLeastSquares()),
        "lag chain, KalmanBucy": (kf.problems.lag_chain(), kf.KalmanBucy(0.01)),
        "Van der Pol splines, SplineFilter": (splined, kf.SplineFilter()),
        "Van der Pol splines, SecondOrderEKF": (splined, kf.SecondOrderEKF()),
    }
    costs = {name: vars(kf.cost(*case)) for name, case in cases.items()}
    header = ["filter", *next(iter(costs.values()))]
    print_table(header, [[name, *cost.values()] for name, cost in costs.items()])


def main() -> None:
    options = parser(__doc__).parse_args()
    figure, axes = panels(1, 3)
    beside_the_formulas(
        axes[0], [(n, n // 2) for n in ((2, 4) if options.quick else (2, 4, 8, 16))]
    )
    landing(axes[1], [3] if options.quick else [1, 2, 3, 5, 8])
    dead_zone(axes[2], 100 if options.quick else 5000)
    if not options.quick:
        other_filters()
    save(figure, options.out, "operation_counts")


if __name__ == "__main__":
    main()
