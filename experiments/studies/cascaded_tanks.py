"""The cascaded tanks benchmark: physics and splines, learned by the error of a free simulation.

The recording is `dataBenchmark.csv` of nonlinearbenchmark.org, by Schoukens and others. A pump
fills an upper tank, which drains into a lower one; either can overflow. Every choice is made on the
training record. Without a file, both records are simulated.
"""

import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments.common import panels, parser, print_table, save
from jaxkf import learn

LEAD = 50  # samples of the test record that may set the state
FULL_SCALE = 10.0  # volts
BOX = np.array([[0, 2.9], [1, FULL_SCALE]])  # the states that the training record covers


class Record(NamedTuple):
    pump: np.ndarray
    level: np.ndarray


def ramp(x: Any, width: float) -> Any:
    """max(x, 0) with a rounded corner. A sharp one would make the EKF's likelihood jump."""
    return (x + jnp.sqrt(x * x + width * width)) / 2


def tanks(x: Any, step: kf.Step) -> Any:
    """The upper level is a share of the tank's height, and the lower one is in volts."""
    p, (upper, lower) = step.params, x
    filled = upper + p["pump"] * (step.u - p["least"]) - p["upper"] * upper
    spill = ramp(filled - 1, 0.01)
    # What arrives now left the upper tank some steps ago.
    earlier = upper - p["delay"] * (filled - spill - upper)
    drain = p["lower"] * jnp.sqrt(ramp(lower - p["outlet"], 1e-3))
    lower += p["pipe"] * p["upper"] * earlier + p["spill"] * spill - drain
    return jnp.stack([filled - spill, lower - ramp(lower - p["brim"], 0.05)])


def itself(x: Any, step: kf.Step) -> Any:
    return x


class Sensor(eqx.Module):
    """A function of the lower level, which saturates."""

    response: Any = itself

    def __call__(self, x: Any, step: kf.Step) -> Any:
        volts = self.response(x[1:], step)
        return volts - ramp(volts - FULL_SCALE, 0.02)


class Penalty(eqx.Module):
    """It keeps the correction of the dynamics small, and that of the sensor smooth and centred."""

    weight: Any

    def __call__(self, model: kf.Model, method: Any) -> Any:
        moves, senses = (r.correction.function.coefficients for r in (model.f, model.h.response))
        smooth = 3e-3 * jnp.sum(jnp.diff(senses) ** 2) + 1e-2 * jnp.sum(senses) ** 2
        return self.weight * jnp.sum(moves**2) + smooth


def first_state(level: float) -> learn.Learnable:
    return learn.free([0.5, level], scale=[0.2, 1.0])


def physics(level: float) -> kf.Model:
    rates = dict(pump=0.02, upper=0.03, pipe=14.0, spill=8.0, lower=0.14)
    levels = dict(least=2.0, outlet=2.5, brim=10.3, delay=1.0)
    params = {name: learn.positive(value) for name, value in rates.items()}
    params |= {name: learn.free(value, scale=0.5) for name, value in levels.items()}
    return kf.Model(f=tanks, h=Sensor(), params=params, m0=first_state(level), Q=0, R=1, P0=0)


def with_splines(model: kf.Model) -> kf.Model:
    response = kf.Residual.splines(itself, BOX[:, 1], knots=16, power=1, scale=1.0)
    return model.replace(f=kf.Residual.splines(tanks, BOX, scale=[0.003, 0.03]), h=Sensor(response))


@eqx.filter_jit
def simulated(model: kf.Model, pump: np.ndarray) -> Any:
    quiet = learn.values(model).replace(Q=0.0, R=0.0, P0=0.0)
    return kf.simulate(quiet, steps=len(pump), inputs=pump, key=jax.random.key(0)).observations[
        :, 0
    ]


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def cross_validated(model: kf.Model, train: Record, folds: int, **options: Any) -> float:
    """The error on each block of the record, of a model that was fitted to the other blocks."""
    block = np.arange(len(train.level)) * folds // len(train.level)
    hidden = (block == np.arange(folds)[:, None]) & (np.arange(len(block)) >= 20)
    ys = np.where(hidden, np.nan, train.level)[:, :, None]
    fits = kf.fit(model, ys, inputs=train.pump, horizon="all", separate=True, **options)
    runs = np.array([simulated(fitted.model, train.pump) for fitted in fits])
    return rms((runs - train.level)[hidden])


def on_test(model: kf.Model, test: Record) -> np.ndarray:
    """The simulation, from the first state that best explains the first samples."""
    fixed = learn.values(model).replace(m0=first_state(test.level[0]), Q=0.0, R=1.0, P0=0.0)
    started = kf.fit(fixed, test.level[:LEAD], inputs=test.pump[:LEAD], horizon="all")
    return np.asarray(simulated(started.model, test.pump))


def synthetic(seed: int, steps: int) -> Record:
    rng, t = np.random.default_rng(seed), np.arange(steps)[:, None]
    pump = 2.9 + 0.4 * np.sin(t * np.linspace(0.02, 0.12, 8) + 7 * rng.random(8)).sum(1)
    level = np.asarray(simulated(physics(5.0), pump))
    return Record(pump, level + 0.1 * np.sin(level) + 0.02 * rng.normal(size=steps))


def draw(test: Record, runs: dict[str, np.ndarray], folder: Path) -> None:
    figure, (above, below) = panels(2, 1, sharex=True)
    figure.set_size_inches(9.2, 5.2)
    minutes = np.arange(len(test.level)) * 4 / 60
    above.plot(minutes, test.level, "k", linewidth=2.5, label="recorded")
    for name, run in runs.items():
        above.plot(minutes, run, linewidth=1, label=name)
        below.plot(minutes, run - test.level, linewidth=1)
    above.set(ylabel="lower level, V")
    below.set(xlabel="minutes of the test record", ylabel="simulated less recorded, V")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    save(figure, folder, "cascaded_tanks")


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("data", nargs="?", type=Path, help="the path of dataBenchmark.csv")
    options = flags.parse_args()
    if options.data is None:
        train, test = (synthetic(seed, 200 if options.quick else 1024) for seed in (0, 1))
    else:
        columns = np.genfromtxt(options.data, delimiter=",", skip_header=1, usecols=range(4)).T
        train, test = Record(*columns[::2]), Record(*columns[1::2])
    limit: dict[str, Any] = {"iterations": 10} if options.quick else {}
    warnings.simplefilter("ignore" if options.quick else "default", kf.ConvergenceWarning)
    rows, runs = [], {}

    def study(name: str, model: kf.Model, held_out: Any = "", **how: Any) -> kf.Model:
        start = time.perf_counter()
        fitted = kf.fit(model, train.level, inputs=train.pump, statistics=False, **limit, **how)
        seconds, count = time.perf_counter() - start, sum(raw.size for raw in learn.raws(model))
        iterations = f"{len(fitted.history) - 1}{'' if fitted.converged else ', not converged'}"
        runs[name] = on_test(fitted.model, test)
        errors = simulated(fitted.model, train.pump) - train.level, (runs[name] - test.level)[LEAD:]
        rows.append([name, count, iterations, seconds, rms(errors[0]), held_out, rms(errors[1])])
        return fitted.model

    plain, folds = physics(train.level[0]), 8
    if not options.quick:
        noise = dict(Q=learn.diagonal([1e-4, 1e-2]), R=learn.positive(1e-2), P0=1e-2)
        study("physics, likelihood", plain.replace(**noise))
    held_out = cross_validated(plain, train, folds, **limit)
    flexible = with_splines(study("physics, simulation", plain, held_out, horizon="all"))
    penalties = [Penalty(np.array(weight)) for weight in (3e-3, 3e-2, 3e-4)]
    scores = [np.nan]
    if not options.quick:
        scores = [cross_validated(flexible, train, folds, penalty=each) for each in penalties]
        print_table(
            ["Penalty", "Held out"],
            [[float(p.weight), s] for p, s in zip(penalties, scores, strict=True)],
        )
    best = int(np.argmin(scores))
    study(
        "with splines, simulation", flexible, scores[best], horizon="all", penalty=penalties[best]
    )
    print("RMS errors of a free simulation, in volts")
    print_table(
        ["Model, loss", "Values", "Iterations", "Seconds", "Train", "Held out", "Test"], rows
    )
    if options.data is not None:
        draw(test, runs, options.out)


if __name__ == "__main__":
    main()
