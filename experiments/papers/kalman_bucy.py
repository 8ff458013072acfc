"""The regularised Kalman-Bucy filter on the lag chain: its order, and the choice of α."""

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

import jaxkf as kf
from experiments.common import panels, parser, print_table, save

NOISE = 0.01  # the true intensity, where the filter is told 0


def measured_mse(model: kf.SDEModel, method: kf.KalmanBucy, data: kf.Simulation) -> float:
    return float(np.mean((kf.filter(model, data.observations, method).mean - data.states) ** 2))


def steady_errors(model: kf.SDEModel, method: kf.KalmanBucy, noise: np.ndarray) -> np.ndarray:
    """Each state's true mean squared error under the steady gain, from its Lyapunov equation."""
    gain, loading = np.asarray(method.steady_state(model).gain), np.asarray(model.diffusion)
    closed = np.asarray(model.drift) - gain @ np.asarray(model.h)
    source = loading @ loading.T + gain @ noise @ gain.T
    return np.diag(solve_continuous_lyapunov(closed, -source))


def steady_mse(model: kf.SDEModel, method: kf.KalmanBucy, noise: np.ndarray) -> float:
    return float(steady_errors(model, method, noise).mean())


def without_noise(runs: int) -> None:
    """The paper's second example as it stands: x₁ is seen exactly."""
    model, rows = kf.problems.lag_chain().replace(dt=1e-3), []
    data = kf.simulate(model, steps=10_000, runs=runs, key=jax.random.key(2))
    for alpha in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10):
        method = kf.KalmanBucy(alpha)
        errors = np.asarray(kf.filter(model, data.observations, method).mean - data.states)
        simulated = np.mean(errors[:, 5000:] ** 2, (0, 1))
        rows.append([alpha, *steady_errors(model, method, np.zeros((1, 1)))[1:], *simulated[1:]])
    print(f"No noise at all: the steady MSE, exact and over {runs} runs")
    print_table(["α", "x₂", "x₃", "x₂, simulated", "x₃, simulated"], rows)


def bound_on_alpha() -> None:
    """Two copies of one sensor; the second's rows of H and R are given with an error δ."""
    model, deltas, rows = kf.problems.lag_chain(sensors=2), (1e-2, 1e-4, 1e-6), []
    # The solution of K R = P Hᵀ with the least norm shares one sensor's gain between the two.
    exact = np.tile(kf.KalmanBucy().steady_state(kf.problems.lag_chain(R=1.0)).gain / 2, 2)
    told = [model.replace(h=[[1, 0, 0], [1, d, 0]], R=[[1, 1], [1, 1 + d]]) for d in deltas]
    for name in ("tikhonov", "shift"):
        for power in (0.5, 1.5, 3):
            pairs = zip(deltas, told, strict=True)
            gains = [kf.KalmanBucy(d**power, name).steady_state(m).gain for d, m in pairs]
            rows.append([name, f"δ^{power}", *(float(np.linalg.norm(K - exact)) for K in gains)])
    print("The steady gain's distance from the one for exact data")
    print_table(["regularizer", "α", *(f"δ = {delta:g}" for delta in deltas)], rows)


def order_of_transient(counts: list[int]) -> None:
    model = kf.problems.lag_chain(sensors=2).replace(dt=0.1)
    F, G, H, R = (np.asarray(a) for a in (model.drift, model.diffusion, model.h, model.R))

    def riccati(_: float, flat: np.ndarray) -> np.ndarray:
        P = flat.reshape(3, 3)
        return (F @ P + P @ F.T - P @ H.T @ np.linalg.solve(R, H @ P) + G @ G.T).ravel()

    exact = solve_ivp(riccati, (0, 1), np.eye(3).ravel(), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    errors = [
        np.abs(kf.filter(model.replace(substeps=count), np.zeros((10, 2))).cov[-1].ravel() - exact)
        for count in counts
    ]
    worst = [float(error.max()) for error in errors]
    orders = ["", *(f"{np.log2(a / b):.2f}" for a, b in zip(worst, worst[1:], strict=False))]
    print_table(
        ["substeps", "error of P(1)", "order"], list(zip(counts, worst, orders, strict=True))
    )


def main() -> None:
    args = parser(__doc__).parse_args()
    steps, runs = (200, 64) if args.quick else (1000, 512)
    order_of_transient([2, 4] if args.quick else [2, 4, 8, 16])
    if not args.quick:
        without_noise(100)
        bound_on_alpha()
    figure, (left, right) = panels(1, 2)
    alphas = np.logspace(-7, 1, 9 if args.quick else 33)

    two = kf.problems.lag_chain(sensors=2)
    for name in ("shift", "tikhonov"):
        errors = [steady_mse(two, kf.KalmanBucy(a, name), np.asarray(two.R)) for a in alphas]
        left.loglog(alphas, errors, label=name)
    classical = steady_mse(two, kf.KalmanBucy(), np.asarray(two.R))
    print(f"Two sensors, classical filter: steady MSE {classical:.4g}\n")
    left.axhline(classical, color="gray", linestyle=":", label="classical")
    left.set(title="Two sensors, R known", xlabel="α", ylabel="steady MSE")
    left.legend()

    told, truth = kf.problems.lag_chain(), kf.problems.lag_chain(R=NOISE)
    fresh = kf.simulate(truth, steps=steps, runs=runs, key=jax.random.key(1))
    right.loglog(alphas, [measured_mse(told, kf.KalmanBucy(a), fresh) for a in alphas], "gray")
    choices = {}
    for start in (1e-5, 1.0):
        method = kf.KalmanBucy(kf.learn.positive(start))
        tuned = kf.tune(told, method, truth=truth, steps=steps, runs=32, key=jax.random.key(0))
        choices[f"tuned from {start:g}"] = kf.learn.values(tuned.method)
    for delta in (0.01, 0.1):
        choices[f"discrepancy, δ = {delta:g}"] = kf.KalmanBucy.from_discrepancy(told, delta)
    rows = [[name, float(m.alpha), measured_mse(told, m, fresh)] for name, m in choices.items()]
    for (name, alpha, mse), marker in zip(rows, "o+s^", strict=True):
        right.plot(alpha, mse, marker, markersize=10, fillstyle="none", label=name)
    rows.append(["the true intensity", NOISE, measured_mse(told, kf.KalmanBucy(NOISE), fresh)])
    print_table(["choice", "α", "MSE on fresh runs"], rows)
    best = kf.KalmanBucy(NOISE).steady_state(told).discrepancy
    print(f"The discrepancy at α = {NOISE} is {best:.4g}")
    right.set(title=f"One sensor, told R = 0, truth {NOISE}", xlabel="α", ylabel="MSE")
    right.legend()
    save(figure, args.out, "kalman_bucy")


if __name__ == "__main__":
    main()
