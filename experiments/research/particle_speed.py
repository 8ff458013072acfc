"""The bootstrap filter and its gradient, beside plain JAX and the libraries that are installed.

All resample systematically below half the effective size. The JAX ones run in float32 unless
`--float64` is given; `particles` is NumPy, in float64, and has no gradient.
"""

import functools
import importlib.util
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxkf as kf
from experiments.common import best_times, parser, print_table

KEY = jax.random.key(0)


class Task(NamedTuple):
    """x' = F x + noise of variance q, from standard normal states."""

    F: np.ndarray
    q: float
    H: np.ndarray | None  # with unit noise; None for stochastic volatility

    def density(self, y: Any, x: Any, _: Any = None) -> Any:
        return jnp.sum(
            norm.logpdf(y, 0, jnp.exp(x / 2)) if self.H is None else norm.logpdf(y, self.H @ x)
        )

    def move(self, q: Any, key: Any, x: Any) -> Any:
        return x @ self.F.T + jnp.sqrt(q) * jax.random.normal(key, x.shape)

    def model(self, q: Any) -> kf.LinearModel:
        H = 0.0 if self.H is None else self.H
        return kf.LinearModel(F=self.F, Q=q, H=H, R=1.0, m0=np.zeros(len(self.F)), P0=1.0)


TASKS = {
    "volatility": Task(np.full((1, 1), 0.95), 0.09, None),
    "four states": Task(0.9 * np.eye(4) + 0.1 * np.eye(4, k=2), 0.09, np.eye(2, 4)),
}


def jaxkf(task: Task, ys: Any, count: int, q: Any) -> Any:
    density = (lambda y, x, step: task.density(y, x)) if task.H is None else None
    method = kf.ParticleFilter(count, log_density=density)
    return kf.filter(task.model(q), ys, method, key=KEY).log_likelihood


def plain(task: Task, ys: Any, count: int, q: Any) -> Any:
    def resampled(key: Any, x: Any, logs: Any) -> Any:
        marks = (jnp.arange(count) + jax.random.uniform(key)) / count
        parents = jnp.searchsorted(jnp.cumsum(jnp.exp(logs)), marks)
        return x[parents], (logs - jax.lax.stop_gradient(logs))[parents] - math.log(count)

    def step(carry: Any, row: Any) -> Any:
        (x, logs), (y, keys) = carry, row
        logs += jax.vmap(task.density, (None, 0))(y, x)
        logs -= (total := jax.nn.logsumexp(logs))
        is_due = jnp.sum(jnp.exp(2 * logs)) * count > 2
        x, logs = jax.lax.cond(is_due, resampled, lambda _, *kept: kept, keys[0], x, logs)
        return (task.move(q, keys[1], x), logs), total

    start = jax.random.normal(KEY, (count, len(task.F))), jnp.full(count, -math.log(count))
    return jax.lax.scan(step, start, (ys, jax.random.split(KEY, (len(ys), 2))))[1].sum()


def cuthbert(task: Task, ys: Any, count: int, q: Any) -> Any:
    import cuthbert as library
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, autodiff, systematic

    built = build_filter(
        lambda key: jax.random.normal(key, (len(task.F),)),
        lambda key, x, y: task.move(q, key, x),
        lambda before, x, y: task.density(y, x),
        count,
        adaptive.ess_decorator(autodiff.stop_gradient_decorator(systematic.resampling), 0.5),
    )
    start_key, key = jax.random.split(KEY)
    states = library.filter(built, ys, built.init_prepare(key=start_key), key=key)
    return states.log_normalizing_constant[-1]


def smcjax(task: Task, ys: Any, count: int, q: Any) -> Any:
    """Its gradient ignores resampling, and so is biased."""
    from smcjax import bootstrap_filter

    def start(key: Any, count: int) -> Any:
        return jax.random.normal(key, (count, len(task.F)))

    move = functools.partial(task.move, q)
    return bootstrap_filter(KEY, start, move, task.density, ys, count).marginal_loglik


def particles(task: Task, ys: Any, count: int, q: float) -> Any:
    import particles as library
    from particles import kalman, state_space_models

    if task.H is None:
        model = state_space_models.StochVol(mu=0.0, rho=task.F.item(), sigma=q**0.5)
    else:
        model = kalman.MVLinearGauss(
            F=task.F, G=task.H, covX=q * np.eye(4), covY=np.eye(2), cov0=np.eye(4)
        )
    run = library.SMC(fk=state_space_models.Bootstrap(model, np.asarray(ys, float)), N=count)
    run.run()
    return run.logLt


def measure(task: Task, ys: Any, count: int, is_gradient: bool) -> dict[str, tuple[float, float]]:
    """By library: the seconds of its first call, and of a later one."""
    calls, firsts, values = {}, {}, []
    for run in (jaxkf, plain, cuthbert, smcjax, *[particles] * (not is_gradient)):
        name, call = run.__name__, functools.partial(run, task, ys, count)
        if run is plain or importlib.util.find_spec(name):
            if run is not particles:
                call = jax.jit(jax.value_and_grad(call) if is_gradient else call)
            calls[name] = functools.partial(call, task.q)
            jax.clear_caches()
            start = time.perf_counter()
            values.append(float(jax.tree.leaves(calls[name]())[0]))
            firsts[name] = time.perf_counter() - start
    np.testing.assert_allclose(values, values[0], rtol=0.05)  # Their draws differ.
    return {name: (firsts[name], later) for name, later in best_times(calls, 5).items()}


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--float64", action="store_true")
    options = flags.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    steps, counts = (50, [100]) if options.quick else (500, [100, 1000, 10_000])
    rows = []
    for title, task in list(TASKS.items())[: 1 if options.quick else None]:
        data = kf.simulate(task.model(task.q), steps=steps, key=KEY)
        ys = data.observations * (jnp.exp(data.states / 2) if task.H is None else 1)
        measure(task, ys[:10], 50, False)  # Imports are not a part of the first call.
        for is_gradient in (False, True):
            for count in counts:
                found = measure(task, ys, count, is_gradient)
                cells = {
                    k: f"{1e9 * t / steps / count:.1f} / {first:.2f}"
                    for k, (first, t) in found.items()
                }
                rows.append(
                    {"Model": title, "Task": "gradient" if is_gradient else "filter", "N": count}
                    | cells
                )
    print("Nanoseconds for a particle's step / seconds of the first call")
    print_table(list(rows[0]), [[row.get(name, "") for name in rows[0]] for row in rows])


if __name__ == "__main__":
    main()
