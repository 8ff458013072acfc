"""Learn an attitude filter from recorded trials, and set it beside VQF on trials it has not seen.

    python experiments/imu_attitude.py FOLDER [--out OUT]
    python experiments/imu_attitude.py FOLDER --apply OTHER --out OUT

FOLDER has a NAME.npz for each trial, as docs/studies/attitude.md describes. The first form prints
the cross-validated table, and exports the filter that is trained on all trials to C. The second
trains on all of FOLDER, and writes the online orientations for each trial of OTHER to OUT/NAME.npy.
"""

import argparse
import functools
import importlib.util
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np

if not __package__:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from experiments.common import print_table
from experiments.imu import baselines, export
from experiments.imu.calibration import Calibration, Evidence, evidence
from experiments.imu.estimator import Estimator
from experiments.imu.recordings import Trial, read_folder, score, simulated
from experiments.imu.training import Course, scored_blocks

FOLDS = 3


def arguments(given: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=Path, nargs="?", help="the trials, with their true orientations")
    add("--apply", type=Path, metavar="OTHER", help="a folder of trials to estimate")
    add("--out", type=Path, help="the folder for those estimates, or else for the C")
    add("--iterations", type=int, help="of training, by default 100; with 0 it only calibrates")
    add("--quick", action="store_true", help="made-up trials, no smoother and no C; 0 iterations")
    options = parser.parse_args(given)
    if options.iterations is None:
        options.iterations = 0 if options.quick else 100
    if options.iterations < 0:
        parser.error("--iterations must not be negative")
    if options.quick == (options.folder is not None):
        parser.error("give either FOLDER or --quick")
    if options.apply and not options.out:
        parser.error("--apply needs --out")
    if not options.apply and not importlib.util.find_spec("vqf"):
        parser.error("the table needs VQF: pip install vqf")
    try:
        made_up = options.quick and [simulated(seed) for seed in range(FOLDS)]
        options.trials = made_up or read_folder(options.folder)
        options.others = options.apply and read_folder(options.apply, with_truth=False)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if len(rates := {round(trial.rate, 2) for trial in options.trials}) > 1:
        parser.error(f"the trials to learn from must have one sampling rate, got {sorted(rates)}")
    if not options.apply and len(options.trials) < FOLDS:
        parser.error(f"cross-validation needs at least {FOLDS} trials")
    return options


def cross_validate(
    trials: list[Trial], found: list[Evidence], iterations: int, quick: bool
) -> None:
    """Every third trial is held out in turn. All that is fitted is fitted to the rest."""
    scores: dict[str, dict[str, float]] = {}
    for fold in range(FOLDS):
        print(f"Fold {fold + 1} of {FOLDS}", file=sys.stderr, flush=True)
        rest = [k for k in range(len(trials)) if k % FOLDS != fold]
        seen = [trials[k] for k in rest]
        course = Course(seen, [found[k] for k in rest], scored_blocks(trials))
        known, guess = course.calibration, course.untrained()
        delay, tries = known.gyroscope_delay, 20 if quick else 70
        rivals: dict[str, Callable[[Trial], np.ndarray]] = {
            "VQF, defaults": baselines.VQF(),
            "VQF, tuned, with our delay": baselines.tuned(seen, delay, tries),
            "VQF, tuned, with all our calibration": baselines.tuned(seen, delay, tries, known),
            "Ours, untuned and uncalibrated": Estimator(Calibration(), guess.params),
            "Ours, untuned": guess,
        }
        ours = course.trained(iterations)
        if iterations:
            rivals["Ours, trained without the network"] = course.trained(iterations, network=False)
            rivals["Ours, trained"] = ours
        if not quick:
            rivals["Offline: VQF, defaults"] = functools.partial(baselines.VQF(), smooth=True)
            rivals["Offline: ours, smoothed"] = functools.partial(ours, smooth=True)
        for trial in trials[fold::FOLDS]:
            scores[trial.name] = {name: score(trial, run(trial)) for name, run in rivals.items()}

    names = list(scores[trials[0].name])
    table = np.array([[scores[trial.name][name] for trial in trials] for name in names])
    print("RMS error in degrees on held-out trials\n")
    rows = [
        [name, f"{row.mean():.2f}", f"{row.mean() / table[0].mean():.2f}", f"{np.median(row):.2f}"]
        for name, row in zip(names, table, strict=True)
    ]
    print_table(["Filter", "Mean", "Ratio to VQF's", "Median"], rows)
    rows = [[t.name, *(f"{x:.2f}" for x in row)] for t, row in zip(trials, table.T, strict=True)]
    print_table(["Trial, for each filter above", *map(str, range(1, len(names) + 1))], rows)


def report_c(estimator: Estimator, trials: list[Trial], folder: Path) -> None:
    export.write(estimator, trials[0].rate, folder)
    if not (shutil.which(export.CC) and shutil.which("size")):
        print("The C was not measured: that needs a C compiler and `size`.")
        return
    program = export.build(folder)
    runs = [program.run(trial) for trial in trials]
    in_c = [score(trial, run.orientations) for trial, run in zip(trials, runs, strict=True)]
    in_jax = [score(trial, estimator(trial)) for trial in trials]
    each = sum(run.seconds for run in runs) / sum(len(trial.samples) for trial in trials)
    rows = [
        ["Mean score in JAX, float64", f"{np.mean(in_jax):.4f}"],
        ["Mean score in C, float", f"{np.mean(in_c):.4f}"],
        ["Largest difference on a trial", f"{np.abs(np.subtract(in_c, in_jax)).max():.4f}"],
        ["Mean time for a sample, ns", round(each * 1e9)],
        ["Code, bytes", program.code_bytes],
        ["Stack, bytes", program.stack_bytes],
        ["State, bytes", runs[0].state_bytes],
    ]
    print_table(["Trained on all trials, and run on the same", ""], rows)


def main(given: Sequence[str] | None = None) -> None:
    options = arguments(given)
    jax.config.update("jax_enable_x64", True)
    trials, began = options.trials, (time.perf_counter(), time.process_time())
    found = [evidence(trial) for trial in trials]
    estimator = Course(trials, found, scored_blocks(trials)).trained(options.iterations)
    seconds, cpu = np.subtract((time.perf_counter(), time.process_time()), began)
    done = "Trained" if options.iterations else "Calibrated"
    print(f"{done} on {len(trials)} trials in {seconds:.0f} s ({cpu:.0f} s of CPU)\n", flush=True)
    if options.apply:
        options.out.mkdir(parents=True, exist_ok=True)
        for trial in options.others:
            np.save(options.out / f"{trial.name}.npy", estimator(trial))
        print(f"Wrote {len(options.others)} files to {options.out}")
        return
    cross_validate(trials, found, options.iterations, options.quick)
    if not options.quick:
        with tempfile.TemporaryDirectory() as scratch:
            report_c(estimator, trials, options.out or Path(scratch))


if __name__ == "__main__":
    main()
