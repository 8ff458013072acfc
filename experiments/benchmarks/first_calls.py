"""The first call of each workload, here and in dynamax: tracing, compiling and running once.

Each is timed in a process that has imported the library and done nothing else.
"""

import importlib.util
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp

from experiments.benchmarks import peers
from experiments.benchmarks.workloads import WORKLOADS
from experiments.common import parser, print_table

TASKS = ("filter", "smoother", "gradient", "smoother's gradient")
_DYNAMAX = ["dynamax.linear_gaussian_ssm", "dynamax.nonlinear_gaussian_ssm"]


def first_call(library: str, name: str, task: str) -> float:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    # Importing dynamax starts JAX's threads, so it must come after the fork.
    for module in _DYNAMAX if library == "dynamax" else ():
        importlib.import_module(module)
    work = WORKLOADS[name]()
    args = jax.block_until_ready((jnp.asarray(work.parameters) + 0, jnp.asarray(work.ys)))
    start = time.perf_counter()
    jax.block_until_ready(jax.jit(peers.traceable(getattr(peers, library), work, task))(*args))
    return time.perf_counter() - start


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--only", default="", help="run the workloads whose name holds this")
    flags.add_argument("--repeats", type=int, default=2, help="of which the best is kept")
    options = flags.parse_args()
    libraries = ["jaxkf", *["dynamax"] * bool(importlib.util.find_spec("dynamax"))]
    names, tasks = [name for name in WORKLOADS if options.only in name], TASKS
    if options.quick:
        names, tasks, options.repeats = names[:1], tasks[:1], 1
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload([peers.__name__])

    def seconds(*job: str) -> float:
        with ProcessPoolExecutor(1, context) as process:
            return process.submit(first_call, *job).result()

    def cell(name: str, task: str) -> str:
        turns = [[seconds(each, name, task) for each in libraries] for _ in range(options.repeats)]
        return " / ".join(f"{min(times):.2f}" for times in zip(*turns, strict=True))

    rows = []
    for name in names:
        rows.append([name, *(cell(name, task) for task in tasks)])
        print(*rows[-1], sep=" | ", file=sys.stderr)
    print(f"JAX {jax.__version__}; seconds, {' / '.join(libraries)}")
    print_table(["Workload", *tasks], rows)


if __name__ == "__main__":
    main()
