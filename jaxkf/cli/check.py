"""`jaxkf check`: what is installed, and whether the default device answers rightly."""

import argparse
import contextlib
import platform
import time
from importlib import metadata
from typing import Any

import jax
import numpy as np

from .. import __version__, filter, problems, smooth
from ..compiler.devices import cores, default_device
from ..compiler.gpu.cards import cards, gpu_obstacle
from ..compiler.lowering import cpu_obstacle
from ..compiler.scan import is_fusing, unfused
from ..models.checks import check_count

_PACKAGES = (
    "jax",
    "jaxlib",
    "jax-cuda12-plugin",
    "jax-cuda13-plugin",
    "llvmlite",
    "equinox",
    "numpy",
)
_STEPS, _TASKS = 200, ("filter", "smoother", "gradient")
# Of the largest value. TF32, whose products have ten bits, would exceed the first.
_TOLERANCES = {"float32": 3e-4, "float64": 1e-9}


def register(commands: Any) -> None:
    parser = commands.add_parser("check", help="test this installation and its default device")
    parser.add_argument("--runs", type=int, default=1024, help="how many sequences to filter")
    parser.set_defaults(run=run, uses_devices=True)


def _back_end(device: Any) -> str:
    if not is_fusing():
        return "jax.lax.scan, as JAXKF_FUSE=0 or this version of JAX demands"
    if device.platform == "gpu" and cards():
        if obstacle := gpu_obstacle(np.dtype("f")) or gpu_obstacle(np.dtype("d")):
            return f"jax.lax.scan, because {obstacle}"
        return "one kernel each, with a thread for each sequence"
    if device.platform != "cpu":
        return "each small step as scalars inside jax.lax.scan"
    if obstacle := cpu_obstacle():
        return f"jax.lax.scan, because {obstacle}"
    return f"LLVM kernels on {cores()} cores"


def _describe(device: Any) -> None:
    installed = {
        d.name.lower().replace("_", "-"): d.version for d in metadata.distributions() if d.name
    }
    versions = [f"{name} {installed[name]}" for name in _PACKAGES if name in installed]
    print(f"jaxkf {__version__}, {', '.join(versions)}")
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(f"Devices: {', '.join(f'{each} ({each.device_kind})' for each in jax.devices())}")
    print(f"Default: {device}; its loops run as {_back_end(device)}\n", flush=True)


def _measure(
    task: str, device: Any, ys: np.ndarray, is_reference: bool
) -> tuple[list[np.ndarray], float, float]:
    """The task's results on a device, and the seconds of its first and its second call."""
    model = problems.ranging()

    def estimate(scale: Any, ys: Any) -> Any:
        verb = smooth if task == "smoother" else filter
        result: Any = verb(model.replace(R=scale * model.R), ys)
        return result.log_likelihood.sum(), result.mean, result.cov

    function = jax.jit(
        jax.grad(lambda *args: estimate(*args)[0]) if task == "gradient" else estimate
    )
    seconds, args = [], jax.device_put((np.ones((), ys.dtype), ys), device)
    with unfused() if is_reference else contextlib.nullcontext(), jax.default_device(device):
        for _ in range(2):
            start = time.perf_counter()
            results = jax.block_until_ready(function(*args))
            seconds.append(time.perf_counter() - start)
    return list(map(np.asarray, jax.tree.leaves(results))), seconds[0], seconds[1]


def _ranges(runs: int) -> np.ndarray:
    """The distances to two beacons of vehicles that drive straight from the model's prior mean."""
    model, rng = problems.ranging(), np.random.default_rng(0)
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        path = filter(model, np.full((_STEPS, 2), np.nan)).mean
        exact = np.asarray(jax.vmap(lambda x: model.h(x, None))(path))  # type: ignore[arg-type]
    return exact[None] + rng.normal(0, 0.5, (runs, _STEPS, 2))


def run(options: argparse.Namespace) -> None:
    device, cpu = default_device(), jax.local_devices(backend="cpu")[0]
    ys = _ranges(check_count("--runs", options.runs))
    _describe(device)
    print(f"An EKF on {options.runs:,} runs of {_STEPS} steps, against jax.lax.scan on the CPU:")
    print("                   difference   first call, s    then, ms   reference: s       ms")
    failed = []
    for dtype, tolerance in _TOLERANCES.items():
        for task in _TASKS:
            with jax.enable_x64(dtype == "float64"):
                found, first, later = _measure(task, device, ys.astype(dtype), False)
                expected, their_first, their_later = _measure(task, cpu, ys.astype(dtype), True)
            pairs = zip(found, expected, strict=True)
            error = np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs])
            failed += [] if error <= tolerance else [f"the {dtype} {task}"]
            print(
                f"{dtype:9}{task:9}{error:11.1e}{first:16.2f}{1e3 * later:12.1f}{their_first:15.2f}"
                f"{1e3 * their_later:9.1f}",
                flush=True,
            )
    if failed:
        raise ValueError(f"{device} differs from the reference in {', '.join(failed)}")
    print("All agree.")
