"""The four-state EKF in float32 on a GPU: jaxkf's kernels beside XLA's loop, `vmap` and dynamax.

It checks each form's answer and then times it, within eight minutes. `--quick` also runs on a CPU.
"""

import contextlib
import functools
import importlib.util
import itertools
import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import cho_factor, cho_solve

import jaxkf as kf
from experiments.benchmarks import peers
from experiments.benchmarks.workloads import Workload, extended
from experiments.common import best_times, parser, print_table
from jaxkf.compiler import lowering
from jaxkf.compiler.devices import default_device, memory_bytes
from jaxkf.learning.optimizers import descent

SHAPES, TASKS = [(65_536, 200), (1_024, 10_000)], ["filter", "gradient", "smoother"]
STUDIES = ["monte_carlo", "tune"]
PLAIN, KERNEL, TRANSPOSED, LOOP = "plain vmap", "kernel", "kernel, transposed", "XLA's loop"
SECONDS, SECONDS_A_ROW = 460, 90
TOLERANCE = 3e-3  # On a CPU, float32 costs these problems up to 2e-4.
LINE = "{:<11} {:<14} {:<18} {:>7} {:>9} {:>7}  {}"
Shape = tuple[int, int]
Tick = Callable[[Any], None]
workload = functools.cache(extended)


class Row(NamedTuple):
    first: float
    later: float
    moved: int  # bytes of the observations and results
    answer: list[np.ndarray]
    error: float


class Enough(Exception):
    """Ends a run of calls, or of iterations."""


def by_hand(work: Workload, parameters: Any, ys: Any, smooth: bool) -> Any:
    """The EKF and its RTS smoother for one sequence, in plain JAX."""
    Q, R = work.noise(parameters)

    def forward(carry: Any, y: Any) -> Any:
        m, P, total = carry
        H, innovation = jax.jacfwd(work.h)(m), y - work.h(m)
        cross = H @ P
        root = cho_factor(cross @ H.T + R, lower=True)
        solved = cho_solve(root, jnp.column_stack([cross, innovation]))
        m, P = m + cross.T @ solved[:, -1], P - cross.T @ solved[:, :-1]
        P, F = (P + P.T) / 2, jax.jacfwd(work.f)(m)
        total -= innovation @ solved[:, -1] / 2 + jnp.log(jnp.diag(root[0])).sum()
        return (work.f(m), F @ P @ F.T + Q, total), (m, P)

    def backward(later: Any, filtered: Any) -> Any:
        (m, P), F = filtered, jax.jacfwd(work.f)(filtered[0])
        predicted = F @ P @ F.T + Q
        G = cho_solve(cho_factor(predicted, lower=True), F @ P).T
        smoothed = m + G @ (later[0] - work.f(m)), P + G @ (later[1] - predicted) @ G.T
        return smoothed, smoothed

    (*beyond, total), beliefs = jax.lax.scan(forward, (*work.first_prior(parameters), 0.0), ys)
    if smooth:  # Starting from the last prediction leaves the last estimate as it is.
        beliefs = jax.lax.scan(backward, tuple(beyond), beliefs, reverse=True)[1]
    return *beliefs, total - ys.size / 2 * jnp.log(2 * jnp.pi)


def study(library: Any, task: str, shape: Shape, tick: Tick) -> None:
    """`monte_carlo` or `tune`, or the same job by hand on the same draws, until `tick` ends it."""
    (runs, steps), work, key, rate = shape, extended(1, 1), jax.random.key(0), 0.1
    # With more noise some vehicles would cross the beacons' line, and their filters be chaotic.
    truth = kf.problems.ranging().replace(Q=kf.problems.ranging().Q * 20 / steps)
    object.__setattr__(work, "first_prior", lambda _: (truth.m0, truth.P0))
    start, move, see = (np.sqrt(np.diag(cov)) for cov in (truth.P0, truth.Q, truth.R))

    def errors(logs: Any, key: Any) -> Any:
        def step(x: Any, noise: Any) -> Any:
            return work.f(x) + move * noise[:4], (x, work.h(x) + see * noise[4:])

        def one(run: Any) -> Any:
            first, rest = jax.random.split(jax.random.fold_in(key, run))
            x = truth.m0 + start * jax.random.normal(first, (4,))
            states, ys = jax.lax.scan(step, x, jax.random.normal(rest, (steps, 6)))[1]
            return library(work, work.parameters * jnp.exp(logs), ys, False)[0] - states

        return jax.vmap(one)(jnp.arange(runs))

    @jax.jit
    def statistics(logs: Any, key: Any) -> Any:
        found = errors(logs, key)
        return jnp.mean(found**2, 0), jnp.mean(found, 0)

    @jax.jit
    def descend(logs: Any, key: Any, iteration: int) -> Any:
        training = descent.split_key(jax.random.split(key)[1])[0]
        key = jax.random.split(jax.random.fold_in(training, iteration))[0]
        loss, slope = jax.value_and_grad(lambda logs: jnp.mean(errors(logs, key) ** 2))(logs)
        return loss, logs - rate * slope

    # Iterations are timed from within, since a call also judges held-out draws and tries points.
    def watched(self: Any, now: Any, *rest: Any, **named: Any) -> Any:
        state = iterate(self, now, *rest, **named)
        tick((self.record.history[-1], np.roll(now.point, 4)))  # A model has R before Q.
        return state

    model, logs = peers.jaxkf_model(work, work.parameters), np.zeros(6, np.float32)
    options, iterate = dict(runs=runs, steps=steps, key=key, progress=False), descent._Descent.step
    for iteration in itertools.count(1):
        if library is peers.jaxkf and task == "tune":
            Q, R = map(kf.learn.diagonal, np.split(work.parameters, [4]))
            with mock.patch.object(descent._Descent, "step", watched):
                kf.tune(model.replace(Q=Q, R=R), truth=truth, optimizer=optax.sgd(rate), **options)
        elif library is peers.jaxkf:
            found = kf.monte_carlo(truth, {"ekf": model}, **options)["ekf"]
            tick((found.mse, found.bias))
        elif task == "tune":
            loss, logs = jax.device_get(descend(logs, key, iteration))
            tick((loss, logs))
        else:
            tick(jax.device_get(statistics(logs, key)))


@contextlib.contextmanager
def lowered_as(form: str) -> Iterator[Callable[[], None]]:
    """Gives jaxkf's loops this form, and yields a check that the programs so far have had it."""
    on_gpu, has_kernels = default_device().platform == "gpu", form in (KERNEL, TRANSPOSED)
    scalars = mock.Mock(wraps=lowering.elsewhere)
    with contextlib.ExitStack() as stack:
        patch, folder = stack.enter_context, stack.enter_context(tempfile.TemporaryDirectory())
        if form == LOOP:
            patch(mock.patch.object(lowering, "on_cuda" if on_gpu else "on_cpu", scalars))
        if has_kernels:  # A loop can be refused with no warning, and beside others that are not.
            fallback = mock.Mock(side_effect=RuntimeError("a loop got no kernel"))
            patch(mock.patch.object(lowering, "elsewhere" if on_gpu else "plain", fallback))
        if form == TRANSPOSED:
            patch(mock.patch("jaxkf.compiler.gpu.thread.NARROWEST", 1024))
        jax.clear_caches()
        jax.config.update("jax_dump_ir_to", folder)
        stack.callback(jax.config.update, "jax_dump_ir_to", "")

        def check() -> None:
            call = b"__gpu$xla.gpu.ptx" if on_gpu else b"jaxkf_handler"
            if any(call in path.read_bytes() for path in Path(folder).iterdir()) != has_kernels:
                raise RuntimeError(f"the lowered text has {'no' if has_kernels else 'a'} kernel")
            if form == LOOP and not scalars.called:
                raise RuntimeError("an earlier form's program was used again")

        yield check


def digest(result: Any) -> list[np.ndarray]:
    """Of large results, the average of every sequence and of every step, and some in full."""
    parts = []
    for x in jax.tree.leaves(result):
        if np.ndim(x) < 3:
            parts.append(x)
        else:
            x = x.reshape(*x.shape[:2], -1)
            parts += [x.mean(0), x.mean(1), x[:: len(x) // 32 | 1].reshape(-1, x.shape[2])]
    return [np.asarray(part, float) for part in parts]


def distance(found: np.ndarray, expected: np.ndarray) -> float:
    """The largest error, as a share of the largest entry in its column; or in a vector, of each."""
    return np.max(abs(found - expected) / abs(np.atleast_2d(expected)).max(0))


def measure(task: str, shape: Shape, form: str, expected: Any, patience: float) -> Row:
    """The first call and its check, then at least two more, for about `patience` seconds."""
    library = {PLAIN: by_hand, "dynamax": peers.dynamax}.get(form, peers.jaxkf)
    times, found = [], {}

    def tick(result: Any) -> None:
        nonlocal start
        jax.block_until_ready(result)
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            check_form()
            found["answer"] = answer = digest(result)
            pairs = zip(answer, expected or answer, strict=True)
            found["error"] = np.max([distance(*pair) for pair in pairs])
            found["moved"] = sum(np.size(x) * 4 for x in jax.tree.leaves((args, result)))
        if len(times) > 20 or (len(times) > 2 and sum(times[1:]) > patience):
            raise Enough
        start = time.perf_counter()

    work = None if task in STUDIES else workload(*shape)
    args = work and jax.block_until_ready(jax.device_put((work.parameters, work.ys)))
    with lowered_as(form) as check_form, contextlib.suppress(Enough):
        start = time.perf_counter()
        if task in STUDIES:
            study(library, task, shape, tick)
        call = jax.jit(peers.traceable(library, work, task))
        while True:
            tick(call(*args))
    return Row(times[0], min(times[1:]), **found)


def prepare() -> None:
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_default_matmul_precision", "highest")
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.filterwarnings("error", "jaxkf runs its loops")
    if default_device().platform == "cpu":
        lowering.cpu_obstacle()  # Its trial runs the fallback on purpose.


def device() -> tuple[bool, str, float]:
    """Whether it is a GPU, its name, and the bytes a second that a large copy reads and writes."""
    chosen = default_device()
    on_gpu = chosen.platform == "gpu"
    x = jnp.ones(min(2**30, memory_bytes() // 32) if on_gpu else 2**23)
    calls = {"copy": jax.jit(jnp.copy), "negation": jax.jit(jnp.negative)}
    times = best_times({name: functools.partial(call, x) for name, call in calls.items()}, 3)
    name = f"{jax.device_count()} × {chosen.device_kind}" + ("" if on_gpu else ", which is no GPU")
    return on_gpu, name, 2 * x.nbytes / min(times.values())


class Worker:
    """A process that is replaced after a fault: a bad kernel can hang it, or spoil its context."""

    pool: ProcessPoolExecutor | None = None

    def run(self, seconds: float, *call: Any) -> Any:
        self.pool = self.pool or ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), prepare
        )
        try:
            return self.pool.submit(*call).result(seconds)
        except BaseException:
            for child in multiprocessing.active_children():
                child.kill()
            self.pool.shutdown()
            self.pool = None
            raise


def schedule(on_gpu: bool, quick: bool) -> list[tuple[str, Shape, str]]:
    """The rows, with the most valuable first. The first of a task and shape checks the others."""
    peer = ["dynamax"] if importlib.util.find_spec("dynamax") else []
    others = [TRANSPOSED] * on_gpu + [LOOP]
    rounds = [(TASKS[:1], [PLAIN, KERNEL, *others]), (TASKS[1:] + STUDIES, [PLAIN, KERNEL])]
    if not quick:
        rounds += [(TASKS[1:], others), (STUDIES, [LOOP]), (TASKS + STUDIES, peer)]
    shapes = [(48, 20)] if quick else SHAPES
    return [row for tasks, forms in rounds for row in itertools.product(tasks, shapes, forms)]


def summarize(
    rows: dict[tuple[str, Shape, str], Row], bandwidth: float, name: str, judged: bool
) -> None:
    def seconds(*row: Any) -> float:
        return rows[row].later if row in rows and rows[row].error <= TOLERANCE else np.nan

    forms, table, gains, excesses = [TRANSPOSED, LOOP, PLAIN, "dynamax"], [], {}, {}
    for task, shape in dict.fromkeys(row[:2] for row in rows):
        own = seconds(task, shape, KERNEL)
        ratios = [seconds(task, shape, form) / own for form in forms]
        moved = rows[task, shape, KERNEL].moved if own > 0 and task in TASKS else np.nan
        gains[task, shape], excesses[task, shape] = ratios[2], own * bandwidth / moved
        figures = [1e3 * own, excesses[task, shape], *ratios]
        table.append([task, "{:,} × {:,}".format(*shape), *(x if x > 0 else "-" for x in figures)])
    print("\nThe kernel's time, that over the memory's limit, and the others' over the kernel's")
    print_table(["Task", "Runs × steps", "Kernel ms", "÷ limit", *forms], table)
    if not judged:
        print("The targets are not judged at this size.")
        return

    def judge(task: str, ratios: list[float], holds: bool) -> None:
        verdict = f"{'met' if holds else 'missed'} ({', '.join(f'{x:.4g}' for x in ratios)})"
        print(f"  {task}: {'not measured' if np.isnan(ratios).any() else verdict}")

    print(f"The targets are set for an H100, and this is {name}.")
    print("At least 20 times as fast as the plain vmap, on both shapes:")
    for task in TASKS + STUDIES:
        found = [gains.get((task, shape), np.nan) for shape in SHAPES]
        judge(task, found, min(found) >= 20)
    print("Within 3 times the memory's limit, on the first shape:")
    for task in TASKS:
        excess = excesses.get((task, SHAPES[0]), np.nan)
        judge(task, [excess], excess <= 3)


def main() -> None:
    quick, end = parser(__doc__).parse_args().quick, time.monotonic() + SECONDS
    worker, rows, answers, faults = Worker(), {}, {}, 0
    on_gpu, name, bandwidth = worker.run(SECONDS_A_ROW, device)
    if not (on_gpu or quick):
        print(f"Skipped: JAX's default device is {name}. `--quick` tries the script on it.")
        return
    print(f"Timed on {name}; JAX {jax.__version__}; a copy moves {bandwidth / 1e9:.0f} GB/s.")
    print("`Later` is the best of the later calls, or for tune of the later iterations.\n")
    print(LINE.format("Task", "Runs × steps", "Form", "First s", "Later ms", "Error", "Note"))
    for task, shape, form in schedule(on_gpu, quick):
        left, figures = min(end - time.monotonic(), SECONDS_A_ROW), ["-"] * 3
        source, expected = answers.get((task, shape), (PLAIN if form == PLAIN else "itself", None))
        note = "skipped: out of time"
        try:
            if left > 10:
                row = worker.run(left, measure, task, shape, form, expected, float(not quick))
                rows[task, shape, form], is_right = row, row.error <= TOLERANCE
                figures = [f"{row.first:.1f}", f"{1e3 * row.later:.3f}", f"{row.error:.0e}"]
                note = "" if source == PLAIN else f"checked against {source} only"
                if not is_right:
                    note, faults = f"WRONG, against {source}", faults + 1
                elif expected is None:
                    answers[task, shape], figures[2] = (form, row.answer), "-"
        except TimeoutError:
            note, faults = f"stopped after {left:.0f} s", faults + (left == SECONDS_A_ROW)
        except Exception as error:
            note, faults = f"FAILED: {error!r:.240}", faults + 1
        line = LINE.format(task, "{:,} × {:,}".format(*shape), form, *figures, note)
        print(line.rstrip(), flush=True)
    summarize(rows, bandwidth, name, not quick)
    if faults:
        sys.exit(f"Rows that failed or were wrong: {faults}")


if __name__ == "__main__":
    main()
