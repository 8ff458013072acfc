"""The runs that the checkpoints in this folder hold, each stopped before its end.

`python -m tests.released.checkpoints 2` writes those of format 2 that are missing. Those of format
1 were written by the release that had that format. No file is ever written again.
"""

import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import optax

import jaxkf as kf
from jaxkf import learn
from jaxkf.learning.optimizers.history import Record

FLOWS = np.asarray(kf.problems.nile()[1])


def level(**changes):
    given = dict(F=1.0, H=1.0, Q=learn.positive(100.0), R=learn.positive(1e3), diffuse=True)
    return kf.LinearModel(**given | changes)


def every_mark():
    return kf.LinearModel(
        F=learn.bounded([[0.9, 0.3], [0.1, 0.6]], -1.0, 1.1),
        H=learn.free([[0.6, 1.1]]),
        Q=learn.covariance([[0.3, 0.1], [0.1, 0.7]]),
        R=learn.diagonal([2.0]),
        m0=np.zeros(2),
        P0=1.0,
    )


def arguments(name):
    """The verb and its arguments. The files hold 3 iterations, or 5 of a round of 12."""
    if name == "tune":
        model = level(diffuse=False, m0=0.0, P0=1.0)
        truth = model.replace(Q=1e3, R=1e3)
        return kf.tune, dict(model=model, truth=truth, steps=20, runs=4, key=jax.random.key(3))
    windows = dict(window=20, batch_size=2, validation=0.2, key=jax.random.key(1))
    own = {
        "lbfgs": {},
        "adam": dict(optimizer=optax.adam(0.2)),
        "em": dict(optimizer="em"),
        "windows": dict(model=every_mark(), ys=FLOWS / 100 - 9, **windows),
    }
    return kf.fit, dict(model=level(), ys=FLOWS, statistics=False) | own[name]


def path_of(name, version):
    return Path(__file__).with_name(f"checkpoint_{version}_{name}.npz")


def _write(name, path):
    verb, given = arguments(name)
    log = Record.log

    def until_interrupted(record, loss):
        if len(record.history) > 5:
            raise KeyboardInterrupt
        log(record, loss)

    with mock.patch.object(Record, "log", until_interrupted), warnings.catch_warnings():
        warnings.simplefilter("ignore", kf.ConvergenceWarning)
        verb(**given, iterations=12 if "key" in given else 3, checkpoint=path)


NAMES = "lbfgs", "adam", "em", "windows", "tune"

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in NAMES:
        if not (path := path_of(name, sys.argv[1])).exists():
            _write(name, path)
