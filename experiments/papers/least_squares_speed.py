"""The time of an extended least-squares step against the EKF's, from 2 to 128 states."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxkf as kf
from experiments.common import best_times, panels, parser, print_table, save

STEPS = {2: 50_000, 8: 5_000, 32: 1_000, 128: 100}


def mix(x: Array, step: kf.Step) -> Array:
    return step.params["A"] @ x + 0.1 * jnp.sin(x)


def straight(x: Array, step: kf.Step) -> Array:
    return step.params["C"] @ x


def saturating(x: Array, step: kf.Step) -> Array:
    seen = straight(x, step)
    return seen / jnp.sqrt(1 + 0.01 * seen**2)


def build(n: int, h: Any) -> kf.Model:
    """Dense nonlinear dynamics, with half as many sensors as states, as in the paper's example."""
    rng = np.random.default_rng(n)
    params = {
        "A": 0.8 * np.linalg.qr(rng.normal(size=(n, n)))[0],
        "C": rng.normal(size=(n // 2, n)) / np.sqrt(n),
    }
    noises = {"Q": 0.3 * np.eye(n), "R": 0.2 * np.eye(n // 2)}
    return kf.Model(f=mix, h=h, m0=np.zeros(n), P0=1.0, params=params, **noises)


@eqx.filter_jit
def means(model: kf.Model, ys: Array, method: kf.Method) -> Array:
    """Only the estimates, so that the EKF does not pay for storing covariances."""
    return kf.filter(model, ys, method).mean


def main() -> None:
    options = parser(__doc__).parse_args()
    sizes = {2: 1_000, 32: 50} if options.quick else STEPS
    methods = {"EKF": kf.EKF(), "least squares": kf.ExtendedLeastSquares()}
    figure, axes = panels()
    rows = []
    for name, h in (("nonlinear", saturating), ("linear", straight)):
        for n, steps in sizes.items():
            model = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, build(n, h))
            ys = jnp.asarray(np.random.default_rng(0).normal(size=(steps, n // 2)))
            calls = {key: functools.partial(means, model, ys, m) for key, m in methods.items()}
            slow, fast = (1e6 * time / steps for time in best_times(calls).values())
            assert all(np.isfinite(call()).all() for call in calls.values())
            rows.append([name, n, slow, fast, slow / fast])
        axes.plot(list(sizes), [row[-1] for row in rows[-len(sizes) :]], "o-", label=f"{name} h")
    print_table(["h", "states", "EKF, µs a step", "least squares, µs", "ratio"], rows)
    axes.axhline(2, color="k", ls=":", label="the paper's claim")
    axes.set(xscale="log", yscale="log", xlabel="states", ylabel="EKF's time over least squares'")
    axes.legend()
    save(figure, options.out, "least-squares-speed")


if __name__ == "__main__":
    main()
