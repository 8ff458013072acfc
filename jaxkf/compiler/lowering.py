"""The form that a loop takes on each platform."""

import concurrent.futures
import functools
import platform
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import jax_names
from .accelerator import by_scalars
from .body import Body, Flags, Traced, chosen
from .fallback import attempted

# Where the test suite runs. Anywhere else one kernel is checked before any is trusted.
_TESTED_ON = {("Linux", "x86_64")}
# The most instructions for which XLA compiles a step's scalar graph in seconds.
_SMALL_STEP = 5_000
_checking = threading.Lock()


def batch_size(args: Sequence[Any], batched: Flags) -> Any:
    return next((arg.shape[0] for arg in chosen(args, batched)), None)


def plain(*args: Any, body: Body, length: int, reverse: bool, batched: Flags = ()) -> list[Any]:
    """The loop by `lax.scan`."""

    def one(*args: Any) -> list[Any]:
        consts, initial, xs = body.split(args)
        function = body.step_for(consts)

        def step(carry: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
            results = function(*carry, *x)
            return list(results[: body.n_carry]), list(results[body.n_carry :])

        last, ys = lax.scan(step, initial, xs, length=length, reverse=reverse)
        return [*last, *ys]

    if not any(batched):
        return one(*args)
    varying, in_axes = body.reached(batched), [0 if flag else None for flag in batched]
    if not body.is_derivative or batch_size(args, batched) == 0:
        return jax.vmap(one, in_axes, [0 if flag else None for flag in varying])(*args)
    # The graph can tell that a change is shared where JAX cannot.
    results = jax.vmap(one, in_axes)(*args)
    return [result if flag else result[0] for result, flag in zip(results, varying, strict=True)]


def _compare_one_kernel() -> None:
    """Lanes, threads, a block and every way to call a function, against `lax.scan`."""
    from .cpu.call import compiled

    def step(matrix: Any, state: Any, row: Any) -> list[Any]:
        shift = jnp.sum(jnp.tanh(matrix @ matrix))
        state = jnp.sin(state) / 2 + jnp.arctan2(row, jnp.exp(-state)) + jnp.log(1 + shift**2)
        return [state, state]

    rng, (batch, length) = np.random.default_rng(0), (35, 4000)
    args = [rng.normal(size=s).astype(np.float32) for s in ((9, 9), (2,), (batch, length, 2))]
    body = Traced(step, args[:1], args[1:2], [args[2][0, 0]])
    loop: Any = {"body": body, "length": length, "reverse": False, "batched": (False, False, True)}
    expected = jax.jit(functools.partial(plain, **loop))(*args)
    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in expected]
    found = jax.jit(compiled(**loop, batch=batch, devices=1, results=shapes))(*args)
    if not all(np.allclose(a, b, atol=1e-3) for a, b in zip(found, expected, strict=True)):
        raise RuntimeError("a trial kernel gave wrong results on this machine")


@functools.cache
def _obstacle() -> str | None:
    def trial() -> None:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            _compare_one_kernel()

    try:
        from .cpu.call import targets

        targets()
        if (platform.system(), platform.machine()) not in _TESTED_ON:
            # Another thread is outside whatever JAX is tracing in this one.
            with concurrent.futures.ThreadPoolExecutor(1) as pool:
                pool.submit(trial).result()
    except Exception as error:
        return f"its CPU back end, which needs llvmlite, cannot be used ({error})"
    return None


def cpu_obstacle() -> str | None:
    """Why no loop can be compiled for this CPU, if so."""
    with _checking:
        return _obstacle()


def _local_devices(ctx: Any) -> int | None:
    """How many devices each run the loop on data of their own; None if XLA is to divide it."""
    axes = ctx.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        is_manual = set(axes.manual_axes) == set(axes.mesh.axis_names)
        return len(jax.local_devices(backend="cpu")) if is_manual else None
    return 1 if getattr(axes, "num_devices", 1) == 1 else None


def _traced(ctx: Any, form: Callable[[], Callable[..., list[Any]]]) -> Any:
    """A form of ours, traced now so that a fault in that leaves time for another; or None."""

    def trace() -> Callable[..., list[Any]]:
        closed = jax.make_jaxpr(form())(*ctx.avals_in)
        return functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)

    return attempted(trace)


def native(ctx: Any, routine: str, **options: Any) -> Callable[..., list[Any]] | None:
    """A `routine` of `cpu.call`, unless the program is to run elsewhere or be partitioned."""
    devices = _local_devices(ctx)
    if ctx.module_context.lowering_parameters.for_export or not devices:
        return None
    if obstacle := cpu_obstacle():
        jax_names.warn_once(obstacle)
        return None
    from .cpu import call

    results = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in ctx.avals_out]
    return _traced(ctx, lambda: getattr(call, routine)(**options, devices=devices, results=results))


def on_cpu(ctx: Any, **loop: Any) -> Callable[..., list[Any]]:
    """A kernel of our own where there can be one."""
    batch = batch_size(ctx.avals_in, loop["batched"]) if any(loop["batched"]) else 1
    kernel = None if batch == 0 else native(ctx, "compiled", **loop, batch=batch)
    return kernel or functools.partial(plain, **loop)


def elsewhere(ctx: Any, **loop: Any) -> Callable[..., list[Any]]:
    """A small step as its scalar graph, and any other as it was written."""
    program = loop["body"].program(dense=False)
    if (
        program is None
        or program.size > _SMALL_STEP
        or ctx.module_context.lowering_parameters.for_export
    ):
        return functools.partial(plain, **loop)
    scalars = _traced(ctx, lambda: functools.partial(by_scalars, program=program, **loop))
    return scalars or functools.partial(plain, **loop)
