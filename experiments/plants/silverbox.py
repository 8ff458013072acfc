"""The Silverbox benchmark: a linear black box and its corrections, learned by free simulation.

The recording is `SNLS80mV.mat` of nonlinearbenchmark.org, by Wigren and Schoukens: a circuit that
obeys Duffing's equation. Each model is fitted to the first 70% of the training record, and the rest
of that record chooses the one to refit on all of it. Without a file, all records are simulated.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.io import loadmat

import jaxkf as kf
from experiments.common import parser, print_table

LEAD = 50  # samples of a test that are not scored
SETTLING = 200  # samples in which a simulation forgets its start, and which a fit leaves out
SPANS = {"train": (40650, 105712), "multisine": (105712, 127400), "arrow": (100, 40575)}


class Record(NamedTuple):
    u: np.ndarray
    y: np.ndarray


def recorded(path: Path) -> list[Record]:
    file = loadmat(path)
    return [Record(*(file[v].ravel()[a:b] for v in ("V1", "V2"))) for a, b in SPANS.values()]


def synthetic(seed: int, steps: int) -> Record:
    rng, y = np.random.default_rng(seed), np.zeros(steps)
    u = 0.02 * rng.normal(size=steps)
    for k in range(2, steps):
        y[k] = 1.46 * y[k - 1] - 0.93 * y[k - 2] - 1.5 * y[k - 1] ** 3 + 0.4 * u[k - 1]
    return Record(u, y + 1e-4 * rng.normal(size=steps))


@eqx.filter_jit
def simulated(model: Any, u: np.ndarray) -> Any:
    quiet = kf.learn.values(model).replace(Q=0.0, R=0.0, P0=0.0)
    return kf.simulate(quiet, steps=len(u), inputs=u, key=jax.random.key(0)).observations[:, 0]


def millivolts(model: Any, record: Record, first: int, before: np.ndarray) -> float:
    """The error from sample `first` on. The inputs `before` the record set its first state."""
    errors = np.asarray(simulated(model, np.append(before, record.u)))[len(before) :] - record.y
    return 1e3 * float(np.sqrt(np.mean(errors[first:] ** 2)))


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("data", nargs="?", type=Path, help="the path of SNLS80mV.mat")
    options = flags.parse_args()
    if options.data is None:
        train, *tests = (synthetic(seed, 1000 if options.quick else 10_000) for seed in range(3))
    else:
        train, *tests = recorded(options.data)
    cut, rest = int(0.7 * len(train.y)), np.full(SETTLING, train.u.mean())
    whole = Record(train.u, np.where(np.arange(len(train.y)) < SETTLING, np.nan, train.y))
    first = Record(whole.u[:cut], whole.y[:cut])
    corrections: dict[int, list[tuple[Any, dict[str, Any]]]] = {
        2: [
            (kf.Residual.polynomial, {}),
            (kf.Residual.splines, {"knots": 8}),
            (kf.Residual.network, {"hidden": 8, "key": jax.random.key(0)}),
        ],
        3: [(kf.Residual.polynomial, {})],
    }
    if options.quick:
        corrections = {2: corrections[2][:1]}
    # The corrections stop at a limit of iterations, which all share.
    warnings.simplefilter("ignore", kf.ConvergenceWarning)
    limit, rows, models = 10 if options.quick else 600, [], []

    def study(name: str, make: Callable[[], Any], record: Record) -> Any:
        wall, cpu = time.perf_counter(), time.process_time()
        start = make().replace(Q=0.0, R=0.0)
        model = kf.fit(start, record.y, inputs=record.u, horizon="all", iterations=limit).model
        seconds = time.process_time() - cpu, time.perf_counter() - wall
        count = sum(raw.size for raw in kf.learn.raws(start))
        scores = [millivolts(model, test, LEAD, rest) for test in tests]
        # The multisine begins in mid-swing, where the training record ends.
        scores.append(millivolts(model, tests[0], LEAD, train.u[-SETTLING:]))
        held_out = millivolts(model, train, cut, rest) if record is first else ""
        rows.append([name, start.state_size, count, *seconds, held_out, *scores])
        models.append(model)
        return model

    for order, kinds in corrections.items():
        linear = study("linear", partial(kf.problems.state_space, first.y, first.u, order), first)
        for kind, settings in kinds:
            make = partial(linear.with_residual, kind, first.y, first.u, **settings)
            study(kind.__name__, make, first)
    best = np.nanargmin([row[5] for row in rows])
    study(f"{rows[best][0]}, chosen and refitted", lambda: models[best], whole)
    print("RMS errors of a free simulation, in mV")
    columns = ["Model", "Order", "Values", "CPU s", "Wall s", "Held out", "Multisine", "Arrow"]
    print_table([*columns, "Multisine, run in"], rows)


if __name__ == "__main__":
    main()
