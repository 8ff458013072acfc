"""Comparing methods on the same simulated runs, in memory that does not grow with their number."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ...compiler.calls.meshes import shares_of
from ...compiler.calls.snapshot import Snapshot, with_snapshot
from ...compiler.devices import (
    all_in_use,
    compiled_afresh,
    cores,
    default_device,
    memory_bytes,
    where_its_arrays_are,
)
from ...data.series import empty_series
from ...data.warnings import warn
from ...methods.default import choose_method
from ...methods.densities.base import Density
from ...methods.protocol import Method
from ...models import AbstractModel
from ...models.checks import check_count, check_key, is_traced
from ...progress import progress_bar
from ..simulate import check_can_draw_for, check_can_simulate, simulate_series
from . import cramer_rao
from .chunks import Study
from .online_statistics import Running
from .report import Performance, Report

# Numbers in the states and observations of a chunk that stays in a CPU's cache.
_CPU_CHUNK = 2**19
_CPU_BYTES, _MEMORY_SHARE = 2**27, 1 / 4
_ROWS_HELD, _STATES_HELD = 4, 24
_MAX_THREADS = 8
_BOUND_RUNS, _BOUND_NUMBERS = 2000, 2**24


def _entry(truth: AbstractModel, name: str, entry: Any) -> tuple[AbstractModel, Method]:
    if isinstance(entry, AbstractModel):
        entry = entry, None
    elif hasattr(entry, "model") and hasattr(entry, "method") and not isinstance(entry, Method):
        entry = entry.model, entry.method
    model, method = entry if isinstance(entry, tuple) and len(entry) == 2 else (truth, entry)
    try:
        method = choose_method(model, method)
    except (TypeError, ValueError) as error:
        raise type(error)(f"methods[{name!r}]: {error}") from None
    if model.state_size != truth.state_size:
        raise ValueError(
            f"methods[{name!r}] has a model of {model.state_size} states, which cannot be compared "
            f"with the {truth.state_size} of `truth`"
        )
    if model.states.quaternions != truth.states.quaternions:
        raise ValueError(
            f"methods[{name!r}] has state_quaternions={model.state_quaternions}, but `truth` has "
            f"{truth.state_quaternions}"
        )
    return model, method


def _share(study: Study, runs: int, chunk: int | None, devices: int) -> int:
    """The runs of one chunk on each device."""
    if chunk is not None:
        return -(-min(check_count("chunk", chunk), runs) // devices)
    (observed, carried), states = study.sizes(), study.truth.state_size
    numbers = study.series.length * (states + max(states, observed))
    size = study.series.dtype.itemsize
    # A run holds a few arrays over time, and a few dozen of the size of a method's state.
    held = _ROWS_HELD * size * numbers * len(study.entries) + _STATES_HELD * carried
    if default_device().platform == "cpu":
        most = min(_CPU_CHUNK // numbers, _CPU_BYTES // held)
        most = max(most, 4 if 4 * held < memory_bytes() * _MEMORY_SHARE else 1)
    else:  # A card has a thread for each run, and needs tens of thousands to be busy.
        most = int(memory_bytes() * _MEMORY_SHARE) // held
    fitting = min(max(most, 1), 2**16)
    return min(1 << (fitting.bit_length() - 1), -(-runs // devices))


def _stream(study: Study, runs: int, share: int) -> Iterator[Any]:
    """The chunks' totals, in order."""
    settings: Any = jax.config
    x64, precision = settings.jax_enable_x64, settings.jax_default_matmul_precision
    chosen, device, snapshot = settings.jax_default_device, default_device(), Snapshot.current()
    mesh, spread = jax.sharding.get_mesh(), all_in_use()
    devices = shares_of(spread)

    def compute(first: int) -> Any:
        # A thread does not inherit the caller's settings.
        with (
            jax.enable_x64(x64),
            jax.default_device(chosen),
            jax.set_mesh(mesh),
            jax.default_matmul_precision(precision),
            compiled_afresh(),
            snapshot.in_use(),
        ):
            return jax.device_get(study.chunk(np.asarray(first, np.uint32), share, spread))

    # XLA draws and reduces largely on one core, so a lone CPU is given several chunks at a time.
    alone = device.platform == "cpu" and devices == 1
    threads = min(cores(), _MAX_THREADS) if alone else 1
    yield compute(0)
    pending: collections.deque[Future[Any]] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        for first in range(share * devices, runs, share * devices):
            pending.append(pool.submit(compute, first))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _bound(study: Study, runs: int, snapshot: Snapshot) -> np.ndarray | None:
    """It is found when it is first read, but for the truth as it stood in the study."""
    if study.density is not None:
        return None
    truth, series = study.truth, study.series
    if truth.state_quaternions or truth.observed_quaternions:
        return None
    count = min(runs, _BOUND_RUNS, max(_BOUND_NUMBERS // (series.length * truth.state_size), 16))
    batch = dataclasses.replace(series, batch=count)
    normals = jax.random.normal(study.key, (count, truth.error_size), series.dtype)
    with snapshot.in_use():
        data = simulate_series(truth, batch, batch.keys(study.key))
        variances, holds = cramer_rao.bound(truth, series, data.states, normals)
    return np.asarray(variances, float) if holds else None


@where_its_arrays_are
@with_snapshot
def monte_carlo(
    truth: AbstractModel,
    methods: Mapping[str, Any],
    *,
    runs: int,
    steps: int,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
    density: Density | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Report:
    """Measure the errors of several methods on the same simulated runs, on all devices in use.

    Args:
        truth: The model that the runs are drawn from.
        methods: By name: a method, which is given `truth` as its model; a pair (model, method);
            a model, for its default method; or the result of `fit` or `tune`.
        runs: The number of runs. Run i is run i of `simulate` with the same key, whatever
            `chunk` and the number of devices.
        steps: The length of each run.
        key: A random key.
        inputs: As in `filter`, shared by all runs.
        times: Likewise.
        density: As in `simulate`. There is then no Cramér-Rao bound.
        chunk: How many runs to hold in memory at a time. By default, what suits the device.
        progress: Whether to show a progress bar; by default only on a terminal.
    """
    check_can_simulate("truth", truth, density)
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(
            f'`methods` must be a dict by name, such as {{"ekf": kf.EKF()}}; got {methods!r}'
        )
    runs, steps = check_count("runs", runs, 2), check_count("steps", steps)
    entries = tuple(_entry(truth, name, entry) for name, entry in methods.items())
    for name, (_, method) in zip(methods, entries, strict=True):
        check_can_draw_for(f"methods[{name!r}]", method, density)
    models, quiet = [truth, *(e[0] for e in entries)], any(e[1].reads_data for e in entries)
    series = empty_series(models, steps, None, inputs, times, quiet)
    study = Study(
        truth, entries, series, check_key(key, "monte_carlo"), np.asarray(runs, np.uint32), density
    )
    if is_traced(study):
        raise TypeError(
            "monte_carlo runs its own loop and cannot be called under jit, grad or vmap"
        )

    def absorb(by_device: Running, total: Running) -> Running:
        return functools.reduce(
            Running.merged, map(Running._make, zip(*by_device, strict=True)), total
        )

    def each(function: Any, *trees: Any) -> Any:
        return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, Running))

    devices = shares_of(all_in_use())
    share, totals = _share(study, runs, chunk, devices), None
    with progress_bar("monte_carlo", runs, progress) as bar:
        for part in _stream(study, runs, share):
            totals = each(absorb, part, totals or each(lambda _: Running(0, 0.0, 0.0), part))
            bar.update(min(share * devices, runs - bar.n))
    assert totals is not None

    results = {name: Performance.of(t, runs) for name, t in zip(methods, totals[0], strict=True)}
    for name, result in results.items():
        if result.failed:
            message = f"{result.failed:,} of {runs:,} runs of {name!r} broke down and are left out"
            warn(f"{message} of its averages", RuntimeWarning)
    differences = dict(zip(itertools.combinations(methods, 2), totals[1], strict=True))
    bound = functools.partial(_bound, study, runs, Snapshot.current())
    return Report(results, differences, runs, bound)
