"""Looped C against unrolled C, which shares none of its scheduling, and against its budget."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from experiments.firmware import emulator, footprint
from tests.firmware.compiled import assert_matches, needs_compiler, run, shell
from tests.firmware.test_c_methods import dense, observations

pytestmark = needs_compiler


def squashed(a):
    """Unlike a sine, it rounds alike in C and where the export folds it."""
    return a / jnp.sqrt(1 + a * a)


class Tangle(kf.Method):
    """A random program on matrices: sparse products, shifts, choices, integers and reductions."""

    seed: int

    def init(self, model, step):
        start = np.random.default_rng(self.seed).normal(
            size=(3, 7 + self.seed % 5, 7 + self.seed % 5)
        )
        return [*jnp.asarray(start, model.dtype)]

    def predict(self, model, state, step):
        return [state[1], jnp.roll(state[2], 1, 0), state[0].T]  # Old values move within the state.

    def update(self, model, state, y, seen, step):
        rng, found, n = np.random.default_rng(self.seed), list(state), len(state[0])

        def sparse():
            return rng.choice([0, 0, 0, 1, -1, 0.5, rng.normal()], (n, n)).astype(y.dtype)

        moves = [
            lambda a, b: a @ b / n,
            lambda a, b: sparse() @ a + sparse() * b,
            lambda a, b: jnp.tril(a @ b.T) / n + jnp.triu(b, 1),
            lambda a, b: (a + a.T) / 2 - y[0] * b,
            lambda a, b: jnp.where(y[rng.integers(2)] > 0, squashed(a @ a), b),
            lambda a, b: jnp.where(seen[1], a, jnp.where(y[0] > 0.2, b * a, sparse())),
            lambda a, b: jnp.where((a > 0) & (b < 0.5), a, b.T),
            lambda a, b: jnp.cumsum(a, 0) / n + b.max(1)[None],
            lambda a, b: b[0][(3 * jnp.abs(a)).astype(int) % 4],
            lambda a, b: squashed(a).at[1:4].set(b[:3] * (a > b).any(0)[None]),
        ]
        for move in rng.choice(moves, 9):
            a, b = rng.integers(len(found), size=2)
            found.append(move(found[-1] if a % 2 else found[a], found[b]))
        new = [squashed(found[-1]), squashed(found[-3]), state[0]]
        return new, kf.Estimate(y[:1], extras={"values": jnp.stack([*new, found[-2]])})


def both_forms(folder, model, method, rows, fields, arguments="", real="double", **options):
    found = []
    for optimize in ("size", "speed"):
        _, source = kf.export_c(model, method, folder, dtype=real, optimize=optimize, **options)
        assert ("for (" in source.read_text()) == (optimize == "size")
        found.append(run(folder, rows, fields, arguments, real=real))
    for field in found[0]:
        np.testing.assert_array_equal(found[0][field], found[1][field], field)
    return found[0]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.core("1")
def test_a_random_program_gives_the_same_bits(seed, tmp_path):
    ys, real = observations([0.0, 0.0], 2, seed)[:24], ("double", "float")[seed % 2]
    found = both_forms(
        tmp_path, dense(1, 2), Tangle(seed), ys, ["extra_values"], "", real, outputs=["values"]
    )
    assert not found["status"].any() and np.isfinite(found["extra_values"]).all()


@pytest.mark.parametrize("real, tolerance", [("double", 1e-10), ("float", 1e-4)])
def test_a_precise_sensor_takes_the_branch_of_josephs_form(real, tolerance, tmp_path):
    model, ys = dense(10, 2, H=np.eye(10)[[2, 7]], R=np.diag([1e-6, 1.0])), observations([0.0, 1.0])
    found = both_forms(tmp_path, model, None, ys, ["mean", "cov"], real=real)
    assert_matches(found, kf.filter(model, ys, kf.Kalman(sqrt=True)), tolerance)


def test_a_failed_step_changes_nothing_with_or_without_a_fix(tmp_path):
    model, ys, inputs, *_ = footprint.inertial(False)
    ys[1::2], inputs[3:5, 0] = np.nan, np.inf
    kf.export_c(model, None, tmp_path, u=inputs[0])
    found, good = run(tmp_path, np.c_[ys, inputs], ("mean", "cov"), "row + 3"), np.r_[:3, 5:12]
    assert found["status"][3:5].all() and (found["cov"][2:5] == found["cov"][2]).all()
    expected = kf.filter(model, ys[good], inputs=inputs[good])
    assert_matches({name: rows[good] for name, rows in found.items()}, expected)


def test_the_default_unrolls_only_a_small_filter(tmp_path):
    small, large = (kf.export_c(dense(n, 2), None, tmp_path)[1].read_text() for n in (4, 10))
    assert "for (" not in small and "for (" in large


@pytest.mark.skipif(shutil.which("c++") is None, reason="there is no C++ compiler")
@pytest.mark.parametrize("optimize", ["size", "speed"])
def test_the_source_is_also_cpp(optimize, tmp_path):
    _, source = kf.export_c(kf.problems.ranging(), None, tmp_path, optimize=optimize)
    assert shell("c++", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-xc++", source) == ""


@pytest.mark.skipif(not emulator.is_available(), reason=f"it needs {emulator.NEEDS}")
@pytest.mark.parametrize("is_full, flash", [(False, 32), (True, 48)])
def test_the_inertial_filter_fits_a_cortex_m4(is_full, flash, tmp_path):
    found = footprint.measure(footprint.inertial(is_full), None, tmp_path)
    assert found[0] < 1024 * flash and found[1] < 4096 and found[2] < 0.8 * found[3]


def test_past_its_limit_a_step_is_written_only_with_loops(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxkf.firmware.c_files._LARGEST_UNROLLED", 100)
    with pytest.raises(ValueError, match='`optimize` must be "size"'):
        kf.export_c(dense(4, 2), None, tmp_path, optimize="speed")
    assert not list(tmp_path.iterdir())
    assert kf.export_c(dense(4, 2), None, tmp_path, optimize="size")[1].exists()
