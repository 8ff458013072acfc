"""The EKF on Van der Pol's oscillator, with the built-in Runge-Kutta step and with Diffrax's."""

import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np

import jaxkf as kf
from experiments.common import parser, print_table

OSCILLATOR = kf.problems.van_der_pol()


def solved(x: jax.Array, step: kf.Step) -> jax.Array:
    """One fixed step of a third-order rule that, like ours, evaluates the drift four times."""
    term = diffrax.ODETerm(lambda t, x, _: OSCILLATOR.drift(x, step))
    options = dict(max_steps=1, adjoint=diffrax.ForwardMode(), throw=False)
    return diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, step.dt, step.dt, x, **options).ys[0]


def processor_time(call: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    jax.block_until_ready(call(*arguments))
    return time.process_time() - start


def main() -> None:
    steps = 1_000 if parser(__doc__).parse_args().quick else 20_000
    ys = kf.simulate(OSCILLATOR, steps=steps, key=jax.random.key(0)).observations
    shared = {name: getattr(OSCILLATOR, name) for name in ("R", "m0", "P0", "dt")}
    wrapped = kf.Model(f=solved, Q=np.diag([0, 0.025]), h=lambda x, step: x[:1], **shared)
    rows = []
    for name, model in {"SDEModel": OSCILLATOR, "Diffrax": wrapped}.items():
        first, *later = (processor_time(kf.filter, model, ys) for _ in range(6))
        rows.append([name, first, 1e6 * min(later) / steps])
    print_table(["solver", "first call, processor s", "processor µs a step"], rows)


if __name__ == "__main__":
    main()
