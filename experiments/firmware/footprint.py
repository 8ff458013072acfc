"""The flash, stack and instructions of exported filters on a Cortex-M, counted in an emulator."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxkf as kf
from experiments.common import parser, print_table
from experiments.firmware import emulator
from experiments.imu.calibration import Calibration
from experiments.imu.estimator import integrate
from experiments.imu.integrator import NO_TURN
from experiments.imu.model import block_model, first_guess, first_state, observations
from experiments.imu.recordings import simulated

STEPS = 12


class Case(NamedTuple):
    model: Any
    ys: np.ndarray
    inputs: np.ndarray | None = None
    times: bool = False
    outputs: list[str] | None = None


def inertial(is_full: bool) -> Case:
    options = dict(velocity_std=0.1, antenna=[0.1, 0.2, 0.3]) if is_full else {}
    model, rng = (
        kf.problems.inertial(dt=0.01, orientation=NO_TURN, **options),
        np.random.default_rng(0),
    )
    readings = np.array([0, 0, 0, 0, 0, 9.8]) + rng.normal(0, 0.1, (STEPS, 6))
    return Case(model, rng.normal(0, 0.1, (STEPS, 6 if is_full else 3)), readings, is_full)


def attitude() -> Case:
    """The Kalman part of `imu_attitude.py`. No weight is zero, as none is after training."""
    trial, rng = simulated(0), np.random.default_rng(0)
    _, blocks, size = integrate(Calibration(), trial)
    params = kf.learn.values(first_guess(np.array([20.0, -40.0])))
    for name in ("powers", "output", "east", "iron"):
        params[name] = rng.normal(0, 0.01, np.shape(params[name]))
    model = block_model(params, size / trial.rate)
    start = kf.problems.level_and_north(*np.split(trial.samples[0, 3:], 2))
    model = model.replace(m0=first_state(start, model.params))
    return Case(model, observations(blocks[:STEPS], size / trial.rate), blocks[:STEPS], outputs=[])


def simulation(model: Any) -> Case:
    return Case(
        model, np.array(kf.simulate(model, steps=STEPS, key=jax.random.key(0)).observations)
    )


def measure(case: Case, optimize: str | None, folder: Path) -> tuple[int, int, int, int]:
    """Flash, stack, and the most instructions of a step that sees nothing, and that sees all."""
    model, ys, inputs, times, outputs = case._replace(ys=case.ys.copy())
    ys[1::2], width = np.nan, ys.shape[1]
    u = None if inputs is None else inputs[0]
    options = dict(dtype="float", u=u, times=times, outputs=outputs, optimize=optimize)
    _, source = kf.export_c(model, None, folder, **options)
    rows, arguments = (ys, "") if u is None else (np.c_[ys, inputs], f"row + {width}")
    arguments += f", {float(model.dt)}f" * times
    run = emulator.emulate(source, rows.astype(np.float32), model.state_size, arguments)
    expected = np.asarray(kf.filter(model, ys, inputs=inputs).mean)
    np.testing.assert_allclose(run.means, expected, atol=1e-4 * np.abs(expected).max())
    return run.flash, run.stack, run.instructions[1::2].max(), run.instructions[2::2].max()


def tables(folder: Path) -> None:
    model, table = kf.problems.landing(), kf.problems.landing_table()
    ys, rows = simulation(model).ys, []
    for dtype, word in (("float", np.float32), ("q15", np.int16), ("q31", np.int32)):
        ranges = None if dtype == "float" else [24.0, 4.0]
        _, source = kf.export_c(model, table, folder, dtype=dtype, ranges=ranges)
        given = (ys if ranges is None else ys / 50 * np.iinfo(word).max).astype(word)
        run = emulator.emulate(source, given, 2, flags=emulator.CORTEX_M0)
        rows.append([dtype, run.flash, run.stack, run.instructions[1:].max()])
    print("The landing table on a Cortex-M0")
    print_table(["dtype", "flash", "stack", "instructions"], rows)


def main() -> None:
    options = parser(__doc__).parse_args()
    if not emulator.is_available():
        print(f"Skipped: this needs {emulator.NEEDS}.")
        return
    cases = {"ranging": simulation(kf.problems.ranging())}
    if not options.quick:
        cases |= {
            "inertial": inertial(False),
            "full inertial": inertial(True),
            "attitude": attitude(),
        }
    with tempfile.TemporaryDirectory() as scratch:
        rows = [
            [name, optimize, *measure(case, optimize, Path(scratch))]
            for name, case in cases.items()
            for optimize in ("size", "speed")
        ]
        print("On a Cortex-M4F")
        print_table(["filter", "optimize", "flash", "stack", "with a gap", "with a fix"], rows)
        tables(Path(scratch))


if __name__ == "__main__":
    main()
