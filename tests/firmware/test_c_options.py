"""Fixed point, values set at run time, lost digits, and other processors."""

import re
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.firmware.compiled import CC, FLAGS, STRICTER, needs_compiler, run, shell

pytestmark = needs_compiler
LANDING, TABLE = kf.problems.landing(), kf.problems.landing_table()

MAIN = """
#include <stdio.h>
#include "filter.h"
int main(void)
{
    filter_state s;
    WORD row[WIDTH];
    for (long k = 0; fread(row, sizeof row, 1, stdin) == 1; k++) {
        if (k % STEPS == 0)
            filter_init(&s);
        printf("%d ", filter_step(&s, row INPUTS));
        for (int i = 0; i < FILTER_STATES; i++)
            printf("%ld ", (long)s.mean[i]);
    }
    return 0;
}
"""


def in_fixed_point(folder, model, method, dtype, ranges, ys, us=None):
    """The status and means for a batch, from C under the undefined-behaviour sanitiser."""
    header, _ = kf.export_c(model, method, folder, dtype=dtype, ranges=ranges)
    bits, text = int(dtype[1:]), header.read_text()
    size = {
        k: np.array(re.findall(rf"_{k}_RANGE_\d+ (\S+)", text), float) for k in ("MEAN", "Y", "U")
    }
    rows = np.asarray(ys) / size["Y"]
    rows = rows if us is None else np.concatenate([rows, us / size["U"]], -1)
    whole = np.where(
        np.isnan(rows), -(2**bits), np.rint(rows * 2**bits).clip(1 - 2**bits, 2**bits - 1)
    )
    macros = dict(WORD=f"int{bits + 1}_t", WIDTH=rows.shape[2], STEPS=rows.shape[1])
    macros["INPUTS"] = "" if us is None else ", row + FILTER_OBSERVED"
    (folder / "main.c").write_text(MAIN)
    options = [*FLAGS, "-fsanitize=undefined", "-fno-sanitize-recover"]
    shell(CC, *options, *STRICTER, "-c", "filter.c", cwd=folder)
    defined = [f"-D{name}={value}" for name, value in macros.items()]
    shell(CC, *options, *defined, "main.c", "filter.o", "-o", "main", cwd=folder)
    found = shell(folder / "main", input=whole.astype(f"i{(bits + 1) // 8}").tobytes())
    found = np.array(found.split(), float).reshape(*rows.shape[:2], -1)
    return found[..., 0], found[..., 1:] * size["MEAN"] / 2**bits


@pytest.mark.core("q15-0.05")
@pytest.mark.parametrize("dtype, tolerance", [("q15", 0.05), ("q31", 0.001)])
def test_the_landing_tables_error_variance_is_that_of_float(tmp_path, dtype, tolerance):
    runs = kf.simulate(LANDING, steps=300, runs=300, key=jax.random.key(0))
    status, means = in_fixed_point(tmp_path, LANDING, TABLE, dtype, [24, 4], runs.observations)
    exact = kf.filter(LANDING, runs.observations, TABLE).mean
    ratios = np.mean((means - runs.states) ** 2, 0) / np.mean((exact - runs.states) ** 2, 0)
    assert not status.any() and abs(ratios - 1).max() < tolerance
    assert not re.search(r"float|double|\d\.\d", (tmp_path / "filter.c").read_text())


def test_a_jump_across_the_whole_range_does_not_saturate(tmp_path):
    model = kf.LinearModel(F=1.0, H=1.0, Q=1.0, R=0.01, m0=-20.0, P0=1.0)
    status, means = in_fixed_point(tmp_path, model, kf.GainTable([1.0]), "q15", [24], [[[20.0]]])
    assert not status.any() and abs(means - 20) < 0.01


def driven(seed):
    rng = np.random.default_rng(seed)
    units = np.array([1e-3, 1.0, 1e4])
    F = 0.9 * np.linalg.qr(rng.normal(size=(3, 3)))[0] * units[:, None] / units
    B, b, H = rng.normal(size=(3, 1)) * units[:, None], units, rng.normal(size=(2, 3)) / units
    noise = dict(Q=np.diag(units**2), R=0.5, m0=units, P0=np.diag(units**2))
    return kf.LinearModel(F=F, B=B, b=b, H=H, D=[[1.0], [0.0]], d=[0.0, -30.0], **noise), units


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("dtype, tolerance", [("q15", 0.02), ("q31", 1e-6)])
def test_inputs_offsets_gaps_and_saturation(tmp_path, dtype, tolerance, seed):
    (model, units), rng = driven(seed), np.random.default_rng(seed)
    method = (
        kf.ExtendedLeastSquares() if seed else kf.GainTable.from_kalman(model, steps=9, segments=2)
    )
    us, ranges = rng.uniform(-1, 1, (2, 200, 1)), [*40 * units, 1.01]
    ys = np.array(
        kf.simulate(model, steps=200, runs=2, inputs=us, key=jax.random.key(0)).observations
    )
    ys[:, 7::9, : 1 + seed] = np.nan
    status, means = in_fixed_point(tmp_path, model, method, dtype, ranges, ys, us)
    assert not status.any()
    exact = np.asarray(kf.filter(model, ys, method, inputs=us).mean)
    assert_allclose(means / units, exact / units, atol=tolerance)
    wild = 1e9 * rng.choice([-1, 1], ys.shape)
    wild[:, -1, 0] = np.nan
    status, _ = in_fixed_point(tmp_path, model, method, dtype, ranges, wild, 9 * np.sign(us))
    assert (status == -2).any() and (status[0, -1] == -3) == bool(seed)


@pytest.mark.parametrize(
    "model, method, options, message",
    [
        (LANDING, None, {}, "Kalman computes its gain"),
        (kf.problems.dead_zone(), kf.ExtendedLeastSquares(), {}, "a model that is linear"),
        (LANDING.replace(b=lambda step: step.t), TABLE, {}, "the same at every step"),
        (LANDING.replace(state_angles=[0]), TABLE, {}, "takes no angles"),
        (LANDING, kf.GainTable([3.0, 0.0]), {}, "bound to fail"),
        (LANDING, TABLE, {"ranges": None}, "each of the 2 states"),
        (LANDING, TABLE, {"ranges": [0.5, 1]}, "`m0` must lie within"),
        (LANDING, TABLE, {"ranges": [1, 1e9]}, "too unequal"),
        (LANDING, TABLE, {"tunable": ["R"]}, "takes no `tunable`"),
        (LANDING, TABLE, {"dtype": "float"}, "`ranges` has no effect"),
    ],
)
def test_what_fixed_point_refuses(tmp_path, model, method, options, message):
    options = {"dtype": "q15", "ranges": [9.0] * model.state_size} | options
    with pytest.raises(ValueError, match=message):
        kf.export_c(model, method, tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_tunable_values_start_as_given_and_can_change_with_each_step(tmp_path):
    model = LANDING.replace(Q=kf.learn.diagonal([1e-5, 1e-4]), params={"idle": 1.0})
    kf.export_c(model, None, tmp_path, tunable=["R", "Q"])
    ys, noises = np.random.default_rng(0).uniform(0.1, 1, (2, 20))
    assert_allclose(run(tmp_path, ys)["mean"], kf.filter(model, ys).mean)
    start = "filter_init(&s); s.values.Q[1] = 0.5;\n"
    start += "#define filter_step(s, y) ((s)->values.R = y[1], filter_step(s, y))\n"
    found = run(tmp_path, np.stack([ys, noises], 1), start=start)
    assert_allclose(
        found["mean"], kf.filter(model.replace(R=noises, Q=np.diag([1e-5, 0.5])), ys).mean
    )
    assert (run(tmp_path, [[1.0, -9.0]], start=start)["status"] == kf.Status.INDEFINITE).all()
    for name, message in (
        ("S", "some of"),
        ("m0", "init_at"),
        ("params.idle", "no step's"),
        ("P0", "no step's"),
    ):
        with pytest.raises(ValueError, match=message):
            kf.export_c(model, None, tmp_path, tunable=[name])


@pytest.mark.parametrize("real, origin", [("float", 2000.0), ("double", 1.7e9)])
def test_a_regression_far_from_zero_is_right_or_returns_a_status(tmp_path, real, origin):
    x = origin + np.arange(60) / 12
    ys = 3 + 0.5 * (x - origin) + np.random.default_rng(0).normal(size=60)
    model = kf.LinearModel(
        F=np.eye(2),
        Q=0.0,
        H=lambda step: jax.numpy.array([[1, step.u]]),
        R=1.0,
        m0=0.0,
        P0=origin**2,
    )
    kf.export_c(model, None, tmp_path, dtype=real, u=0.0)
    found = run(tmp_path, np.stack([ys, x], 1), arguments="row[1]", real=real)
    exact = kf.filter(model, ys, kf.Kalman(sqrt=True), inputs=x, throw=False)
    trusted = np.cumsum(found["status"][:, 0]) == 0
    assert found["status"].max() == kf.Status.PRECISION_LOST
    assert (abs(found["mean"] - exact.mean) < 0.3 * exact.std)[trusted].all()


def test_constants_keep_their_digits_under_any_print_options(tmp_path):
    model = LANDING.replace(R=1 / 3, Q=1e-9 / 7)
    plain = kf.export_c(model, None, tmp_path)[1].read_text()
    with np.printoptions(legacy="1.13"):
        assert kf.export_c(model, None, tmp_path)[1].read_text() == plain
    assert repr(1 / 3) in plain and repr(1e-9 / 7) in plain


def test_optimize_chooses_whether_the_usual_step_has_a_function(tmp_path):
    ys = np.array([0.7, np.nan, 0.8, 0.6])
    for optimize in ("size", "speed"):
        source = kf.export_c(LANDING, None, tmp_path, optimize=optimize)[1].read_text()
        assert ("filter_usual" in source) == (optimize == "speed")
        assert_allclose(run(tmp_path, ys)["mean"], kf.filter(LANDING, ys).mean)


TARGETS = {
    "cortex-m4": ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"],
    "cortex-m0": ["arm-none-eabi-gcc", "-mcpu=cortex-m0"],
    "avr": ["avr-gcc", "-mmcu=atmega328p"],
}


@pytest.mark.parametrize("target", TARGETS)
def test_it_links_for_a_microcontroller(tmp_path, target):
    command = [*TARGETS[target], "-Os", *FLAGS, *["--specs=nosys.specs"] * (target != "avr")]
    if shutil.which(command[0]) is None:
        pytest.skip(f"there is no {command[0]}")
    angle = kf.LinearModel(F=1.0, Q=0.1, H=1.0, R=1.0, m0=0.0, P0=1.0, observed_angles=[0])
    kf.export_c(angle, None, tmp_path, name="angle", dtype="float")
    kf.export_c(LANDING, TABLE, tmp_path, name="whole", dtype="q15", ranges=[24, 4])
    (tmp_path / "main.c").write_text("int main(void) { return 0; }\n")
    shell(*command, "main.c", "angle.c", "whole.c", "-lm", cwd=tmp_path)
    # No helper for floating point is called.
    assert not re.search(
        r"aeabi_[fd]|[sd]f\d", shell(*command, "-S", "whole.c", "-o-", cwd=tmp_path)
    )
    if target == "avr":
        kf.export_c(angle, None, tmp_path, name="angle", dtype="double")
        with pytest.raises(AssertionError, match="double is too narrow"):
            shell(*command, "-c", "angle.c", cwd=tmp_path)
