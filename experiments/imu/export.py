"""The trained filter as C in float: written, compiled, run and measured."""

import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxkf as kf

from .estimator import Estimator
from .integrator import EMPTY, NO_ESTIMATE, NO_TURN, integrator
from .model import first_state
from .recordings import Trial

CC = os.environ.get("CC", "cc")
_PARTS = ("integrator", "kalman", "firmware")


def write(estimator: Estimator, rate: float, folder: Path) -> None:
    """The two exported parts, and the few lines of C that join them."""
    outputs = ["block", "means", "start", "is_full"]
    options = dict(directory=folder, dtype="float")
    parts = integrator(estimator.calibration, rate)
    kf.export_c(*parts, name="integrator", u=NO_ESTIMATE, outputs=outputs, **options)
    model = estimator.model(rate)
    # In C the first orientation is handed to kalman_init_at.
    model = model.replace(m0=first_state(jnp.asarray(NO_TURN), model.params))
    kf.export_c(model, kf.EKF(), name="kalman", u=np.asarray(EMPTY.flat()), outputs=[], **options)
    for name in ("firmware.h", "firmware.c", "replay.c"):
        shutil.copy(Path(__file__).with_name(name), folder)


def _shell(folder: Path, *command: object, given: bytes = b"") -> subprocess.CompletedProcess:
    done = subprocess.run(list(map(str, command)), cwd=folder, input=given, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr.decode()}")
    return done


class Run(NamedTuple):
    orientations: np.ndarray
    seconds: float
    state_bytes: int


class Program(NamedTuple):
    folder: Path
    code_bytes: int  # with the constants, without the C library
    stack_bytes: int  # of all frames together, which bounds the deepest call

    def run(self, trial: Trial) -> Run:
        given = trial.samples.astype(np.float32).tobytes()
        done = _shell(self.folder, self.folder / "replay", len(trial.samples), given=given)
        seconds, state = done.stderr.split()
        found = np.frombuffer(done.stdout, np.float32).reshape(-1, 4)
        return Run(found.astype(float), float(seconds), int(state))


def build(folder: Path, optimization: str = "-O1") -> Program:
    folder, objects = folder.resolve(), [f"{name}.o" for name in _PARTS]
    flags = [CC, "-std=c99", "-Wall", "-Wextra", "-Werror", optimization]
    _shell(folder, *flags, "-fstack-usage", "-c", *(f"{name}.c" for name in _PARTS))
    _shell(folder, *flags, "replay.c", *objects, "-lm", "-o", "replay")
    sizes = _shell(folder, "size", *objects).stdout.decode().splitlines()[1:]
    frames = [line for name in _PARTS for line in (folder / f"{name}.su").read_text().splitlines()]
    return Program(
        folder,
        sum(int(line.split()[0]) for line in sizes),
        sum(int(line.split("\t")[1]) for line in frames),
    )
