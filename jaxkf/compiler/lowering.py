"""The form that a loop takes on each platform."""

import functools
import platform
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import jax_names
from .body import Flags
from .by_scan import batch_size, by_scalars, plain
from .fallback import attempted

# Where the test suite runs. Anywhere else one kernel is checked before any is trusted.
_TESTED_ON = {("Linux", "x86_64")}
# The most instructions for which XLA compiles a step's scalar graph in seconds.
_SMALL_STEP = 5_000
_checking = threading.Lock()


@functools.cache
def _obstacle() -> str | None:
    try:
        from .cpu.call import compiled, targets
        from .ir.trial import try_out

        targets()
        if (platform.system(), platform.machine()) not in _TESTED_ON:
            cpu = jax.local_devices(backend="cpu")[0]
            # Long enough for lanes and threads.
            try_out(functools.partial(compiled, devices=1), cpu, np.dtype(np.float32), length=4000)
    except Exception as error:
        return f"its CPU back end, which needs llvmlite, cannot be used ({error})"
    return None


def cpu_obstacle() -> str | None:
    """Why no loop can be compiled for this CPU, if so."""
    with _checking:
        return _obstacle()


def _may_have_kernels(ctx: Any) -> bool:
    """Whether the program stays in this process, and each device has whole arrays of its own."""
    axes = ctx.module_context.axis_context
    if ctx.module_context.lowering_parameters.for_export:
        return False
    if hasattr(axes, "manual_axes"):
        return set(axes.manual_axes) == set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", 1) == 1


def _results(ctx: Any) -> list[Any]:
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in ctx.avals_out]


def _batch(ctx: Any, batched: Flags) -> Any:
    return batch_size(ctx.avals_in, batched) if any(batched) else 1


def _traced(ctx: Any, form: Callable[[], Callable[..., list[Any]]]) -> Any:
    """A form of ours, traced now so that a fault in that leaves time for another; or None."""

    def trace() -> Callable[..., list[Any]]:
        closed = jax.make_jaxpr(form())(*ctx.avals_in)
        return functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)

    return attempted(trace)


def native(ctx: Any, routine: str, **options: Any) -> Callable[..., list[Any]] | None:
    """A `routine` of `cpu.call`, unless the program is to run elsewhere or be partitioned."""
    if not _may_have_kernels(ctx):
        return None
    if obstacle := cpu_obstacle():
        jax_names.warn_once(obstacle)
        return None
    from .cpu import call

    is_shared_out = hasattr(ctx.module_context.axis_context, "manual_axes")
    options["devices"] = len(jax.local_devices(backend="cpu")) if is_shared_out else 1
    return _traced(ctx, lambda: getattr(call, routine)(**options, results=_results(ctx)))


def on_cpu(ctx: Any, **loop: Any) -> Callable[..., list[Any]]:
    """A kernel of our own where there can be one."""
    batch = _batch(ctx, loop["batched"])
    kernel = None if batch == 0 else native(ctx, "compiled", **loop, batch=batch)
    return kernel or functools.partial(plain, **loop)


def on_cuda(ctx: Any, **loop: Any) -> Callable[..., list[Any]]:
    """One kernel with a thread for each sequence, if there is a card and it passes a trial."""
    from .gpu import call, cards

    batch, kernel = _batch(ctx, loop["batched"]), None
    is_wide = any(aval.dtype == np.float64 for aval in (*ctx.avals_in, *ctx.avals_out))
    if batch != 0 and _may_have_kernels(ctx) and cards.cards():
        if obstacle := cards.gpu_obstacle(np.dtype(np.float64 if is_wide else np.float32)):
            jax_names.warn_once(obstacle)
        else:
            room, results = min(map(cards.room, cards.cards())), _results(ctx)
            kernel = _traced(
                ctx, lambda: call.launched(**loop, batch=batch, results=results, room=room)
            )
    return kernel or elsewhere(ctx, **loop)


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
