"""What a Monte Carlo study would cost on an NVIDIA card, counted without one; beside dynamax.

It also compiles every method's filter, smoother and gradient for a T4, an A100 and an H100. It
needs `pip install "jax[cuda13-local]"` and the CUDA toolkit, and says so if it lacks them.
"""

import importlib.util
import itertools
import shutil
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments import cuda
from experiments.benchmarks import peers
from experiments.benchmarks.workloads import extended
from experiments.common import parser, print_table
from jaxkf.compiler import lowering
from jaxkf.compiler.devices import in_full_precision

RUNS, STEPS = 65_536, 200
_WITHOUT_SMOOTHER = {"GainTable", "ExtendedLeastSquares", "LearnedGain"}
_TASKS = ["filter", "smoother", "gradient"]
# For the EKF's filter and gradient: the most launches, and megabytes of scratch.
LAUNCHES, SCRATCH = 20, 1_500


def ekf(quick: bool) -> list[str]:
    work, rows, faults = extended(2, STEPS), [], []
    args = np.zeros(6, np.float32), jax.ShapeDtypeStruct((RUNS, STEPS, 2), np.float32)
    # The workload's own prior has a product, which is none of the libraries' doing.
    object.__setattr__(work, "first_prior", in_full_precision(work.first_prior))
    forms = ["kernel", "XLA's loop", *["dynamax"] * bool(importlib.util.find_spec("dynamax"))]
    for form, task in itertools.product(forms[:1] if quick else forms, _TASKS):
        library = peers.dynamax if form == "dynamax" else peers.jaxkf
        choice = lowering.on_cuda if form == "kernel" else lowering.elsewhere
        with mock.patch.object(lowering, "on_cuda", choice):
            compiled, kernels = cuda.compile_for(
                "H100", peers.traceable(library, work, task), *args
            )
        found = cuda.count(compiled, STEPS)
        registers, spilled = np.max([(0, 0), *(cuda.assembled(k, "sm_90") for k in kernels)], 0)
        own = [registers, spilled] if kernels else ["", ""]
        rows.append([form, task, *(f"{round(x):,}" for x in found[:4]), *own])
        within = found.launches <= LAUNCHES and not (spilled or found.rounded_products)
        if form == "kernel" and not (within and (task == "smoother" or found[3] <= SCRATCH)):
            faults.append(f"the EKF's {task}: {found}, with {spilled} bytes spilled")
    print(f"The EKF on {RUNS:,} × {STEPS} in float32, for an H100; JAX {jax.__version__}")
    header = [
        "Launches",
        "MB moved",
        "Of that, in transposes",
        "Scratch MB",
        "Registers",
        "Spilled",
    ]
    print_table(["Form", "Task", *header], rows)
    return faults


def _models(size: int) -> tuple[kf.LinearModel, kf.Model]:
    rng = np.random.default_rng(0)
    F = 0.9 * np.linalg.qr(rng.normal(size=(size, size)))[0].astype(np.float32)
    H = rng.normal(size=(size // 2, size)).astype(np.float32)
    shared = {"Q": 0.1, "R": 1.0, "m0": np.zeros(size, np.float32), "P0": 1.0}
    f, h = (lambda x, step: F @ jnp.tanh(x)), (lambda x, step: H @ x)
    return kf.LinearModel(F=F, H=H, **shared), kf.Model(f=f, h=h, **shared)


def _cases() -> dict[str, tuple[Any, kf.Method, bool]]:
    """By name: a model, a method, and whether all its loops over time must be kernels."""
    (few_linear, few), (linear, bent), (large_linear, large) = map(_models, (2, 8, 12))
    key = jax.random.key(0)
    flow = kf.SDEModel(
        drift=-1.0, diffusion=1.0, h=1.0, R=1.0, m0=0.0, P0=1.0, observed="continuous"
    )
    curve = kf.Splines.fit(lambda x, step: jnp.tanh(x), [(-3.0, 3.0)], knots=5)
    splined = kf.Model(f=curve, h=curve, Q=0.1, R=1.0, m0=0.0, P0=1.0)
    localised = {"deterministic": True, "localization": 1.0, "distance": [[0.0], [1.0]]}
    turning = splined.replace(
        f=lambda q, step: q, h=lambda q, step: q[1], m0=[1, 0, 0, 0], state_quaternions=(0,)
    )
    return {
        "EKF, 12 states": (large, kf.EKF(), True),
        "Kalman, 12 states": (large_linear, kf.Kalman(), True),
        "Kalman": (linear, kf.Kalman(), True),
        "Kalman, diffuse": (linear.replace(diffuse=True), kf.Kalman(), True),
        "Kalman, sqrt": (linear, kf.Kalman(sqrt=True), True),
        "Kalman, parallel": (linear, kf.Kalman(parallel=True), True),
        "Kalman, stationary": (linear.replace(P0="stationary"), kf.Kalman(), True),
        "Kalman, 24 channels": (few_linear.replace(H=np.ones((24, 2), "f")), kf.Kalman(), True),
        "EKF, quaternion": (turning, kf.EKF(), True),
        "EKF, iterated": (bent, kf.EKF(3), True),
        "UKF": (bent, kf.UKF(), True),
        "CubatureKF": (bent, kf.CubatureKF(), True),
        "SecondOrderEKF": (bent, kf.SecondOrderEKF(), True),
        "SplineFilter": (splined, kf.SplineFilter(), True),
        "Robust": (bent, kf.Robust(kf.EKF()), True),
        "Truncated": (bent, kf.Truncated(kf.EKF(), 5), True),
        "IMM": (linear, kf.IMM([{}, {"Q": 1.0}], 0.9), True),
        "KalmanBucy": (flow, kf.KalmanBucy(), True),
        "GainTable": (linear, kf.GainTable([[{3: 0.5, 9: 0.2}] * 4] * 8), True),
        "ExtendedLeastSquares": (bent, kf.ExtendedLeastSquares(), True),
        "LearnedGain": (bent, kf.LearnedGain(bent, key=key), True),
        "MomentFilter": (few, kf.MomentFilter(4), False),
        "EnsembleKF": (few, kf.EnsembleKF(16), False),
        "EnsembleKF, localised": (few, kf.EnsembleKF(16, **localised), False),
        "Laplace": (few_linear, kf.Laplace(kf.Poisson()), True),
        "ParticleFilter": (few, kf.ParticleFilter(64), False),
    }


def _task(model: Any, method: kf.Method, task: str) -> Callable[..., Any]:
    def run(R: Any, ys: Any) -> Any:
        verb = kf.smooth if task == "smoother" else kf.filter
        result = verb(
            model.replace(R=R), ys, method, key=jax.random.key(0) if method.needs_key else None
        )
        return result.mean, result.cov

    # A fixed gain does not depend on R, but every method depends on the observations.
    gradient = jax.grad(lambda R, ys: jnp.sum(run(R, ys)[0] ** 2), (0, 1))
    return gradient if task == "gradient" else run


def methods(names: list[str], cards: list[str], tasks: list[str]) -> list[str]:
    cases, rows, faults, steps = _cases(), [], [], 23
    for name in names or cases:
        model, method, is_whole = cases[name]
        width = model.observation_size(kf.Step(0, 0.0, 1.0))
        ys = jax.ShapeDtypeStruct((256, steps, width), np.float32)
        row = [name]
        for task in tasks:
            if task == "smoother" and name in _WITHOUT_SMOOTHER:
                row.append("has none")
                continue
            for card in cards:
                function = _task(model, method, task)
                compiled, kernels = cuda.compile_for(card, function, np.float32(1), ys)
                found, architecture = (
                    cuda.count(compiled, steps),
                    "sm_{}{}".format(*cuda.CARDS[card][0]),
                )
                spilled = max((cuda.assembled(k, architecture)[1] for k in set(kernels)), default=0)
                if found.rounded_products or (is_whole and found.loops):
                    faults.append(f"{name}'s {task} for the {card}: {found}")
            row.append(f"{found.launches} / {found.loops} / {found.waits} / {spilled}")
        rows.append(row)
        print(*row, file=sys.stderr)
    print(f"Compiled for: {', '.join(cards)}. On the last, for {steps} steps:")
    print("launches / loops over time that XLA runs / waits in a step of those / bytes spilled")
    print_table(["Method", *tasks], rows)
    return faults


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--methods", nargs="+", default=[], help="only these rows of the table")
    flags.add_argument("--cards", nargs="+", default=list(cuda.CARDS), choices=cuda.CARDS)
    options = flags.parse_args()
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_platforms", "cpu")
    plugins = [importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)]
    if not any(plugins) or shutil.which("nvcc") is None:
        print("Skipped: this needs JAX's CUDA plugin, and the CUDA toolkit's `nvcc`.")
        return
    faults = [] if options.methods else ekf(options.quick)
    if options.quick:
        faults += methods(["EKF, 12 states"], ["T4"], ["filter"])
    else:
        faults += methods(options.methods, options.cards, _TASKS)
    if faults:
        sys.exit("\n".join(["Beyond the limits:", *faults]))


if __name__ == "__main__":
    main()
