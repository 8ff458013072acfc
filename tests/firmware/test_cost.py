"""`cost` against counts by hand, and against the exported code as it runs."""

import shutil

import numpy as np
import pytest

import jaxkf as kf
from tests.firmware.compiled import shell

# As C++, the exported source runs on a number that counts what is done to it.
COUNTING = """
#include <math.h>
#include <stdio.h>
static int counts[4];
struct Number { double v; Number(double v = 0) : v(v) {} };
#define COUNTED(op, k) Number operator op(Number a, Number b) { counts[k]++; return a.v op b.v; }
#define FREE(op) bool operator op(Number a, Number b) { return a.v op b.v; }
#define CALL(f) Number f(Number a) { counts[3]++; return f(a.v); }
COUNTED(*, 0) COUNTED(+, 1) COUNTED(-, 1) COUNTED(/, 2) CALL(sqrt) CALL(sin) CALL(cos)
FREE(<) FREE(<=) FREE(>) FREE(>=) FREE(==) FREE(!=)
Number operator-(Number a) { return -a.v; }
Number fabs(Number a) { return fabs(a.v); }
bool isnan(Number a) { return isnan(a.v); }
bool signbit(Number a) { return signbit(a.v); }
bool isfinite(Number a) { return isfinite(a.v); }
#define double Number
#include "filter.c"
int main()
{
    filter_state s;
    filter_init(&s);
    for (int k = 0; k < 6; k++) {
        const Number y[2] = {k == 5 ? NAN : 45, 50};
        counts[0] = counts[1] = counts[2] = counts[3] = 0;
        if (filter_step(&s, y)) return 1;
        printf("%d %d %d %d %zu\\n", counts[0], counts[1], counts[2], counts[3], sizeof s / 8);
    }
}
"""


def arithmetic(cost):
    return cost.multiplications, cost.additions, cost.divisions, cost.functions


@pytest.mark.parametrize("variant", range(1, 6))
@pytest.mark.core("3")
def test_the_landing_table_is_within_the_papers_count(variant):
    cost = kf.cost(kf.problems.landing(), kf.problems.landing_table(variant), worst=True)
    # T times the rate, and each gain times the innovation; the paper has 8 and 6.
    assert arithmetic(cost) == (3, 4, 0, 0)
    assert cost.memory == 3


@pytest.mark.parametrize(("n", "m"), [(2, 1), (3, 2), (6, 4)])
def test_a_dense_table_costs_the_papers_formula(n, m):
    rng = np.random.default_rng(0)
    F, H, K = (0.1 * rng.normal(size=shape) for shape in ((n, n), (m, n), (n, m)))
    cost = kf.cost(kf.LinearModel(F=F, H=H, Q=1.0, R=1.0, m0=0.0, P0=1.0), kf.GainTable(K))
    assert arithmetic(cost) == (n * (n + 2 * m), n * (n + 2 * m - 1), 0, 0)
    # Beside F, H and K, the 0.0 that stands in for a gap and the status codes 0 and 1.
    assert cost.constants == n * (n + 2 * m) + 3


def test_independent_axes_are_found_to_stay_independent():
    def axes(count):
        one = kf.problems.landing()
        blocks = {k: np.kron(np.eye(count), getattr(one, k)) for k in ("F", "Q", "H", "P0")}
        return one.replace(m0=np.zeros(2 * count), R=np.diag(2.0 + np.arange(count)), **blocks)

    two, four = kf.cost(axes(2)), kf.cost(axes(4))
    assert arithmetic(four) == tuple(2 * count for count in arithmetic(two))
    # The count of steps, the mean, each axis's triangle, and each variance's record of rounding.
    assert kf.cost(axes(3), outputs=()).memory == 1 + 6 + 3 * 3 + 6


def test_only_what_is_asked_for_is_paid_for():
    model = kf.problems.ranging()
    plain, more = kf.cost(model), kf.cost(model, outputs=["log_likelihood"])
    assert (plain.functions, more.functions) == (4, 6)


@pytest.mark.skipif(shutil.which("c++") is None, reason="there is no C++ compiler")
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (kf.problems.ranging(), kf.EKF()),
        (kf.problems.landing().replace(diffuse=True), kf.Kalman()),
        (kf.problems.saturation(), kf.ExtendedLeastSquares()),
    ],
)
def test_the_counts_are_what_the_code_does(model, method, tmp_path, monkeypatch):
    # With one operation a line, C has no unchosen side of `?:` or `&&` to skip.
    monkeypatch.setattr("jaxkf.compiler.c.statements._WIDTH", 0)
    kf.export_c(model, method, tmp_path)
    (tmp_path / "main.cc").write_text(COUNTING)
    shell("c++", "-w", "main.cc", "-o", "main", cwd=tmp_path)
    *_, usual, gap = (tuple(map(int, s.split())) for s in shell(tmp_path / "main").splitlines())
    for measured, worst in ((usual, False), (gap, True)):
        cost = kf.cost(model, method, worst=worst)
        assert measured == (*arithmetic(cost), cost.memory)
