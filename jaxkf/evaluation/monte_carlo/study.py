"""Comparing methods on the same simulated runs, of which one number each is kept."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ...compiler.calls.meshes import shares_of, spread_of
from ...compiler.calls.snapshot import Snapshot, with_snapshot
from ...compiler.devices import (
    all_in_use,
    compiled_afresh,
    cores,
    default_device,
    memory_bytes,
    precise_jit,
    where_its_arrays_are,
)
from ...data.warnings import warn
from ...methods.default import choose_method
from ...methods.protocol import Method
from ...models import AbstractModel, LinearModel
from ...models.checks import check_count, check_key, is_traced
from ...models.densities.base import Density
from ...progress import progress_bar
from ..simulate import check_can_draw_for, check_can_simulate, simulate_series
from ..world import Source, World, example_of, is_drawn, series_for, world_of
from . import cramer_rao
from .chunks import Entry, Study
from .online_statistics import Running
from .report import Performance, Report

# Numbers in the states and observations of a chunk that stays in a CPU's cache.
_CPU_CHUNK = 2**19
_IF_BY_STEPS = 8  # times more, if a chunk holds only its sums
_CPU_BYTES, _MEMORY_SHARE = 2**27, 1 / 4
_ROWS_HELD, _STATES_HELD = 4, 24
_MAX_THREADS = 8
_BOUND_RUNS, _BOUND_NUMBERS = 2000, 2**24


def _entry(
    world: World, truth: AbstractModel, name: str, entry: Any, key: Any
) -> tuple[Source, AbstractModel, Method]:
    """Its model as given and as an example, and its method."""
    if isinstance(entry, AbstractModel) or is_drawn(entry):
        entry = entry, None
    elif hasattr(entry, "model") and hasattr(entry, "method") and not isinstance(entry, Method):
        entry = entry.model, entry.method
    source, method = entry if isinstance(entry, tuple) and len(entry) == 2 else (world.truth, entry)
    try:
        model = truth if source is world.truth else example_of("model", source, key)
        method = choose_method(model, method)
    except (TypeError, ValueError) as error:
        raise type(error)(f"methods[{name!r}]: {error}") from None
    check_can_draw_for(f"methods[{name!r}]", method, world.density or truth.density)
    return source, model, method


def _entries(world: World, truth: AbstractModel, found: dict[str, Any]) -> Iterator[Entry]:
    """With `compare`, a filter of the truth's own state is judged on what that makes of it."""
    size, has_compare = world.compared_size(truth), world.compare is not None

    def has_truths_state(source: Source, model: AbstractModel) -> bool:
        is_like = source is world.truth or size != model.state_size == truth.state_size
        return is_like or not has_compare

    spaces = [
        model.states for each, model, _ in found.values() if not has_truths_state(each, model)
    ]
    compared = spaces[0] if spaces else world.compared_space(truth)
    for name, (source, model, method) in found.items():
        is_whole = has_truths_state(source, model)
        wanted, space = (truth.state_size, truth.states) if is_whole else (size, compared)
        whose = "`truth`" if is_whole else "`compare`"
        if model.state_size != wanted:
            raise ValueError(
                f"methods[{name!r}] has a model of {model.state_size} states, which cannot be "
                f"compared with the {wanted} of {whose}"
                + "; `compare` takes the truth's state to the filter's"
                * (not has_compare)
            )
        if model.states.quaternions != space.quaternions:
            raise ValueError(
                f"methods[{name!r}] has state_quaternions={model.state_quaternions}, but {whose} "
                f"has {space.quaternions}"
            )
        errors = size - len(compared.quaternions)
        yield Entry(source, method, space, errors, compared if is_whole and has_compare else None)


def _share(study: Study, runs: int, chunk: int | None, devices: int) -> int:
    """The runs of one chunk on each device."""
    if chunk is not None:
        return -(-min(check_count("chunk", chunk), runs) // devices)
    states, observed, carried, by_steps = study.sizes()
    numbers = study.series.length * (states + max(states, observed))
    size = study.series.dtype.itemsize
    # A run holds a few arrays over time, and a few dozen of the size of a method's state.
    held = _ROWS_HELD * size * numbers * len(study.entries) + _STATES_HELD * carried
    if default_device().platform == "cpu":
        most = min(_CPU_CHUNK * (_IF_BY_STEPS if by_steps else 1) // numbers, _CPU_BYTES // held)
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


@precise_jit
def _own_bounds(study: Study, count: int) -> Any:
    """The mean bound of linear runs, each with its model known. It is the same along any path."""
    series = study.series

    def one(index: Any) -> Any:
        truth, rows = study.world.draw(*study.run_of(index), series.dtype)
        states = jnp.zeros((1, series.length, truth.state_size), series.dtype)
        return cramer_rao.bound(truth, dataclasses.replace(series, rows=rows), states, states[:, 0])

    variances, holds = jax.vmap(one)(np.arange(count, dtype=np.uint32))
    return variances.mean(0), holds.all()


def _bound(study: Study, truth: AbstractModel, runs: int, snapshot: Snapshot) -> np.ndarray | None:
    """It is found when it is first read, but for the truth as it stood in the study."""
    world, series = study.world, study.series
    if world.density is not None or not truth.is_gaussian or callable(world.compare):
        return None
    if truth.state_quaternions or truth.observed_quaternions or truth.bounds:
        return None
    count = min(runs, _BOUND_RUNS, max(_BOUND_NUMBERS // (series.length * truth.state_size), 16))
    with snapshot.in_use():
        if not (world.is_random or any(series.batched_rows)):
            batch = dataclasses.replace(series, batch=count)
            normals = jax.random.normal(study.key, (count, truth.error_size), series.dtype)
            data = simulate_series(world, batch, batch.keys(study.key))
            variances, holds = cramer_rao.bound(truth, series, data.states, normals)
        elif isinstance(truth, LinearModel) and not any(map(truth.depends_on_state, "QR")):
            variances, holds = _own_bounds(study, count)
        else:
            return None
    return np.asarray(world.compared(variances), float) if holds else None


@where_its_arrays_are
@with_snapshot
def monte_carlo(
    truth: Source,
    methods: Mapping[str, Any],
    *,
    runs: int,
    steps: int,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    times: Any = None,
    density: Density | None = None,
    compare: Any = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Report:
    """Measure the errors of several methods on the same simulated runs, on all devices in use.

    Args:
        truth: The model that the runs are drawn from, or a function of a key that returns one, so
            that each run draws its own.
        methods: By name: a method, which is given each run's true model; a pair (model, method);
            a model, for its default method; or the result of `fit` or `tune`. A model may be a
            function too, which gets the key that `truth` gets.
        runs: The number of runs. Run i is run i of `simulate` with the same key, whatever
            `chunk` and the number of devices.
        steps: The length of each run.
        key: A random key.
        inputs: As in `simulate`: shared, with a row for each run, or a function of a key.
        times: As in `filter`: shared, or with a row for each run.
        density: As in `simulate`. There is then no Cramér-Rao bound.
        compare: Indices, or a function of one state, that take the truth's state to the filters'.
            They apply to the estimates too of a filter that is given `truth`, or whose model has
            the truth's number of states and not the result's.
        chunk: How many runs to hold in memory at a time. By default, what suits the device. The
            chunks' sums are joined in float64, so float32 keeps its digits over any number of runs.
            A chunk's runs are stored only if the truth has a density or modes, is observed
            continuously, or draws more than 16 numbers a step.
        progress: Whether to show a progress bar; by default only on a terminal.
    """
    example = example_of("truth", truth, key)
    check_can_simulate("truth", example, density)
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(
            f'`methods` must be a dict by name, such as {{"ekf": kf.EKF()}}; got {methods!r}'
        )
    runs, steps = check_count("runs", runs, 2), check_count("steps", steps)
    key, world = check_key(key, "monte_carlo"), world_of(truth, example, density, inputs, compare)
    found = {name: _entry(world, example, name, entry, key) for name, entry in methods.items()}
    entries = tuple(_entries(world, example, found))
    sources, models, _ = zip((truth, example, None), *found.values(), strict=True)
    quiet = any(entry.method.reads_data for entry in entries)
    series = series_for(sources, models, steps, runs, inputs, times, key, quiet)
    # A chunk picks its own rows, so its program serves any number of runs.
    series = dataclasses.replace(
        series, batch=None, spread=spread_of(None, [], (series.rows, models))
    )
    study = Study(world, entries, series, key, np.asarray(runs, np.uint32))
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
    errors, firsts = np.empty((len(entries), runs), series.dtype), range(0, runs, share * devices)
    with progress_bar("monte_carlo", runs, progress) as bar:
        for first, (*part, scores) in zip(firsts, _stream(study, runs, share), strict=True):
            totals = each(absorb, part, totals or each(lambda _: Running(0, 0.0, 0.0), part))
            scores = scores.reshape(-1, len(entries))[: runs - first]
            errors[:, first : first + len(scores)] = scores.T
            bar.update(len(scores))
    assert totals is not None

    results = dict(zip(methods, map(Performance.of, totals[0], errors), strict=True))
    for name, result in results.items():
        if result.failed:
            message = f"{result.failed:,} of {runs:,} runs of {name!r} broke down and are left out"
            warn(f"{message} of its averages", RuntimeWarning)
    differences = dict(zip(itertools.combinations(methods, 2), totals[1], strict=True))
    bound = functools.partial(_bound, study, example, runs, Snapshot.current())
    return Report(results, differences, runs, bound, key)
