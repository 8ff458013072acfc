"""What `export_c` refuses, and what it does with users' text and files."""

import re
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests.firmware.compiled import CC, needs_compiler, run

LEVEL = kf.LinearModel(F=1.0, H=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0)


def with_f(f, size=2):
    return kf.Model(f=f, Q=1.0, h=lambda x, step: x[0], R=1.0, m0=np.ones(size), P0=1.0)


def until_small(x, step):
    return jax.lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x)


@pytest.mark.parametrize(
    ("model", "method", "options", "message"),
    [
        (with_f(until_small), None, {}, r"`while` at .*test_c_arguments.py:\d+"),
        (with_f(lambda x, step: jnp.linalg.eigvalsh(jnp.outer(x, x))), None, {}, "`eigh`"),
        (LEVEL, kf.ParticleFilter(10), {}, "ParticleFilter .* random numbers"),
        (LEVEL.replace(m0=np.zeros(500)), None, {}, "500 states.* limit is 128"),
        (LEVEL.replace(H=np.ones((129, 1))), None, {}, "129 observed.* limit is 128"),
        (with_f(lambda x, step: x * jnp.zeros(10**8).sum()), None, {}, "more than 1,000,000"),
        (LEVEL, kf.GainTable([3.0]), {}, "bound to fail: .* grow without bound"),
        (LEVEL, kf.GainTable([0.5]), {"outputs": ["cov"]}, "'mean', 'innovation'; got 'cov'"),
        (LEVEL, None, {"times": True}, "`times` has no effect"),
        (LEVEL, None, {"u": 1.0}, "`u` has no effect"),
        (LEVEL.replace(B=[[1.0, 2.0]]), None, {"u": [0, 0, 0]}, "2 columns of `B`, got 3"),
        (LEVEL.replace(Q=np.ones(3), R=np.ones(4)), None, {}, "stacks must be of one length"),
        (LEVEL, None, {"dtype": "float16"}, "`dtype` must be"),
        (LEVEL, None, {"dtype": "real"}, "`dtype` must be"),
        (LEVEL.replace(Q=1e-50), None, {"dtype": "float"}, "`Q` holds 1e-50, .* range of a float"),
        (LEVEL, None, {"name": "math"}, "standard C header"),
        *(
            (LEVEL, None, {"name": name}, "`name` must begin")
            for name in ("", "2d", "a b", "../a", "a\n", "a;", "é", "_a", "a" * 24, None)
        ),
    ],
)
@pytest.mark.core("model11-None-options11-stacks must be of one length")
def test_a_refusal_names_its_cause_and_writes_nothing(model, method, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        kf.export_c(model, method, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_arguments_of_the_wrong_kind(tmp_path):
    with pytest.raises(TypeError, match="`times` must be True"):
        kf.export_c(LEVEL, None, tmp_path, times=np.arange(3.0))
    with pytest.raises(TypeError, match="`u` must say"):
        kf.export_c(with_f(lambda x, step: x + step.u[0]), None, tmp_path)
    with pytest.raises(ValueError, match="`u` must say"):
        kf.cost(kf.problems.attitude(dt=0.01))
    with pytest.raises(TypeError, match="must not be traced"):
        jax.jit(lambda Q: kf.cost(LEVEL.replace(Q=Q)))(1.0)


def test_only_an_earlier_export_is_replaced(tmp_path):
    header, source = kf.export_c(LEVEL, None, tmp_path / "new" / "folder")
    first = source.read_text()
    kf.export_c(LEVEL, None, source.parent)
    assert source.read_text() == first
    kf.export_c(LEVEL.replace(Q=7.0), None, source.parent)
    assert source.read_text() != first

    header.unlink()
    source.write_text("int mine;")
    with pytest.raises(FileExistsError, match="not written by jaxkf"):
        kf.export_c(LEVEL, None, source.parent)
    assert source.read_text() == "int mine;" and not header.exists()
    with pytest.raises(NotADirectoryError, match="it is a file"):
        kf.export_c(LEVEL, None, source)


@needs_compiler
def test_users_text_stays_text(tmp_path):
    texts = [
        "*/ oops /*",
        "a\n#error oops",
        "*\\\n/ oops",
        "??/",
        "/*/",
        "\u202eoops\0",
        "кут",
        "кутик",
    ]
    texts += ["a b", "a-b", "", "int", "x" * 93 + "*/ oops"]
    model = with_f(lambda x, step: x + sum(step.u.values()), 1)
    header, _ = kf.export_c(
        model, None, tmp_path, u=dict.fromkeys(texts, 0.0), comment="\n".join(texts) + "\\"
    )
    text = header.read_text("utf-8")
    code = re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)
    assert "кутик" in text and code.isascii() and not re.search(r"\boops", code)
    found = run(tmp_path, [np.nan, np.nan], arguments=", ".join(["1"] * len(texts)))
    assert found["mean"].ravel().tolist() == [1, 1 + len(texts)]


@needs_compiler
def test_two_filters_link_together_and_fast_math_is_refused(tmp_path):
    for name in ("left", "right"):
        kf.export_c(kf.problems.ranging(), None, tmp_path, name=name)
    (tmp_path / "main.c").write_text(
        '#include "left.h"\n#include "right.h"\nint main(void) { return LEFT_OK + RIGHT_OK; }'
    )
    subprocess.run([CC, "main.c", "left.c", "right.c", "-lm"], cwd=tmp_path, check=True)
    fast = subprocess.run([CC, "-ffast-math", "-c", "left.c"], cwd=tmp_path, capture_output=True)
    assert fast.returncode and b"-fno-finite-math-only" in fast.stderr


@needs_compiler
def test_each_sensor_has_a_step_of_its_own(tmp_path):
    sensors = {"a": kf.Sensor(1.0, 0.5, gate=0.999), "b": kf.Sensor([[2.0], [1.0]], 0.1)}
    model = kf.LinearModel(F=0.9, Q=1.0, m0=0.0, P0=1.0, sensors=sensors)
    kf.export_c(model, None, tmp_path)
    start = (
        "const double y[] = {1, 2, 99}; filter_init(&s); filter_step_a(&s, y); "
        "filter_step_b(&s, y); filter_step_a(&s, y + 2)"
    )
    rows = np.array([[1, np.nan, np.nan], [np.nan, 1, 2], [np.nan] * 3, [np.nan] * 3, [1, 2, 3]])
    table = model.replace(sensors=None, H=[[1.0], [2.0], [1.0]], R=np.diag([0.5, 0.1, 0.1]))
    found = run(tmp_path, rows[3:], start=start)
    np.testing.assert_allclose(found["mean"], kf.filter(table, rows).mean[3:])
    with pytest.raises(ValueError, match="the sensor 'a b' names a function of C"):
        kf.export_c(model.replace(sensors={"a b": sensors["a"]}), None, tmp_path)
