"""An ensemble's step on a large Lorenz ring, against a filter written by hand for that case."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxkf as kf
from experiments.common import best_times, parser, print_table
from experiments.studies.ensembles import KEY, advance, distances, ring, typical

NOISE, INFLATION = 0.01, 1.02


@functools.partial(jax.jit, static_argnames=("count", "deterministic"))
def by_hand(start: Array, ys: Array, count: int, deterministic: bool) -> tuple[Array, Array]:
    """In the ensemble's space, for h(x) = x and R = 1, with no gaps, checks or likelihood."""

    def step(members: Array, row: Any) -> Any:
        y, (move_key, observe_key) = row
        mean = members.mean(0)
        deviations = INFLATION * (members - mean)
        precision = (count - 1) * jnp.eye(count) + deviations @ deviations.T
        if deterministic:
            values, vectors = jnp.linalg.eigh(precision)
            weights = vectors @ (vectors.T @ (deviations @ (y - mean)) / values)
            weights += (vectors * jnp.sqrt((count - 1) / values)) @ vectors.T
        else:
            misses = y + jax.random.normal(observe_key, members.shape) - mean - deviations
            weights = jnp.eye(count) + jnp.linalg.solve(precision, deviations @ misses.T).T
        members = mean + weights @ deviations
        moved = advance(members) + NOISE**0.5 * jax.random.normal(move_key, members.shape)
        return moved, (members.mean(0), members.std(0, ddof=1))

    first = start + jax.random.normal(KEY, (count, len(start)))
    return jax.lax.scan(step, first, (ys, jax.random.split(KEY, (len(ys), 2))))[1]


def run(model: kf.Model, ys: Any, method: kf.Method) -> kf.Filtered:
    return kf.filter(model, ys, method, key=KEY, outputs=("mean", "std"))


def measure(size: int, count: int, steps: int, localised: bool) -> list[list[Any]]:
    model, rows = ring(size, NOISE), []
    data = kf.simulate(model, steps=steps, key=jax.random.key(1))
    ys = data.observations
    forms: dict[str, dict] = {"perturbed": {}, "deterministic": {"deterministic": True}}
    if localised:
        forms["localised"] = dict(deterministic=True, localization=8.0, distance=distances(size))
    for name, form in forms.items():
        method = kf.EnsembleKF(count, inflation=INFLATION, **form)
        calls = {"ours": functools.partial(run, model, ys, method)}
        if name != "localised":
            calls["hand"] = functools.partial(by_hand, model.m0, ys, count, bool(form))
        times = {k: 1e3 * time / steps for k, time in best_times(calls, 3).items()}
        compiled = eqx.filter_jit(run).lower(model, ys, method).compile().compiled
        scratch = compiled.memory_analysis().temp_size_in_bytes / 1e6
        error = typical((calls["ours"]().mean - data.states)[steps // 2 :])
        rows.append([size, count, name, times["ours"], times.get("hand", np.nan), scratch, error])
    return rows


def main() -> None:
    arguments = parser(__doc__).parse_args()
    sizes = [(1000, 20, 100, True), (10_000, 20, 30, False), (1000, 40, 50, True)]
    rows = [
        row
        for size in ([(100, 20, 5, False)] if arguments.quick else sizes)
        for row in measure(*size)
    ]
    print_table(
        ["States", "Members", "Update", "ms a step", "By hand", "Scratch, MB", "Error"], rows
    )


if __name__ == "__main__":
    main()
