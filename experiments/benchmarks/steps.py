"""jaxkf beside its peers, in one run, after checking that they give the same answers.

Needs `pip install ".[benchmark]"`; a peer that is not installed is left out. The JAX libraries
run on JAX's default device, so on a machine with a GPU this measures the GPU.
"""

import importlib.util
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks import peers
from experiments.benchmarks.workloads import WORKLOADS, Workload, extended, linear
from experiments.common import best_times, panels, parser, print_table, save

TASKS = ("filter", "smoother", "gradient")
# Libraries that loop in Python are timed on a part of the data; their cost is linear in it.
PART = {"filterpy": (2, 300), "statsmodels": (16, None), "simdkalman": (None, 2_000)}


class Entry(NamedTuple):
    call: Callable[..., Any]
    steps: int
    megabytes: float | None


def compiled(library: Any, work: Workload, task: str) -> Entry:
    args = jnp.asarray(work.parameters), jnp.asarray(work.ys)
    function = jax.jit(peers.traceable(library, work, task)).lower(*args).compile()
    memory = function.memory_analysis()
    size = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    return Entry(lambda ys=args[1]: function(args[0], ys), work.ys[..., 0].size, size)


def interpreted(library: Any, work: Workload, task: str, ours: Entry) -> Entry | None:
    batch, steps = PART[library.__name__]
    ys = work.ys[:batch, :steps]
    call = library(work, ys, task)
    if call is None:
        return None
    check(library.__name__, task, call(), reference(ours, work, ys, task))
    tracemalloc.start()
    call()
    size = tracemalloc.get_traced_memory()[1] / 1e6 * work.ys.size / ys.size
    tracemalloc.stop()
    return Entry(call, ys[..., 0].size, size)


def reference(ours: Entry, work: Workload, ys: np.ndarray, task: str) -> Any:
    """jaxkf's answer on a part of the data, which is the whole with the rest missing."""
    padded = np.full_like(work.ys, np.nan)
    padded[: len(ys), : ys.shape[1]] = ys
    result = ours.call(padded)
    if task == "gradient":
        return result
    mean, cov, total = (np.asarray(part)[None] if len(padded) == 1 else part for part in result)
    return mean[: len(ys), : ys.shape[1]], cov[: len(ys), : ys.shape[1]], total[: len(ys)]


def check(name: str, task: str, got: Any, expected: Any) -> None:
    """Stop unless the answers agree, as far as dynamax's added jitter and float32 allow."""
    tolerance = 1e-4 if jax.config.jax_enable_x64 else 2e-2
    pairs = [(got, expected)] if task == "gradient" else zip(got, expected, strict=True)
    for theirs, ours in pairs:
        error = np.abs(np.ravel(theirs) - np.ravel(ours)).max() / np.abs(ours).max()
        if not error <= tolerance:
            raise AssertionError(f"{name}'s {task} differs from jaxkf's by {error:.2g}")


def measure(work: Workload, task: str, names: list[str], repeats: int) -> dict[str, Any]:
    entries = {}
    for library in (*peers.IN_JAX, *peers.IN_NUMPY):
        name = library.__name__
        if name != "jaxkf" and (name not in names or importlib.util.find_spec(name) is None):
            continue
        if library in peers.IN_JAX:
            entries[name] = compiled(library, work, task)
            check(name, task, entries[name].call(), entries["jaxkf"].call())
        elif jax.config.jax_enable_x64 and (
            entry := interpreted(library, work, task, entries["jaxkf"])
        ):
            entries[name] = entry
    seconds = best_times({name: entry.call for name, entry in entries.items()}, repeats)
    return {name: (1e9 * seconds[name] / entry.steps, entry) for name, entry in entries.items()}


def main() -> None:
    others = [library.__name__ for library in (*peers.IN_JAX[1:], *peers.IN_NUMPY)]
    flags = parser(__doc__)
    flags.add_argument("--peers", nargs="+", default=others, choices=others)
    flags.add_argument("--tasks", nargs="+", default=TASKS, choices=TASKS)
    flags.add_argument("--only", default="", help="run the workloads whose name holds this")
    flags.add_argument("--float32", action="store_true", help="compare the JAX libraries in it")
    options = flags.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    jax.config.update("jax_enable_compilation_cache", False)
    works = (make() for name, make in WORKLOADS.items() if options.only in name)
    if options.quick:
        works, options.tasks = [extended(1, 50), linear(1, 50)], ["filter"]

    rows, ratios = [], {}
    for work in works:
        for task in options.tasks:
            results = measure(work, task, options.peers, 1 if options.quick else 5)
            ours, entry = results.pop("jaxkf")
            if not results:
                continue
            best = min(results, key=lambda name: results[name][0])
            ratios[work.name, task] = results[best][0] / ours
            times = [f"{results[name][0]:,.0f}" if name in results else "" for name in others]
            over_dynamax = f"{results['dynamax'][0] / ours:.1f}" if "dynamax" in results else ""
            sizes = f"{entry.megabytes:.0f} / {results[best][1].megabytes:.0f}"
            ratio = f"{ratios[work.name, task]:.1f}"
            rows.append([work.name, task, f"{ours:,.0f}", *times, over_dynamax, ratio, sizes])

    print(f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {jnp.zeros(1).dtype}; ns a step")
    ends = ["dynamax ÷ jaxkf", "Fastest ÷ jaxkf", "MB, jaxkf / fastest"]
    print_table(["Workload", "Task", "jaxkf", *others, *ends], rows)
    if ratios and not options.float32:
        draw(ratios, options.tasks, options.out)


def draw(ratios: dict[tuple[str, str], float], tasks: list[str], folder: Any) -> None:
    names = list(dict.fromkeys(name for name, _ in ratios))
    figure, axes = panels()
    figure.set_size_inches(7, 4.4)
    for task, marker in zip(tasks, "os^", strict=False):
        axes.plot([ratios.get((name, task), np.nan) for name in names], names, marker, label=task)
    axes.axvline(1, color="0.3")
    axes.set(
        xscale="log", xlabel="times faster than the fastest peer", title=f"JAX {jax.__version__}"
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    save(figure, folder, "benchmark")


if __name__ == "__main__":
    main()
